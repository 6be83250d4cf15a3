# Pyth Hermes price updates. No resume.
sources:
  pyth:
    type: sse
    url: https://hermes.pyth.network/v2/updates/price/stream
    headers: {Authorization: "Bearer ${PYTH_API_KEY}"}
    query:
      "ids[]": ["${PYTH_FEED_ID}"]
    reconnect: {initial: 3s, max: 90s}   # 10 requests in 10 s earn a minute of 429
    fatal: {statuses: [404]}             # an unknown feed id
    frames:
      - {match: {$event: error}, action: reconnect}   # the cut after 24 h, or a slow reader
      - {split: parsed, type: price, key: "{id}", time: "{price.publish_time}"}

sinks:
  out: {type: stdout}
