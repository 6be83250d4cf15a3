# State changes in Home Assistant. No resume.
sources:
  home_assistant:
    type: websocket
    url: ws://${HA_HOST:-homeassistant.local:8123}/api/websocket
    handshake:
      - expect: {type: auth_required}
      - send: {type: auth, access_token: "${HA_TOKEN}"}
        expect: {type: auth_ok}
      - send: {id: "{$count}", type: subscribe_events, event_type: state_changed}
        expect: {type: result, success: true}
    keepalive: {every: 30s, send: {id: "{$count}", type: ping}}   # each id must be higher
    idle_timeout: 90s
    frames:
      - {match: [{type: auth_invalid}, {success: false}], action: fatal}
      - match: {type: event}
        type: "{event.event_type}"
        key: "{event.data.entity_id}"
        time: "{event.time_fired}"
        data: "{event.data}"
      - action: ignore

sinks:
  out: {type: stdout}
