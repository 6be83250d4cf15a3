# Ships in one area, from aisstream.io. No resume.
sources:
  aisstream:
    type: websocket
    url: wss://stream.aisstream.io/v0/stream
    handshake:
      - send: {APIKey: "${AISSTREAM_KEY}", BoundingBoxes: [[[51.0, 1.0], [52.5, 4.5]]]}
    stale_after: 5m   # the socket is known to go silent while it stays open
    reconnect_when_stale: true
    retry_fatal_after: 15m   # valid keys are known to be refused at times
    frames:
      - {match: {error: {exists: true}}, action: fatal}
      - {match: {MessageType: SubscriptionConfirmation}, action: ignore}
      - {match: {MessageType: {exists: true}}, type: "{MessageType}", key: "{MetaData.MMSI}"}
      - action: ignore

sinks:
  out: {type: stdout}
