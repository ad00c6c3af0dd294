# promtool test rules deploy/prometheus/tail_alerts_test.yml
rule_files: [tail_alerts.yml]
evaluation_interval: 1m

tests:
  - name: a restart is not an outage
    interval: 1m
    input_series:
      - series: up{job="memrouter-tail", instance="a"}
        values: 1 0 1 0 0 0 1
    alert_rule_test:
      - {alertname: MemrouterTailDown, eval_time: 1m, exp_alerts: []}
      - alertname: MemrouterTailDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: memrouter-tail, instance: a}
            exp_annotations:
              summary: "The tailer at a cannot be scraped."
              action: Read the end of its log. It stops when going on would miss changes, and says how to start again.

  - name: a short loss of the database passes
    interval: 1m
    input_series:
      - series: memrouter_tail_source_up{instance="a", target="t"}
        values: 1 0 1 0 0 0 1
    alert_rule_test:
      - {alertname: MemrouterTailDisconnected, eval_time: 1m, exp_alerts: []}
      - alertname: MemrouterTailDisconnected
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, target: t}
            exp_annotations:
              summary: "The tailer at a cannot read the database's log for t."
              action: Its log names the cause. No key is deleted until it is back.

  - name: one late batch passes, and a lasting delay does not
    interval: 1m
    input_series:
      - series: memrouter_tail_lag_seconds{instance="a", target="t"}
        values: 0 40 0 60 120 180 0
    alert_rule_test:
      - {alertname: MemrouterTailBehind, eval_time: 1m, exp_alerts: []}
      - alertname: MemrouterTailBehind
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, target: t}
            exp_annotations:
              summary: "Deletes from a to t are over 30 seconds late."
              action: Check that the target runs and accepts deletes.

  - name: old skips are quiet, and a new one is not
    interval: 1m
    input_series:
      - series: memrouter_tail_skipped_total{instance="a", reason="statement"}
        values: 3 3 3 3 4 4 4
    alert_rule_test:
      - {alertname: MemrouterTailSkipping, eval_time: 3m, exp_alerts: []}
      - alertname: MemrouterTailSkipping
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: statement}
            exp_annotations:
              summary: "The tailer at a could not turn some changes into deletes (statement)."
              action: Its log names them. Their keys may be stale until they are deleted or expire.

  - name: one large transaction passes, and a slot that stays behind does not
    interval: 1m
    input_series:
      - series: memrouter_tail_slot_held_bytes{instance="a", target="t"}
        values: 0 2000000000 0 2000000000x12
    alert_rule_test:
      - {alertname: MemrouterTailSlotHoldsLog, eval_time: 2m, exp_alerts: []}
      - alertname: MemrouterTailSlotHoldsLog
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, target: t}
            exp_annotations:
              summary: "PostgreSQL keeps over 1 GiB of log for the slot of t."
              action: Bring the target back or remove it from the tailer's file, and look for a transaction that is left open. The database's disk is filling.
