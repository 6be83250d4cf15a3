# Bluesky Jetstream, first wire format. Resumes with ?cursor=.
sources:
  bluesky:
    type: websocket
    url: wss://jetstream1.us-east.bsky.network/subscribe
    query: {wantedCollections: [app.bsky.feed.post]}
    frames:
      - {type: "{kind}", key: "{did}", time: "{time_us}"}
    cursor: "{time_us}"
    resume: {query: cursor}
    dedupe: "{did} {time_us}"   # the cursor is inclusive, so the last event comes again

sinks:
  out: {type: stdout}
