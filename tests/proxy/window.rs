//! The sliding window over a worker's servers.

use crate::support::{Rig, keys, wait_until};

const BY_PREFIX: &str = r#"{"type": "PrefixSelectorRoute", "policies": {"a": "PoolRoute|a", "b": "PoolRoute|b"}, "wildcard": "PoolRoute|c"}"#;

#[test]
fn a_wide_get_goes_through_a_small_window_whole_and_in_order() {
    let (rig, keys) = (Rig::start(4, "PoolRoute|all", &["--window-max=8"]), keys("k", 500));
    let mut client = rig.client();
    client.set_all(&keys, "v");
    let expected: String = keys.iter().map(|key| format!("VALUE {key} 0 1|v|")).collect();
    assert_eq!(client.ask(&format!("get {}", keys.join(" "))), expected + "END");
    let batches =
        |bound| rig.proxy.metric(&format!("server_batch_size_bucket{{server=\"{}\",le=\"{bound}\"}}", rig.name(0)));
    assert_eq!(batches("4"), batches("+Inf"), "one server has half of the window at most");
    assert!(rig.proxy.metric("window_wait_seconds_count") > 0 && rig.proxy.metric("window_waiting_requests") == 0);
}

#[test]
fn frozen_servers_cannot_use_the_window_up() {
    let rig = Rig::start(3, BY_PREFIX, &["--window-max=8"]);
    let mut stuck = rig.client();
    rig.servers[..2].iter().for_each(|server| server.freeze());
    stuck.send(format!("get {} {}\r\n", keys("a", 20).join(" "), keys("b", 20).join(" ")));
    wait_until("the window is full", || rig.proxy.metric("window_waiting_requests") == 32);
    rig.client().set_all(&keys("c", 100), "v");
    rig.servers[..2].iter().for_each(|server| server.thaw());
    assert_eq!(stuck.line(), "END");
}

#[test]
fn it_shrinks_on_a_timeout_fails_what_waits_too_long_and_grows_on_replies() {
    let rig = Rig::start(3, BY_PREFIX, &["--window-max=32", crate::SHORT_TIMEOUT, "--disable-tko-tracking"]);
    let mut client = rig.client();
    rig.servers[0].freeze();
    assert_eq!(client.ask(&format!("get {}", keys("a", 100).join(" "))), "END");
    assert!(rig.proxy.metric("window_size") <= 16);
    assert!(rig.proxy.metric(&format!("server_errors_total{{server=\"{}\",kind=\"busy\"}}", rig.name(0))) >= 50);
    wait_until("it has grown back", || {
        client.holding(&keys("c", 200), "v");
        rig.proxy.metric("window_size") == 32
    });
}

#[test]
fn a_delete_with_a_bad_key_is_not_owed_when_it_waits_too_long() {
    let route = r#"{"type": "ModifyKeyRoute", "target": "PoolRoute|a", "ensure_key_prefix": "app:"}"#;
    let rig = Rig::start(1, route, &["--window-max=8", crate::SHORT_TIMEOUT, "--disable-tko-tracking"]);
    rig.servers[0].freeze();
    let replies = rig.client().ask(&format!("get {}|delete {}", keys("k", 100).join(" "), "k".repeat(250)));
    assert!(replies.starts_with("END|") && replies.contains("ERROR") && rig.owed(0) == 0, "{replies}");
}
