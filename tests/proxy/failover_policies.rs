//! Failover in an order that follows from the key, and a limit on the servers that are marked down.

use serde_json::{Value, json};

use crate::support::{Proxy, Rig, keys, wait_until};

const TAGS: [&str; 4] = ["w", "x", "y", "z"];

/// Four servers under a `SaltedFailoverRoute`, of which the first two share a failure domain.
fn salted(policy: Value) -> Rig {
    Rig::with(4, &[], |servers| {
        let pool = json!({"servers": servers, "failure_domains": [7, 7, 8, 9]});
        json!({"pools": {"p": pool}, "route": {"type": "SaltedFailoverRoute", "pool": "p", "failover_policy": policy}})
            .to_string()
    })
}

fn deterministic(max_tries: usize) -> Value {
    json!({"type": "DeterministicOrderPolicy", "max_tries": max_tries, "max_error_tries": 9})
}

/// Which of these children a `HashRoute` gives each key to.
fn picks(children: usize, mut hash: Value, keys: &[String]) -> Vec<usize> {
    hash["type"] = "HashRoute".into();
    hash["children"] = (0..children).map(|child| format!("ErrorRoute|{child}")).collect();
    let proxy = Proxy::start(&json!({"route": hash}).to_string(), &[]);
    let replies = proxy.client().ask(&keys.iter().map(|key| format!("delete {key}")).collect::<Vec<_>>().join("|"));
    replies.split('|').map(|line| line.strip_prefix("SERVER_ERROR ").unwrap().parse().unwrap()).collect()
}

/// Cuts the first server off, and stores keys that it owns. Gives them, with the server that each went to.
fn diverted(rig: &Rig) -> (Vec<String>, Vec<usize>) {
    let all = keys("k", 120);
    rig.client().set_all(&all, "old");
    let keys = rig.held_by(0, &all);
    rig.cut(0);
    wait_until("the server is known to be out", || {
        rig.client().get(&keys[0]).is_none() && rig.proxy.is(rig.name(0), "down")
    });
    rig.client().set_all(&keys, "new");
    let servers = keys.iter().map(|key| rig.values(key).iter().position(|value| value == "new").unwrap()).collect();
    (keys, servers)
}

#[test]
fn the_deterministic_order_draws_with_rising_salts_and_passes_over_the_owner() {
    let rig = salted(deterministic(2));
    let (keys, servers) = diverted(&rig);
    let draws: Vec<_> = (2..14).map(|salt| picks(5, json!({"salt": salt.to_string()}), &keys)).collect();
    // Child 0 is the pool, and child 1 its first server.
    let expected = (0..keys.len()).map(|key| draws.iter().map(|draw| draw[key]).find(|child| *child > 1).unwrap() - 1);
    assert_eq!(servers, expected.collect::<Vec<_>>());
    assert_eq!(rig.client().holding(&keys, "new"), keys.len());
}

#[test]
fn no_old_value_returns_from_the_owner_or_from_its_stand_in() {
    for policy in [deterministic(2), json!({"type": "RendezvousPolicy", "tags": TAGS})] {
        let rig = salted(policy);
        let (keys, _) = diverted(&rig);
        rig.restore(0);
        assert_eq!(rig.client().holding(&keys, "old"), 0);
        let (changed, deleted) = keys.split_at(keys.len() / 2);
        rig.client().set_all(changed, "newer");
        assert_eq!(rig.client().count(deleted, |key| format!("delete {key}"), "NOT_FOUND"), deleted.len());
        rig.cut(0);
        assert_eq!(rig.client().holding(&keys, "new"), 0);
    }
}

#[test]
fn a_delete_reaches_only_the_servers_that_the_key_can_fail_over_to() {
    let rig = salted(deterministic(2));
    rig.client().count(&keys("k", 50), |key| format!("delete {key}"), "");
    assert_eq!(rig.servers.iter().map(|server| server.stat("delete_misses")).sum::<u64>(), 100);
}

#[test]
fn a_delete_finds_the_stand_in_even_if_it_is_hashed_differently_from_a_read() {
    let other_hash = json!({"type": "PoolRoute", "pool": "all", "hash": {"salt": "other"}});
    let deletes = json!({"type": "AllSyncRoute", "children": [other_hash, "PoolRoute|all"]});
    let first = json!({"type": "OperationSelectorRoute", "operation_policies": {"delete": deletes}, "default_policy": "PoolRoute|all"});
    let route = json!({"type": "FailoverRoute", "children": [first, "Pool|all"], "failover_policy": deterministic(2)});
    let rig = Rig::start(6, &route.to_string(), &[]);
    let (keys, _) = diverted(&rig);
    rig.client().count(&keys, |key| format!("delete {key}"), "");
    assert_eq!(rig.client().holding(&keys, "new"), 0);
}

#[test]
fn the_domain_of_a_server_that_is_out_is_avoided() {
    let mut policy = deterministic(2);
    assert!(diverted(&salted(policy.clone())).1.contains(&1));
    policy["enable_failure_domains"] = true.into();
    assert!(!diverted(&salted(policy)).1.contains(&1));
}

#[test]
fn the_rendezvous_order_gives_the_best_of_the_other_servers() {
    let (keys, servers) = diverted(&salted(json!({"type": "RendezvousPolicy", "tags": TAGS})));
    let best = picks(3, json!({"hash_func": "Rendezvous", "tags": TAGS[1..]}), &keys);
    assert_eq!(servers, best.iter().map(|other| other + 1).collect::<Vec<_>>());

    let policy = json!({"type": "RendezvousPolicy", "tags": TAGS[..3], "weights": [0.1, 1, 0.5]});
    let children = ["ErrorRoute", "PoolRoute|a", "PoolRoute|b", "PoolRoute|c"];
    let route =
        json!({"type": "FailoverRoute", "children": children, "hash": "WeightedRendezvous", "failover_policy": policy});
    let rig = Rig::start(3, &route.to_string(), &[]);
    rig.client().set_all(&keys, "v");
    let best = picks(3, json!({"hash_func": "WeightedRendezvous", "tags": TAGS[..3], "weights": [0.1, 1, 0.5]}), &keys);
    assert!(keys.iter().zip(best).all(|(key, server)| rig.values(key)[server] == "v"));
}

#[test]
fn tries_end_at_the_limit_on_errors_which_some_do_not_count_towards() {
    let failovers = |error: &str, max_tries: usize, excluded: &[&str]| {
        let children = vec![json!({"type": "ErrorRoute", "result": format!("mc_res_{error}")}); 5];
        let policy = json!({"type": "DeterministicOrderPolicy", "max_tries": max_tries, "max_error_tries": 2, "exclude_errors": excluded});
        let route = json!({"type": "FailoverRoute", "children": children, "failover_policy": policy});
        let proxy = Proxy::start(&json!({"route": route}).to_string(), &[]);
        proxy.client().get("k");
        proxy.metric("failovers_total")
    };
    assert_eq!([failovers("busy", 4, &[]), failovers("busy", 4, &["busy"]), failovers("tko", 9, &[])], [1, 3, 4]);
}

#[test]
fn a_pool_fails_open_at_its_upper_threshold_but_a_debt_still_takes_a_server_out() {
    let tracker = json!({"percent_tko_threshold_upper": 50, "percent_tko_threshold_lower": 25});
    let rig = Rig::with(4, &[], |servers| {
        let pool = json!({"servers": servers, "tko_tracker": tracker});
        json!({"pools": {"p": pool}, "route": {"type": "PoolRoute", "pool": "p", "hash": "ConstShard"}}).to_string()
    });
    let goes_down = |server: usize| {
        rig.cut(server);
        (0..5).for_each(|_| assert_eq!(rig.client().get(&format!("k:{server}:")), None));
        rig.proxy.is(rig.name(server), "down")
    };
    assert_eq!([0, 1, 2].map(goes_down), [true, true, false]);
    rig.restore(0);
    assert_eq!([2, 3].map(goes_down), [true, false]);
    assert_eq!(rig.client().ask("delete k:3:"), "NOT_FOUND");
    wait_until("the server that is owed a delete is out", || !rig.proxy.is(rig.name(3), "up"));
}
