# Binance spot streams. No resume.
sources:
  binance:
    type: websocket
    url: wss://stream.binance.com:9443/stream
    handshake:
      - send: {method: SUBSCRIBE, params: [btcusdt@trade, ethusdt@trade], id: 1}
        expect: {result: null, id: 1}
    frames:
      - {match: {stream: "!serverShutdown"}, action: reconnect}
      - {match: {code: {exists: true}}, action: warn}
      - {match: {stream: {exists: true}}, type: trade, key: "{stream}", data: "{data}"}
      - action: ignore

sinks:
  out: {type: stdout}
