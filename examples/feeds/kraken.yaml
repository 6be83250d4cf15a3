# Kraken v2 tickers. No resume: each connection starts with a snapshot.
sources:
  kraken:
    type: websocket
    url: wss://ws.kraken.com/v2
    handshake:
      - send: {method: subscribe, params: {channel: ticker, symbol: [BTC/USD, ETH/USD]}}
        expect: {method: subscribe, success: true}
    keepalive: {every: 20s, send: {method: ping}}
    idle_timeout: 60s
    frames:
      - {match: {success: false}, action: warn}
      - {match: {channel: ticker}, split: data, type: ticker, key: "{symbol}"}
      - action: ignore   # status, heartbeat, pong and further acks

sinks:
  out: {type: stdout}
