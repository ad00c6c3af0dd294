//! The tailer's alerts pass their own tests, and name only metrics that it serves.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::postgres::server::Postgres;
use crate::shop::Shop;
use crate::support::{output_of, wait_until};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/prometheus");

#[test]
#[ignore = "needs promtool; scripts/test --all runs it"]
fn every_alert_has_a_unit_test_that_passes() {
    let (status, output) =
        output_of(Command::new("promtool").args(["test", "rules", "tail_alerts_test.yml"]).current_dir(FOLDER));
    assert_eq!(status, 0, "{output}");
    let [alerts, tests] =
        ["tail_alerts", "tail_alerts_test"].map(|name| fs::read_to_string(format!("{FOLDER}/{name}.yml")).unwrap());
    for alert in alerts.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(tests.contains(&format!("alertname: {alert}\n")), "{alert} has no test");
    }
}

#[test]
fn the_alerts_name_metrics_that_are_served() {
    let shop = Shop::on(Postgres::start(), "CREATE PUBLICATION memrouter", json!({})).started();
    let alerts = fs::read_to_string(format!("{FOLDER}/tail_alerts.yml")).unwrap();
    let names: Vec<_> =
        alerts.split("memrouter_tail_").skip(1).filter_map(|rest| rest.split([' ', '[']).next()).collect();
    assert!(names.contains(&"slot_held_bytes"));
    for name in names {
        wait_until(&format!("{name} is served"), || shop.tailer.try_metric(&format!("{name}{{")).is_some());
    }
}
