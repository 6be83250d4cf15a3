# Metal prices into a NATS JetStream stream.
#
#   export GOLD_KEY=...
#   relay run -c examples/jetstream.yaml
#   nats stream view TICKS
#
# Ticks wait in relay's journal while NATS is down, and the stream drops any that are sent twice.

sources:
  metals:
    type: goldprice
    api_key: ${GOLD_KEY}
    symbols: [XAU-USD-SPOT, XAG-USD-SPOT]

sinks:
  bus:
    type: nats
    url: ${NATS_URL:-nats://localhost:4222}
    where: {type: tick}
    subject: "ticks.{key}"                      # ticks.XAU-USD-SPOT
    jetstream: {stream: TICKS, create: true}    # if it is missing: for ticks.*, with no limits
