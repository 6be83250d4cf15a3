# Both example plugins together. README.md says how to run it.
sources:
  trades:
    type: signed
    url: ${FEED_URL:-ws://127.0.0.1:8790}
    account: demo
    secret: ${FEED_SECRET}
    reconnect: {initial: 100ms, max: 2s}

sinks:
  table:
    type: sqlite
    path: ./events.db
