# A public Pusher channel. No resume.
sources:
  pusher:
    type: websocket
    url: wss://ws-${PUSHER_CLUSTER}.pusher.com/app/${PUSHER_APP_KEY}
    query: {protocol: 7, client: feed-relay, version: "1"}
    handshake:
      - expect: {event: "pusher:connection_established"}
      - send: {event: "pusher:subscribe", data: {channel: orders}}
    keepalive: {every: 60s, send: {event: "pusher:ping", data: {}}}
    idle_timeout: 90s
    fatal: {close_codes: [4000-4099]}
    frames:
      - {match: {event: "pusher:ping"}, action: reply, send: {event: "pusher:pong", data: {}}}
      - {match: {event: "pusher:error"}, action: warn}
      - {match: {event: {prefix: ["pusher:", "pusher_internal:"]}}, action: ignore}
      - match: {data: {prefix: ["{", "["]}}   # usually JSON inside a string…
        parse: data
        type: "{$parent.event}"
        key: "{$parent.channel}"
      - {type: "{event}", key: "{channel}", data: "{data}"}   # …but it can be any text

sinks:
  out: {type: stdout}
