# HTX (Huobi) trades. Every frame is gzip. No resume.
sources:
  htx:
    type: websocket
    url: wss://api.huobi.pro/ws
    decompress: gzip
    handshake:
      - {send: {sub: market.btcusdt.trade.detail, id: "{$count}"}, expect: {status: ok}}
      - {send: {sub: market.ethusdt.trade.detail, id: "{$count}"}, expect: {status: ok}}
    idle_timeout: 30s   # a ping comes every 5 s
    frames:
      - {match: {ping: {exists: true}}, action: reply, send: {pong: "{ping}"}}
      - {match: {status: error}, action: reconnect}   # a bad symbol and a rate limit look alike
      - match: {ch: {glob: "*.trade.detail"}}
        split: tick.data
        type: trade
        key: "{$parent.ch}"
        time: "{ts}"
      - action: ignore
    dedupe: "{$parent.ch} {id}"

sinks:
  out: {type: stdout}
