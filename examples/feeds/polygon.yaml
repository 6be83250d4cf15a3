# Polygon (Massive) stock trades. No resume.
sources:
  polygon:
    type: websocket
    url: wss://socket.massive.com/stocks
    split_arrays: true
    handshake:
      - expect: {ev: status, status: connected}
      - send: {action: auth, params: "${POLYGON_KEY}"}
        expect: {ev: status, status: auth_success}
      - send: {action: subscribe, params: "T.AAPL,T.NVDA"}
        expect: {ev: status, status: success}
    frames:
      - {match: {ev: status, status: auth_failed}, action: fatal}
      - {match: {ev: status, status: success}, action: ignore}
      - {match: {ev: status}, action: warn}
      - {match: {ev: T}, type: trade, key: "{sym}", time: "{t}"}
      - action: ignore

sinks:
  out: {type: stdout}
