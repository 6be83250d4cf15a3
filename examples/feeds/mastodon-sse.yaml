# A Mastodon home timeline over SSE. No resume.
sources:
  mastodon:
    type: sse
    # Name the streaming host itself: the token does not follow a redirect to another one.
    url: https://${MASTODON_HOST}/api/v1/streaming/user
    headers: {Authorization: "Bearer ${MASTODON_TOKEN}"}
    frames:
      - {match: {$event: delete}, key: "{$text}", data: {id: "{$text}"}}   # a bare id, kept as text
      - {match: {$event: filters_changed}, data: {}}                       # its text is "undefined"
      - {key: "{id}"}

sinks:
  out: {type: stdout}
