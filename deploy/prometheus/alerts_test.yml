# promtool test rules alerts_test.yml. Each rule stays silent at its threshold, and fires just beyond it.
rule_files: [alerts.yml]
tests:
  - interval: 1m # The host moves to another server, and the alert goes on.
    input_series:
      - {series: 'warmside_slow_host_seconds{host="h", instance="a"}', values: 1x10 1.5x7 stale}
      - {series: 'warmside_slow_host_seconds{host="h", instance="b"}', values: _x19 1.5x2}
    alert_rule_test:
      - {alertname: WarmsideSlowHost, eval_time: 10m}
      - alertname: WarmsideSlowHost
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, host: h}
            exp_annotations: {summary: The host h delays writes for 1.5 s of each minute}

  - interval: 1m
    input_series:
      - {series: 'warmside_ssd_fill_ratio{instance="a"}', values: 0.95x10 0.96x10}
    alert_rule_test:
      - {alertname: WarmsideSsdFull, eval_time: 10m}
      - alertname: WarmsideSsdFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: The SSD of a is 96% full}

  - interval: 1m
    input_series:
      - {series: 'warmside_file_opens_total{tier="disk"}', values: 0+71x30 2199+69x30}
      - {series: 'warmside_file_opens_total{tier="origin"}', values: 0+29x30 901+31x30}
    alert_rule_test:
      - {alertname: WarmsideSsdHitRateLow, eval_time: 30m}
      - alertname: WarmsideSsdHitRateLow
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Only 69% of the files opened were on an SSD}

  - interval: 1m # A few misses on a quiet night are no alarm.
    input_series:
      - {series: 'warmside_file_opens_total{tier="disk"}', values: 0x30}
      - {series: 'warmside_file_opens_total{tier="origin"}', values: 0+1x30}
    alert_rule_test:
      - {alertname: WarmsideSsdHitRateLow, eval_time: 30m}

  - interval: 1m
    input_series:
      - {series: 'warmside_streams{state="active", instance="a"}', values: 90x10 91x10}
      - {series: 'warmside_streams{state="active", instance="b"}', values: 90x10 91x10}
      - {series: 'warmside_stream_limit{instance="a"}', values: 100x21}
    alert_rule_test:
      - {alertname: WarmsideStreamsHigh, eval_time: 10m}
      - alertname: WarmsideStreamsHigh
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: info}
            exp_annotations: {summary: 91% of the slots are taken}

  - interval: 1m
    input_series:
      - {series: 'warmside_streams{state="queued", instance="a"}', values: 20x10 21x10}
      - {series: 'warmside_streams{state="queued", instance="b"}', values: 20x10 21x10}
    alert_rule_test:
      - {alertname: WarmsideQueueLong, eval_time: 10m}
      - alertname: WarmsideQueueLong
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: 21 viewers are waiting for a slot}

  - interval: 1m
    input_series:
      - {series: 'warmside_dependency_up{dependency="origin", instance="a"}', values: 1x5 0x5}
    alert_rule_test:
      - {alertname: WarmsideNasUnreachable, eval_time: 5m}
      - alertname: WarmsideNasUnreachable
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, dependency: origin, instance: a}
            exp_annotations: {summary: a cannot reach the origin}

  - interval: 1m
    input_series:
      - {series: 'warmside_dependency_up{dependency="redis", instance="a"}', values: 1x5 0x5}
    alert_rule_test:
      - {alertname: WarmsideRedisDown, eval_time: 5m}
      - alertname: WarmsideRedisDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, dependency: redis, instance: a}
            exp_annotations: {summary: a cannot reach Redis}

  - interval: 1m
    input_series:
      - {series: 'warmside_dependency_up{dependency="postgres", instance="a"}', values: 1x5 0x5}
    alert_rule_test:
      - {alertname: WarmsidePostgresDown, eval_time: 5m}
      - alertname: WarmsidePostgresDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, dependency: postgres, instance: a}
            exp_annotations: {summary: "a cannot reach Postgres, or Postgres has a full disk"}

  - interval: 1m
    input_series:
      - {series: 'warmside_sidecars{instance="s"}', values: 1x5 stale}
      - {series: 'warmside_ready{instance="a"}', values: 1x5 0x5}
    alert_rule_test:
      - {alertname: WarmsideNoServer, eval_time: 5m}
      - {alertname: WarmsideNoLease, eval_time: 5m}
      - alertname: WarmsideNoServer
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: No server answers}
      - alertname: WarmsideNoLease
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations: {summary: a has no lease}
