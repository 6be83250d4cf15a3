# Finnhub trades. No resume.
sources:
  finnhub:
    type: websocket
    url: wss://ws.finnhub.io
    query: {token: "${FINNHUB_TOKEN}"}
    handshake:   # nothing is acknowledged
      - send: {type: subscribe, symbol: AAPL}
      - send: {type: subscribe, symbol: "BINANCE:BTCUSDT"}
    stale_after: 5m   # the socket is known to stall while it stays open
    reconnect_when_stale: true
    frames:
      - {match: {type: error}, action: warn}
      - {match: {type: trade}, split: data, type: trade, key: "{s}", time: "{t}"}
      - action: ignore   # a ping needs no answer

sinks:
  out: {type: stdout}
