# Coinbase Exchange tickers and trades. No resume.
sources:
  coinbase:
    type: websocket
    url: wss://ws-feed.exchange.coinbase.com
    handshake:
      - send: {type: subscribe, product_ids: [BTC-USD], channels: [ticker, matches, heartbeat]}
        expect: {type: subscriptions}
    idle_timeout: 30s   # the heartbeat channel speaks every second
    frames:
      - {match: {type: error}, action: reconnect}   # a refused subscription, or a slow reader
      - {match: {type: [ticker, match]}, type: "{type}", key: "{product_id}", time: "{time}"}
      - action: ignore
    dedupe: "{type} {product_id} {sequence}"

sinks:
  out: {type: stdout}
