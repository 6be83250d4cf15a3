# Prometheus alert rules for relay. List this file under `rule_files`, and name the scrape job
# `relay`. docs/http.md describes the metrics.

groups:
  - name: relay
    rules:
      - alert: RelayDown
        expr: up{job="relay"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "relay on {{ $labels.instance }} does not answer"

      - alert: RelaySourceFailed
        expr: relay_source_state{state="failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: "Source {{ $labels.source }} has failed. `relay status` gives the cause."

      - alert: RelaySourceNotLive
        expr: sum without (state) (relay_source_state{state=~"connecting|backoff|stale"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Source {{ $labels.source }} has not been live for 5 minutes"

      - alert: RelaySourceGap
        expr: increase(relay_source_gaps_total[15m]) > 0
        labels: {severity: info}
        annotations:
          summary: "Source {{ $labels.source }} may have missed events while it was away"

      - alert: RelayMalformedFrames
        expr: rate(relay_source_malformed_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Source {{ $labels.source }} keeps getting frames that it cannot read"

      - alert: RelaySinkFailed
        expr: relay_sink_state{state="failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: "Sink {{ $labels.sink }} has failed. Its events are kept."

      - alert: RelaySinkNotLive
        expr: sum without (state) (relay_sink_state{state=~"connecting|backoff"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Sink {{ $labels.sink }} has not been live for 5 minutes"

      - alert: RelaySinkBehind
        expr: relay_sink_lag_seconds > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Sink {{ $labels.sink }} is {{ $value | humanizeDuration }} behind"

      # A sink with `throttle` or `batch.wait` is slow on purpose: leave it out here.
      - alert: RelaySinkSlow
        expr: histogram_quantile(0.99, rate(relay_sink_latency_seconds_bucket[5m])) > 10
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "Sink {{ $labels.sink }} takes over 10 s for 1% of its events"

      - alert: RelayDeadLetters
        expr: relay_sink_dead_letters > 0
        labels: {severity: warning}
        annotations:
          summary: "Sink {{ $labels.sink }} has {{ $value }} dead letters. See `relay dead`."

      # Not bytes against max_bytes: delivered events fill a healthy journal too.
      - alert: RelayJournalFilling
        expr: relay_journal_filling == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Undelivered events nearly fill the journal. `relay status` names the sink."

      - alert: RelayJournalPaused
        expr: relay_journal_paused == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The journal is full or cannot be written, so no feed is being read"

      - alert: RelayEventsDropped
        expr: increase(relay_journal_dropped_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The journal deleted events that a sink had not taken"

      - alert: RelayConfigRefused
        expr: relay_config_error == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The config file has errors. relay runs on, but would not start again."

      - alert: RelayClusterLost
        expr: relay_cluster_connected == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Node {{ $labels.node }} cannot reach its cluster"

      - alert: RelaySourceUnheld
        expr: max by (job, source) (relay_cluster_source_held) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No node of the cluster reads source {{ $labels.source }}"
