# OKX public trades and tickers. No resume.
sources:
  okx:
    type: websocket
    url: wss://ws.okx.com:8443/ws/v5/public
    handshake:
      - send:
          op: subscribe
          args: [{channel: trades, instId: BTC-USDT}, {channel: tickers, instId: BTC-USDT}]
        expect: {event: subscribe}
    keepalive: {every: 25s, send: ping}   # 30 s of silence ends the connection
    idle_timeout: 60s
    frames:
      - {match: {event: notice, code: "64008"}, action: reconnect}   # the server is about to stop
      - {match: {event: error}, action: warn}
      - match: {data: {exists: true}}
        split: data
        type: "{$parent.arg.channel}"
        key: "{$parent.arg.instId}"
        time: "{ts}"
      - action: ignore   # further acks, and the text "pong"
    dedupe: "{instId} {tradeId}"   # only trades have a tradeId, so all else passes

sinks:
  out: {type: stdout}
