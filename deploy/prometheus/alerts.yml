# Alerts for a fleet of proxies. A server's failure is one alert, however many sidecars see it.
# Only MemrouterDown needs the scrape job to be named "memrouter".
groups:
  - name: memrouter
    rules:
      - alert: MemrouterDown
        expr: up{job="memrouter"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The proxy at {{ $labels.instance }} cannot be scraped."
          action: Check that it runs, and that Prometheus can reach its --admin-addr.

      - alert: MemrouterRequestsFailing
        expr: sum by (job) (rate(memrouter_request_errors_total[5m])) / sum by (job) (rate(memrouter_requests_total[5m])) > 0.01
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests fail, and no gutter or failover saves them."
          action: Find the servers on the status page. Failed reads look like misses, so watch the database.

      - alert: MemrouterDeletesRefused
        expr: increase(memrouter_journal_refusals_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} could not journal deletes, so stale values may be read later."
          action: Free its disk or raise --journal-max-mb. Flush the server if clients do not retry deletes.

      # Not "down" alone: a server that keeps failing during its replay would restart the five minutes.
      - alert: MemrouterServerOut
        expr: sum by (job, server) (1 - memrouter_server_state{state="up"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} is out. Proxies that cannot use it: {{ $value }}."
          action: Restart or replace the server. If only a few proxies are affected, check their network.

      - alert: MemrouterServerWarning
        expr: max by (job, server, kind) (memrouter_server_warning) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} has the warning {{ $labels.kind }}."
          action: Read a proxy's status page, which names the server's flag and what to do.

      - alert: MemrouterJournalFilling
        expr: memrouter_journal_bytes / memrouter_journal_max_bytes > 0.8
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The journal of {{ $labels.instance }} is {{ $value | humanizePercentage }} full."
          action: Bring back the server that is owed the deletes, or raise --journal-max-mb.

      - alert: MemrouterJournalNotDurable
        expr: memrouter_journal_durable == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no journal on disk, so a restart would forget what is owed."
          action: Give it a writable --async-dir of its own.

      - alert: MemrouterSharedJournalUnreachable
        expr: count by (job, server) (memrouter_shared_journal_reachable == 0) > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} of the shared journal cannot be reached. Proxies affected: {{ $value }}."
          action: Bring it back. With none of its servers, sidecars can read values that another has deleted.

      - alert: MemrouterFleetDebtsOld
        expr: max by (job, server) (memrouter_server_fleet_debt_age_seconds) > 300
        labels: {severity: warning}
        annotations:
          summary: "No sidecar has delivered a delete to {{ $labels.server }} for {{ $value | humanizeDuration }}."
          action: Bring the server back or replace it. If it is up, see the log for a flush that it refuses.

      - alert: MemrouterFleetDebtsMany
        expr: max by (job, server) (memrouter_server_fleet_deletes_owed) > 40000
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The fleet owes {{ $value | humanize }} deletes to {{ $labels.server }}."
          action: Beyond an eighth of the shared pool's memory, the server is flushed when it returns. Expect its misses.

      - alert: MemrouterResizeHeldUp
        expr: max by (job, pool) (memrouter_resize_held_up) == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The resize of the pool {{ $labels.pool }} has been held up for 15 minutes."
          action: The status page names the server. Start it, let it take a sweep or a flush, or take it out of the pool.

      - alert: MemrouterRouteFileRefused
        expr: sum by (job) (1 - memrouter_config_last_reload_successful) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The route file was refused, and would stop a restart. Proxies on old routes: {{ $value }}."
          action: Run memrouter check on the file, then mend or revert it.

      - alert: MemrouterClientsRefused
        expr: increase(memrouter_client_connections_refused_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is turning clients away."
          action: Look for a client that leaks connections, or raise --max-conns and the descriptor limit.
