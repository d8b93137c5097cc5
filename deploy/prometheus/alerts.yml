# Scrape each server and each sidecar on its own, with a token that may monitor.
# Where one Prometheus watches several fleets, add the label that tells them apart to each aggregation.
groups:
  - name: warmside
    rules:
      - alert: WarmsideSlowHost
        expr: sum by (host) (warmside_slow_host_seconds) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The host {{ $labels.host }} delays writes for {{ $value | humanize }} s of each minute

      - alert: WarmsideSsdFull
        expr: warmside_ssd_fill_ratio > 0.95
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The SSD of {{ $labels.instance }} is {{ $value | humanizePercentage }} full

      - alert: WarmsideSsdHitRateLow
        expr: >-
          sum(increase(warmside_file_opens_total{tier="disk"}[10m]))
          / (sum(increase(warmside_file_opens_total[10m])) >= 20) < 0.7
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Only {{ $value | humanizePercentage }} of the files opened were on an SSD

      # Every server reports the whole fleet's slots, so these two take the maximum and not the sum.
      - alert: WarmsideStreamsHigh
        expr: max(warmside_streams{state="active"}) / max(warmside_stream_limit) > 0.9
        for: 2m
        labels: {severity: info}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the slots are taken"

      - alert: WarmsideQueueLong
        expr: max(warmside_streams{state="queued"}) > 20
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} viewers are waiting for a slot"

      - alert: WarmsideNasUnreachable
        expr: warmside_dependency_up{dependency="origin"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach the origin"

      - alert: WarmsideRedisDown
        expr: warmside_dependency_up{dependency="redis"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis"

      - alert: WarmsidePostgresDown
        expr: warmside_dependency_up{dependency="postgres"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot reach Postgres, or Postgres has a full disk"

  # What the status page cannot show.
  - name: warmside-processes
    rules:
      - alert: WarmsideNoServer
        expr: absent(warmside_sidecars)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No server answers

      - alert: WarmsideNoLease
        expr: warmside_ready == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no lease"
