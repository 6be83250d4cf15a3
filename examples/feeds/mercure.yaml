# A Mercure hub. Resumes by Last-Event-ID.
sources:
  mercure:
    type: sse
    url: https://${MERCURE_HOST}/.well-known/mercure
    headers: {Authorization: "Bearer ${MERCURE_TOKEN}"}
    query:
      match: [https://example.com/books/1, https://example.com/books/2]   # `topic` before 1.0
    idle_timeout: 2m   # a comment comes every 40 s
    resume: {confirmed_by: Mercure-Last-Event-ID}   # another id means that events were lost
    dedupe: "{$id}"

sinks:
  out: {type: stdout}
