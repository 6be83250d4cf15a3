# Bluesky Jetstream, second wire format. Resumes with ?cursor=.
# Send nothing: any client frame closes the connection.
sources:
  bluesky:
    type: websocket
    url: wss://${JETSTREAM_HOST}/xrpc/network.bsky.jetstream.subscribeEvents
    subprotocols: [xrpc.v1.json]
    query: {kinds: [commit], collections: [app.bsky.feed.post]}
    frames:
      - {match: {$type: error}, action: reconnect}
      - {match: {payload.seq: {exists: true}}, type: "{payload.$type}", data: "{payload}"}
      - action: ignore   # such as #info
    cursor: "{payload.seq}"
    resume: {query: cursor}
    reset_cursor: {statuses: [400]}   # CursorTooOld
    dedupe: "{payload.seq}"   # the cursor is inclusive, so the last event comes again

sinks:
  out: {type: stdout}
