//! The metrics, their page in the manual, the alerts and the dashboard agree with one another,
//! and a real Prometheus accepts them.

mod support;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};
use support::{Memcached, Process, Rig, flags, free_port, http_get, keys, output_of, wait_until};
use tempfile::TempDir;

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A pool with a gutter and a shared journal. Every server has been used, and the first is out.
fn outage() -> Rig {
    let is_first = Cell::new(true);
    let server = || Memcached::start_with(if is_first.take() { flags::SMALL_ITEMS } else { &[] });
    let rig = Rig::from_file_on(server, "fleet.json", &[]);
    traffic(&rig);
    wait_until("the first server has a warning", || rig.proxy.page("/metrics").contains("item_size"));
    rig.cut(0);
    wait_until("the server is down", || {
        traffic(&rig);
        rig.proxy.is(rig.name(0), "down")
    });
    rig
}

fn traffic(rig: &Rig) {
    let commands = keys("k", 30).into_iter().map(|key| format!("get {key}|set {key} 0 0 1|v|get {key}|delete {key}"));
    rig.client().ask(&commands.collect::<Vec<_>>().join("|"));
}

/// Each piece of `text` that lies between `open` and the next `close`.
fn between<'a>(text: &'a str, open: &'a str, close: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(open).skip(1).filter_map(move |rest| Some(rest.split_once(close)?.0.trim()))
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

struct Prometheus {
    _process: Process,
    address: String,
    _folder: TempDir,
}

impl Prometheus {
    /// Has the alerts loaded, and returns when it has seen enough traffic to work out rates.
    fn scraping(rig: &Rig) -> Prometheus {
        let (folder, address) = (TempDir::new().unwrap(), format!("127.0.0.1:{}", free_port()));
        let config = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [in_repository("deploy/prometheus/alerts.yml")],
            "scrape_configs": [{"job_name": "memrouter", "static_configs": [{"targets": [rig.proxy.admin]}]}],
        });
        fs::write(folder.path().join("prometheus.yml"), config.to_string()).unwrap();
        let mut command = Command::new("prometheus");
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=error"]);
        let mut process = Process::spawn(command.args(["--web.listen-address", &address]).current_dir(folder.path()));
        wait_until("Prometheus is ready", || {
            assert!(!process.has_ended(), "Prometheus ended");
            http_get(&address, "/-/ready").is_ok_and(|(status, _)| status == 200)
        });
        let prometheus = Prometheus { _process: process, address, _folder: folder };
        wait_until("Prometheus has seen the gutter at work", || {
            traffic(rig);
            !prometheus.series("rate(memrouter_gutter_hits_total[5m]) > 0").is_empty()
        });
        prometheus
    }

    fn api(&self, path: &str) -> Value {
        let (status, body) = http_get(&self.address, &format!("/api/v1/{path}")).unwrap();
        assert_eq!(status, 200, "{path}: {body}");
        serde_json::from_str::<Value>(&body).unwrap()["data"].take()
    }

    fn series(&self, query: &str) -> Vec<Value> {
        let query: String = form_urlencoded::byte_serialize(query.as_bytes()).collect();
        items(&self.api(&format!("query?query={query}"))["result"]).to_vec()
    }

    fn rules(&self) -> Vec<Value> {
        items(&self.api("rules")["groups"]).iter().flat_map(|group| items(&group["rules"])).cloned().collect()
    }

    /// A misspelt name is no error to Prometheus: it gives an empty result, or one without the label.
    /// So the query, with its comparisons made to keep every series, must give series that have the
    /// labels which it groups by and which `caption` shows.
    fn fault_in(&self, query: &str, caption: &str) -> Option<String> {
        if let Some(word) = [" or ", " unless ", "absent", "!=", "!~", "|"].iter().find(|word| query.contains(**word)) {
            return Some(format!("{query}: {word:?} could hide a misspelt name from this test"));
        }
        self.series(query);
        let unfiltered =
            [" > ", " < ", " == "].iter().fold(query.to_owned(), |query, is| query.replace(is, &format!("{is}bool ")));
        // A grouping inside another aggregation leaves no label on the result, so these are looked up.
        let mut grouped = between(query, " by (", ")").flat_map(|labels| labels.split(", "));
        let known = self.api("labels");
        if let Some(label) = grouped.find(|label| !items(&known).contains(&json!(label))) {
            return Some(format!("{query}: no series has the label {label}"));
        }
        let Some(first) = self.series(&unfiltered).into_iter().next() else {
            return Some(format!("{query}: it matches nothing"));
        };
        between(caption, "{{", "}}")
            .filter(|field| !field.starts_with("$value"))
            .find(|field| first["metric"].get(field.trim_start_matches("$labels.")).is_none())
            .map(|field| format!("{query}: its result has no {field}"))
    }
}

/// Each query with its legend, and with Grafana's variables filled in.
fn dashboard_queries() -> Vec<(String, String)> {
    let text = fs::read_to_string(in_repository("deploy/grafana/memrouter.json")).unwrap();
    let text = text.replace("$job", "memrouter").replace("$instance", ".*").replace("$__rate_interval", "5m");
    let dashboard: Value = serde_json::from_str(&text).unwrap();
    let targets = items(&dashboard["panels"]).iter().flat_map(|panel| items(&panel["targets"]));
    let string = |value: &Value| value.as_str().unwrap().to_owned();
    let mut queries: Vec<_> =
        targets.map(|target| (string(&target["expr"]), string(&target["legendFormat"]))).collect();
    assert_eq!(queries.len(), text.matches("\"expr\"").count(), "some queries were not found");
    for variable in between(&text, "\"label_values(", ")\"") {
        let (selector, label) = variable.rsplit_once(", ").unwrap();
        queries.push((selector.replace('\\', ""), format!("{{{{{label}}}}}")));
    }
    queries
}

#[test]
fn the_manual_lists_exactly_the_metrics_that_are_served() {
    let page = outage().proxy.page("/metrics");
    let served: BTreeSet<_> =
        between(&page, "# TYPE ", " ").map(|name| name.trim_start_matches("memrouter_")).collect();
    let manual = fs::read_to_string(in_repository("docs/reference/monitoring.md")).unwrap();
    let section = between(&manual, "\n## Metrics\n", "\n#").next().unwrap();
    let listed: BTreeSet<_> = between(section, "\n| `", " |")
        .flat_map(|cell| cell.split('`').step_by(2))
        .filter_map(|name| name.split('{').next().filter(|name| !name.is_empty()))
        .collect();
    let differences: Vec<_> = served.symmetric_difference(&listed).collect();
    assert!(differences.is_empty(), "in only one of /metrics and docs/reference/monitoring.md: {differences:?}");
}

#[test]
#[ignore = "needs promtool; scripts/test --all runs it"]
fn the_metrics_follow_prometheus_conventions() {
    let rig = outage();
    rig.proxy.write("metrics", rig.proxy.page("/metrics"));
    let page = File::open(rig.proxy.path("metrics")).unwrap();
    assert_eq!(output_of(Command::new("promtool").args(["check", "metrics"]).stdin(page)), (0, String::new()));
}

#[test]
#[ignore = "needs promtool; scripts/test --all runs it"]
fn every_alert_has_a_unit_test_that_passes() {
    let [alerts, tests] = ["alerts.yml", "alerts_test.yml"].map(|name| in_repository("deploy/prometheus").join(name));
    let (status, output) = output_of(Command::new("promtool").args(["test", "rules"]).arg(&tests));
    assert_eq!(status, 0, "{output}");
    let [alerts, tests] = [alerts, tests].map(|path| fs::read_to_string(path).unwrap());
    for alert in between(&alerts, "- alert:", "\n") {
        assert!(tests.contains(&format!("alertname: {alert}\n")), "{alert} has no test");
    }
}

#[test]
#[ignore = "needs Prometheus; scripts/test --all runs it"]
fn during_an_outage_every_query_of_the_alerts_and_the_dashboard_finds_its_series() {
    let rig = outage();
    let prometheus = Prometheus::scraping(&rig);
    wait_until("the alert for the server is pending", || {
        items(&prometheus.api("alerts")["alerts"]).iter().any(|alert| {
            alert["labels"]["alertname"] == "MemrouterServerOut" && alert["labels"]["server"] == rig.name(0)
        })
    });
    let rules = prometheus.rules();
    let alerts = rules.iter().map(|rule| (rule["query"].as_str().unwrap().into(), rule["annotations"].to_string()));
    let queries = alerts.chain(dashboard_queries());
    let faults: Vec<_> = queries.filter_map(|(query, caption)| prometheus.fault_in(&query, &caption)).collect();
    assert!(faults.is_empty(), "{faults:#?}");

    for (misspelt, caption) in [
        ("memrouter_journal_bytes / memrouter_journal_max_byte > 0.8", ""),
        ("memrouter_server_state{stat=\"up\"} == 0", ""),
        ("memrouter_server_state{state=\"upp\"} == 0", ""),
        ("sum(min by (sever) (memrouter_server_state))", ""),
        ("sum by (server) (memrouter_server_state)", "{{ $labels.instance }}"),
    ] {
        assert!(prometheus.fault_in(misspelt, caption).is_some(), "{misspelt} would not be noticed");
    }
}
