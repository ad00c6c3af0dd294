//! Runtime variables, which change shadows and weights while the proxy runs.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Memcached, Proxy, Rig, keys, wait_until};

/// Writes the file, and returns when the log has said `outcome` once more.
fn set(proxy: &Proxy, variables: impl ToString, outcome: &str) {
    let before = proxy.log().matches(outcome).count();
    proxy.write("vars.json", variables.to_string());
    wait_until(outcome, || proxy.log().matches(outcome).count() > before);
}

fn rig(route: Value, flags: &[&str]) -> Rig {
    Rig::start(2, &route.to_string(), &[&["--runtime-vars-file", "vars.json"], flags].concat())
}

/// How many of 400 new keys reach the second server.
fn on_second(rig: &Rig, prefix: &str) -> usize {
    let keys = keys(prefix, 400);
    rig.client().set_all(&keys, "v");
    wait_until("the servers have answered", || rig.proxy.outstanding() == 0);
    rig.held_by(1, &keys).len()
}

const CHANGED: &str = "the runtime variables changed to ";

#[test]
fn shadow_traffic_goes_up_and_down_whatever_has_become_of_the_route_file() {
    let shadow =
        json!({"target": "PoolRoute|b", "index_range": [0, 1], "key_fraction_range_rv": "key_fraction_range_new"});
    let rig = rig(json!({"type": "PoolRoute", "pool": "a", "shadows": [shadow]}), &[]);
    assert!(rig.proxy.log().contains("cannot use the runtime variables"));
    assert!(rig.proxy.log().contains(r#""key_fraction_range_new" is not set"#));
    assert_eq!(on_second(&rig, "unset"), 0);
    set(&rig.proxy, json!({"key_fraction_range_new": [0, 1]}), CHANGED);
    assert_eq!(on_second(&rig, "all"), 400);
    set(&rig.proxy, "{", "cannot use the runtime variables");
    set(&rig.proxy, json!({"key_fraction_range_new": [0, 25]}), "is [0,25], which is no range");
    rig.proxy.reloading(|| rig.proxy.process().signal(Signal::HUP));
    assert_eq!(on_second(&rig, "still"), 400);

    rig.proxy.write("routes.json", "{");
    set(&rig.proxy, json!({"key_fraction_range_new": [0, 1], "key_fractions": {"new": 0.25}}), CHANGED);
    assert!((70..130).contains(&on_second(&rig, "quarter")));
    set(&rig.proxy, json!({}), CHANGED);
    assert_eq!(on_second(&rig, "none"), 0);
}

#[test]
fn live_weights_place_keys_as_the_same_weights_in_a_file_do() {
    let hash = json!({"hash_func": "WeightedCh3Rv", "weights_rv": "web"});
    let mut rig = rig(json!({"type": "PoolRoute", "pool": "all", "hash": hash}), &["--disable-reload-configs"]);
    let finds_keys_of = |rig: &Rig, weights: [f64; 2], prefix| {
        let fixed =
            json!({"type": "PoolRoute", "pool": "all", "hash": {"hash_func": "WeightedCh3", "weights": weights}});
        Proxy::start(&rig.routes(&fixed.to_string()), &[]).client().set_all(&keys(prefix, 200), "v");
        assert_eq!(rig.client().holding(&keys(prefix, 200), "v"), 200, "{weights:?}");
    };
    finds_keys_of(&rig, [0.5, 0.5], "unset");
    set(&rig.proxy, json!({"hash_route_weights": {"web": [1, 0.1]}}), CHANGED);
    finds_keys_of(&rig, [1.0, 0.1], "set");
    rig.proxy.launch();
    assert_eq!(rig.client().holding(&keys("set", 200), "v"), 200);
    set(&rig.proxy, json!({"hash_route_weights": {"web": [1, 7]}}), "the old runtime variables stay in force");
    assert_eq!(rig.client().holding(&keys("set", 200), "v"), 200);
    set(&rig.proxy, "{", "the runtime variables: line 1");
    rig.proxy.process().signal(Signal::USR2);
    wait_until("it has been upgraded", || rig.proxy.log().matches("listening").count() == 3);
    assert_eq!(rig.client().holding(&keys("set", 200), "v"), 200);
    assert!(rig.servers.iter().map(Memcached::client).all(|mut server| server.holding(&keys("set", 200), "v") > 0));
}
