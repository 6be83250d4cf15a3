# The gold price on a Home Assistant dashboard.
#
#   export GOLD_KEY=... MQTT_USER=... MQTT_PASSWORD=...
#   relay run -c examples/home-assistant.yaml
#
# With Home Assistant's MQTT integration on the same broker, a device named "gold" appears with the
# first tick. Its sensor is unavailable whenever the feed or relay is down.

sources:
  gold:
    type: goldprice
    api_key: ${GOLD_KEY}
    symbols: [XAU-USD-SPOT]

sinks:
  home:
    type: mqtt
    url: ${MQTT_URL:-mqtt://homeassistant.local:1883}
    username: ${MQTT_USER}
    password: ${MQTT_PASSWORD}
    topic: "prices/{key}"
    home_assistant: {unit: USD, precision: 2}
    # Home Assistant records every change, so send few:
    throttle: 5s                                      # the newest price of each five seconds,
    on_change: {path: data.price, min_delta: 0.10}    # if it has moved by ten cents,
    max_age: 1m                                       # and no flood of old ones after an outage.
