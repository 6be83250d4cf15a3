# A Philips Hue bridge: one event per changed resource.
# The bridge sends no keepalive, so there is no idle_timeout. TCP keepalive notices a dead one.
sources:
  hue:
    type: sse
    url: https://${HUE_BRIDGE}/eventstream/clip/v2
    headers: {hue-application-key: "${HUE_KEY}"}
    tls: {verify: false}       # no public authority signs a bridge's certificate
    fatal: {statuses: [404]}   # a bridge without the v2 API
    split_arrays: true
    frames:
      - {split: data, type: "{$parent.type}", key: "{id}", time: "{$parent.creationtime}"}

sinks:
  out: {type: stdout}
