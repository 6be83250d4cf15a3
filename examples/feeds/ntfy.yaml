# ntfy topics. Resumes from the last message with ?since=.
sources:
  ntfy:
    type: sse   # or websocket, with wss://ntfy.sh/TOPIC/ws
    url: https://ntfy.sh/${NTFY_TOPICS}/sse
    idle_timeout: 2m   # a keepalive comes every 45 s
    frames:
      - {match: {event: message}, key: "{topic}", time: "{time}"}
      - action: ignore   # open and keepalive have ids too, which must not become the cursor
    cursor: "{id}"
    resume: {query: since}
    dedupe: "{id}"   # an id that the server has forgotten replays its whole cache

sinks:
  out: {type: stdout}
