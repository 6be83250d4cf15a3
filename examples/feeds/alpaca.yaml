# Alpaca stock trades. No resume.
sources:
  alpaca:
    type: websocket
    url: wss://stream.data.alpaca.markets/v2/iex
    split_arrays: true   # every frame is an array, control frames too
    handshake:
      - expect: {T: success, msg: connected}
      - send: {action: auth, key: "${ALPACA_KEY}", secret: "${ALPACA_SECRET}"}
        expect: {T: success, msg: authenticated}
      - send: {action: subscribe, trades: [AAPL, NVDA]}
        expect: {T: subscription}
    frames:
      - {match: {T: error, code: [402, 409, 410, 411]}, action: fatal}
      - {match: {T: error}, action: reconnect}   # 406 is the connection limit, 407 a slow reader
      - {match: {T: t}, type: trade, key: "{S}", time: "{t}"}
      - action: ignore

sinks:
  out: {type: stdout}
