# A tour of relay's config. Copy it to relay.yaml, keep what you need, and run `relay check`.
# docs/configuration.md explains the file, and `relay plugins TYPE` lists a type's options.

# Where the journal lives. Relative paths start at this file.
# Leave it out under systemd, which provides /var/lib/relay.
state_dir: ./state

journal:
  max_size: 1GiB
  retention: 24h      # how long delivered events stay for `relay replay`
  when_full: pause    # stop reading upstream; or drop_oldest

# The status page, /metrics, /healthz and the sse sink.
http:
  listen: 127.0.0.1:8787
  # token: ${RELAY_TOKEN}   # needed to listen beyond loopback

log:
  level: info
  format: text        # or json

# plugin_dirs: [./my_plugins]

sources:
  # A built-in provider needs only a key and what to follow.
  gold:
    type: goldprice
    api_key: ${GOLD_KEY}    # also ${file:gold.key}, or ${credential:gold} under systemd
    symbols: [XAU-USD-SPOT, XAG-USD-SPOT]

  # Any SSE feed. It resumes with Last-Event-ID. examples/feeds/ has WebSocket feeds too.
  wiki:
    type: sse
    url: https://stream.wikimedia.org/v2/stream/recentchange
    dedupe: "{meta.id}"     # what makes two frames the same event
    stale_after: 2m
    frames:                 # the first match wins
      - match: {meta.domain: canary}
        action: ignore
      - type: "{type}"
        key: "{wiki}"
        time: "{meta.dt}"

sinks:
  # The latest price of each metal, at most once a second.
  home:
    type: mqtt
    url: mqtt://localhost:1883
    from: gold
    topic: "prices/{key}"
    body: "{data.price}"
    retain: true
    throttle: 1s

  # Every event, stored by JetStream.
  archive:
    type: nats
    url: nats://localhost:4222
    subject: "relay.{source}.{key}"
    jetstream: {stream: RELAY, create: true}

  # A request whenever gold is above 3000 and has moved by 10.
  alerts:
    type: webhook
    url: http://localhost:8080/hook
    from: gold
    where: {key: XAU-USD-SPOT, data.price: {gt: 3000}}
    on_change: {path: data.price, min_delta: 10}
    body: {text: "Gold is at {data.price}"}

  # For browsers: new EventSource("/events?source=wiki")
  live:
    type: sse
    path: /events
