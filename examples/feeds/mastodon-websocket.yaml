# A Mastodon hashtag over WebSocket. No resume.
sources:
  mastodon:
    type: websocket
    # Name the streaming host itself: the token does not follow a redirect to another one.
    url: wss://${MASTODON_HOST}/api/v1/streaming
    headers: {Authorization: "Bearer ${MASTODON_TOKEN}"}
    handshake:
      - send: {type: subscribe, stream: "hashtag:local", tag: gold}
    frames:
      - {match: {error: {exists: true}}, action: fatal}
      - {match: {event: delete}, type: delete, key: "{payload}", data: {id: "{payload}"}}
      - {match: {payload: {exists: false}}, type: "{event}", data: {}}
      - {parse: payload, type: "{$parent.event}", key: "{id}"}   # JSON inside a string

sinks:
  out: {type: stdout}
