# Bybit v5 spot trades. No resume.
sources:
  bybit:
    type: websocket
    url: wss://stream.bybit.com/v5/public/spot
    handshake:
      - send: {op: subscribe, args: [publicTrade.BTCUSDT]}   # at most 10 in each step
        expect: {op: subscribe, success: true}
    keepalive: {every: 20s, send: {op: ping}}
    idle_timeout: 60s
    frames:
      - {match: {success: false}, action: warn}
      - match: {topic: {prefix: publicTrade.}}
        split: data
        type: trade
        key: "{$parent.topic}"
        time: "{$parent.ts}"
      - action: ignore

sinks:
  out: {type: stdout}
