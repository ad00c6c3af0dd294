# promtool test rules deploy/prometheus/alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a restart is not an outage, and other jobs are not ours
    interval: 1m
    input_series:
      - series: up{job="memrouter", instance="a"}
        values: 1 0 1 0 0 0 1
      - series: up{job="other", instance="b"}
        values: 0x6
    alert_rule_test:
      - {alertname: MemrouterDown, eval_time: 1m, exp_alerts: []}
      - alertname: MemrouterDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {severity: critical, job: memrouter, instance: a}
            exp_annotations:
              summary: "The proxy at a cannot be scraped."
              action: Check that it runs, and that Prometheus can reach its --admin-addr.
      - {alertname: MemrouterDown, eval_time: 6m, exp_alerts: []}

  - name: a few errors pass, and a lasting share of all commands does not
    interval: 1m
    input_series:
      - series: memrouter_requests_total{job="memrouter", instance="a", command="get"}
        values: 0+900x30
      - series: memrouter_requests_total{job="memrouter", instance="a", command="set"}
        values: 0+100x30
      - series: memrouter_request_errors_total{job="memrouter", instance="a"}
        values: 0+5x15 325+250x14
    alert_rule_test:
      - {alertname: MemrouterRequestsFailing, eval_time: 15m, exp_alerts: []}
      - alertname: MemrouterRequestsFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical, job: memrouter}
            exp_annotations:
              summary: "25% of requests fail, and no gutter or failover saves them."
              action: Find the servers on the status page. Failed reads look like misses, so watch the database.

  - name: one refused delete is enough
    interval: 1m
    input_series:
      - series: memrouter_journal_refusals_total{job="memrouter", instance="a"}
        values: 0 0 0 1x10
    alert_rule_test:
      - {alertname: MemrouterDeletesRefused, eval_time: 2m, exp_alerts: []}
      - alertname: MemrouterDeletesRefused
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: memrouter, instance: a}
            exp_annotations:
              summary: "a could not journal deletes, so stale values may be read later."
              action: Free its disk or raise --journal-max-mb. Flush the server if clients do not retry deletes.
      - {alertname: MemrouterDeletesRefused, eval_time: 10m, exp_alerts: []}

  - name: a server that swings between down and replaying is one alert for all proxies
    interval: 1m
    input_series:
      - series: memrouter_server_state{job="memrouter", instance="a", server="sick:11211", state="up"}
        values: 1 0 0 0 0 0 0 1
      - series: memrouter_server_state{job="memrouter", instance="a", server="sick:11211", state="down"}
        values: 0 1 0 1 0 1 0 0
      - series: memrouter_server_state{job="memrouter", instance="a", server="sick:11211", state="replaying"}
        values: 0 0 1 0 1 0 1 0
      - series: memrouter_server_state{job="memrouter", instance="b", server="sick:11211", state="up"}
        values: 1 0 0 0 0 0 0 1
      - series: memrouter_server_state{job="memrouter", instance="a", server="well:11211", state="up"}
        values: 1x7
    alert_rule_test:
      - {alertname: MemrouterServerOut, eval_time: 5m, exp_alerts: []}
      - alertname: MemrouterServerOut
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: memrouter, server: "sick:11211"}
            exp_annotations:
              summary: "sick:11211 is out. Proxies that cannot use it: 2."
              action: Restart or replace the server. If only a few proxies are affected, check their network.
      - {alertname: MemrouterServerOut, eval_time: 7m, exp_alerts: []}

  - name: the journal warns before it is full
    interval: 1m
    input_series:
      - series: memrouter_journal_bytes{job="memrouter", instance="a"}
        values: 0 50 80 85 90 0
      - series: memrouter_journal_max_bytes{job="memrouter", instance="a"}
        values: 100x5
    alert_rule_test:
      - {alertname: MemrouterJournalFilling, eval_time: 3m, exp_alerts: []}
      - alertname: MemrouterJournalFilling
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, job: memrouter, instance: a}
            exp_annotations:
              summary: "The journal of a is 90% full."
              action: Bring back the server that is owed the deletes, or raise --journal-max-mb.
      - {alertname: MemrouterJournalFilling, eval_time: 5m, exp_alerts: []}

  - name: a journal in memory is reported
    interval: 1m
    input_series:
      - series: memrouter_journal_durable{job="memrouter", instance="a"}
        values: 0x10
      - series: memrouter_journal_durable{job="memrouter", instance="b"}
        values: 1x10
    alert_rule_test:
      - {alertname: MemrouterJournalNotDurable, eval_time: 9m, exp_alerts: []}
      - alertname: MemrouterJournalNotDurable
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: memrouter, instance: a}
            exp_annotations:
              summary: "a has no journal on disk, so a restart would forget what is owed."
              action: Give it a writable --async-dir of its own.

  - name: a bad route file is one alert until it is mended
    interval: 1m
    input_series:
      - series: memrouter_config_last_reload_successful{job="memrouter", instance="a"}
        values: 1 0 0 0 0 0 0 1
      - series: memrouter_config_last_reload_successful{job="memrouter", instance="b"}
        values: 1 0 0 0 0 0 0 1
    alert_rule_test:
      - {alertname: MemrouterRouteFileRefused, eval_time: 5m, exp_alerts: []}
      - alertname: MemrouterRouteFileRefused
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: memrouter}
            exp_annotations:
              summary: "The route file was refused, and would stop a restart. Proxies on old routes: 2."
              action: Run memrouter check on the file, then mend or revert it.
      - {alertname: MemrouterRouteFileRefused, eval_time: 7m, exp_alerts: []}

  - name: clients turned away are reported, and a counter that restarts is not
    interval: 1m
    input_series:
      - series: memrouter_client_connections_refused_total{job="memrouter", instance="a"}
        values: 7 7 0 0 3x10
    alert_rule_test:
      - {alertname: MemrouterClientsRefused, eval_time: 3m, exp_alerts: []}
      - alertname: MemrouterClientsRefused
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, job: memrouter, instance: a}
            exp_annotations:
              summary: "a is turning clients away."
              action: Look for a client that leaks connections, or raise --max-conns and the descriptor limit.
      - {alertname: MemrouterClientsRefused, eval_time: 11m, exp_alerts: []}

  - name: a warning about a server is reported once, however many proxies have it
    interval: 1m
    input_series:
      - series: memrouter_server_warning{job="memrouter", instance="a", server="s:1", kind="no_cas"}
        values: 1x6
      - series: memrouter_server_warning{job="memrouter", instance="b", server="s:1", kind="no_cas"}
        values: 1x6
    alert_rule_test:
      - {alertname: MemrouterServerWarning, eval_time: 4m, exp_alerts: []}
      - alertname: MemrouterServerWarning
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: memrouter, server: "s:1", kind: no_cas}
            exp_annotations:
              summary: "s:1 has the warning no_cas."
              action: Read a proxy's status page, which names the server's flag and what to do.

  - name: the shared journal and the fleet's debts are reported once for all proxies
    interval: 1m
    input_series:
      - series: memrouter_shared_journal_reachable{job="memrouter", instance="a", server="j:1"}
        values: 1 0x9
      - series: memrouter_shared_journal_reachable{job="memrouter", instance="b", server="j:1"}
        values: 1 0x9
      - series: memrouter_server_fleet_debt_age_seconds{job="memrouter", instance="a", server="s:1"}
        values: 0+60x10
      - series: memrouter_server_fleet_deletes_owed{job="memrouter", instance="a", server="s:1"}
        values: 0+10000x10
    alert_rule_test:
      - {alertname: MemrouterSharedJournalUnreachable, eval_time: 2m, exp_alerts: []}
      - {alertname: MemrouterFleetDebtsOld, eval_time: 5m, exp_alerts: []}
      - {alertname: MemrouterFleetDebtsMany, eval_time: 5m, exp_alerts: []}
      - alertname: MemrouterSharedJournalUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: warning, job: memrouter, server: "j:1"}
            exp_annotations:
              summary: "j:1 of the shared journal cannot be reached. Proxies affected: 2."
              action: Bring it back. With none of its servers, sidecars can read values that another has deleted.
      - alertname: MemrouterFleetDebtsOld
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: memrouter, server: "s:1"}
            exp_annotations:
              summary: "No sidecar has delivered a delete to s:1 for 6m 0s."
              action: Bring the server back or replace it. If it is up, see the log for a flush that it refuses.
      - alertname: MemrouterFleetDebtsMany
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: memrouter, server: "s:1"}
            exp_annotations:
              summary: "The fleet owes 60k deletes to s:1."
              action: Beyond an eighth of the shared pool's memory, the server is flushed when it returns. Expect its misses.

  - interval: 1m
    input_series:
      - series: memrouter_resize_held_up{job="memrouter", instance="a", pool="main"}
        values: 0 1x20
    alert_rule_test:
      - {alertname: MemrouterResizeHeldUp, eval_time: 15m, exp_alerts: []}
      - alertname: MemrouterResizeHeldUp
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning, job: memrouter, pool: main}
            exp_annotations:
              summary: "The resize of the pool main has been held up for 15 minutes."
              action: The status page names the server. Start it, let it take a sweep or a flush, or take it out of the pool.
