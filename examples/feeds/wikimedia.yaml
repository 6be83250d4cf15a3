# Wikimedia EventStreams: every edit to every wiki. Resumes by Last-Event-ID.
sources:
  wikimedia:
    type: sse
    url: https://stream.wikimedia.org/v2/stream/recentchange
    headers: {User-Agent: "feed-relay (${CONTACT:-no contact given})"}
    frames:
      - {match: {$event: error}, action: reconnect}
      - {match: {meta.domain: canary}, action: ignore}
      - {type: "{type}", key: "{wiki}", time: "{meta.dt}"}
    dedupe: "{meta.id}"   # not the SSE id, which several events can share

sinks:
  out: {type: stdout}
