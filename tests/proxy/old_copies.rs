//! Routes that read a child to which they do not write, and what `memrouter check` says of the rest.

use serde_json::{Value, json};

use crate::support::{Proxy, Rig, keys, memrouter};

fn routes_with_a_second_copy() -> Vec<Value> {
    let (a, b) = ("PoolRoute|a", "PoolRoute|b");
    vec![
        json!({"type": "FailoverRoute", "children": [a, b]}),
        json!({"type": "LatestRoute", "children": [a, b]}),
        json!({"type": "MissFailoverRoute", "children": [a, b]}),
        json!({"type": "WarmUpRoute", "cold": a, "warm": b}),
        json!({"type": "L1L2CacheRoute", "l1": a, "l2": b, "upgradingL1Exptime": 60}),
        json!({"type": "RandomRoute", "children": [a, b]}),
        json!({"type": "RateLimitRoute", "target": a, "fallback": b, "rates": {"gets_rate": 1}}),
        json!({"type": "RateLimitRoute", "target": a, "fallback": b, "rates": {"sets_rate": 0.001, "deletes_rate": 0.001}}),
        json!({"type": "PoolRoute", "pool": "a", "slow_warmup": {"failoverTarget": b}}),
    ]
}

#[test]
fn a_change_leaves_no_old_copy_and_spares_an_equal_one() {
    let rig = Rig::start(2, "PoolRoute|a", &[]);
    for route in routes_with_a_second_copy() {
        rig.proxy.reload(&rig.routes(&route.to_string()));
        rig.servers.iter().for_each(|server| server.client().set_all(&keys("k", 5), "1"));
        let replies = rig.client().ask("set k0 0 0 1|2|incr k1 1|delete k2|set k3 0 0 1|1|add k4 0 0 1|2");
        let sorted = |key: &String| {
            let mut values = rig.values(key);
            values.sort();
            values.concat()
        };
        assert_eq!(replies, "STORED|2|DELETED|STORED|NOT_STORED", "{route}");
        assert_eq!(Vec::from_iter(keys("k", 5).iter().map(sorted)), ["-2", "-2", "--", "11", "11"], "{route}");
    }
}

#[test]
fn a_child_that_is_down_is_owed_the_delete_and_a_shared_server_keeps_the_new_value() {
    let rig =
        Rig::start(2, r#"{"type": "FailoverRoute", "children": ["PoolRoute|a", "PoolRoute|b", "PoolRoute|a"]}"#, &[]);
    rig.servers[1].client().set("k", "1");
    rig.cut(1);
    assert_eq!(rig.client().ask("set k 0 0 1|2|incr k 1"), "STORED|3");
    rig.restore(1);
    assert_eq!(rig.values("k"), ["3", "-"]);
}

#[test]
fn a_lock_that_has_failed_over_is_not_taken_for_the_failed_childs_old_copy() {
    let warming = json!({"type": "WarmUpRoute", "cold": "PoolRoute|a", "warm": "PoolRoute|b"});
    let rig = Rig::start(2, &json!({"type": "FailoverRoute", "children": [warming, "PoolRoute|b"]}).to_string(), &[]);
    rig.cut(0);
    assert_eq!(rig.client().ask("add lock 0 0 1|a|add lock 0 0 1|b"), "STORED|NOT_STORED");
}

#[test]
fn a_write_under_a_key_split_removes_the_other_hosts_old_copies() {
    let rig = Rig::start(
        1,
        r#"{"type": "KeySplitRoute", "destination": "PoolRoute|a", "replicas": 3, "all_sync": false}"#,
        &[],
    );
    let copies = ["k", "k::1", "k::2"].map(String::from);
    rig.servers[0].client().set_all(&copies, "old");
    rig.client().set("k", "new");
    assert_eq!(["old", "new"].map(|value| rig.servers[0].client().holding(&copies, value)), [0, 1]);
}

#[test]
fn check_states_the_promise_and_the_lines_that_weaken_it() {
    let check = |shared: &str, route: &str| {
        let pools = r#""pools": {"a": {"servers": ["127.0.0.1:1"]}, "b": {"servers": ["127.0.0.1:2"]}}"#;
        let folder = Proxy::new(&format!("{{{pools},{shared}\n\"route\": {route}}}"), &[]);
        memrouter(&["check", folder.path("routes.json").to_str().unwrap()]).1
    };
    let (shared, early) =
        (r#""shared_journal": "b","#, r#"{"type": "AllInitialRoute", "children": ["PoolRoute|a", "PoolRoute|b"]}"#);
    let [alone, whole, weakened] = [check("", early), check(shared, r#""PoolRoute|a""#), check(shared, early)];
    assert!(alone.contains("promise: no old value through this sidecar") && !alone.contains("except"), "{alone}");
    assert!(whole.contains("promise: no old value through any sidecar") && !whole.contains("except"), "{whole}");
    assert!(weakened.contains("routes.json:2:10: route: it answers before every child has"), "{weakened}");
    assert!(check(r#""shared_journal": "bb","#, r#""PoolRoute|a""#).contains(r#"no pool named "bb""#));
}
