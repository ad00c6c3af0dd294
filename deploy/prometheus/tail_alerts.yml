# Alerts for `memrouter tail`. Only MemrouterTailDown needs the scrape job to be named "memrouter-tail".
groups:
  - name: memrouter-tail
    rules:
      - alert: MemrouterTailDown
        expr: up{job="memrouter-tail"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The tailer at {{ $labels.instance }} cannot be scraped."
          action: Read the end of its log. It stops when going on would miss changes, and says how to start again.

      - alert: MemrouterTailDisconnected
        expr: memrouter_tail_source_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The tailer at {{ $labels.instance }} cannot read the database's log for {{ $labels.target }}."
          action: Its log names the cause. No key is deleted until it is back.

      - alert: MemrouterTailBehind
        expr: memrouter_tail_lag_seconds > 30
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Deletes from {{ $labels.instance }} to {{ $labels.target }} are over 30 seconds late."
          action: Check that the target runs and accepts deletes.

      - alert: MemrouterTailSkipping
        expr: increase(memrouter_tail_skipped_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The tailer at {{ $labels.instance }} could not turn some changes into deletes ({{ $labels.reason }})."
          action: Its log names them. Their keys may be stale until they are deleted or expire.

      - alert: MemrouterTailSlotHoldsLog
        expr: memrouter_tail_slot_held_bytes > 1024 * 1024 * 1024
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "PostgreSQL keeps over 1 GiB of log for the slot of {{ $labels.target }}."
          action: Bring the target back or remove it from the tailer's file, and look for a transaction that is left open. The database's disk is filling.
