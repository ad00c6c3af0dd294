use std::time::Duration;

use super::*;

fn with_pools(pools: Value, route: Value) -> Value {
    json!({"pools": pools, "route": route})
}

#[test]
fn pools_share_a_server_unless_their_timeouts_differ() {
    let pools = json!({
        "a": {"servers": ["h:1", "h:2", "h:1:ascii"]},
        "b": {"inherit": "a"},
        "c": {"inherit": "b", "server_timeout": 50, "connect_timeout": 80},
        "unused": {"servers": 0},
    });
    let route = json!({"type": "RandomRoute", "children": ["Pool|a", "Pool|b", "Pool|c"]});
    let plan = plan(&with_pools(pools, route));
    let ids = |pool: &Pool| pool.servers.iter().map(|id| id.0).collect::<Vec<_>>();
    let ids: Vec<_> = plan.pools.iter().map(ids).collect();
    assert_eq!(ids, [[0, 1, 0], [0, 1, 0], [2, 3, 2]]);
    assert_eq!(plan.servers[0].timeout, Duration::from_secs(1));
    assert_eq!(plan.servers[2].connect_timeout, Duration::from_millis(50));
}

#[test]
fn distance_from_the_default_prefix_picks_the_timeout() {
    let settings = Settings {
        route_prefix: "/eu/c1/".parse().unwrap(),
        cross_cluster_timeout: Some(Duration::from_millis(20)),
        cross_region_timeout: Some(Duration::from_millis(30)),
        ..Settings::default()
    };
    for (region, cluster, expected) in [("eu", "c1", 5), ("eu", "c2", 20), ("us", "c1", 30)] {
        let pool = json!({"servers": ["h:1"], "server_timeout": 5, "region": region, "cluster": cluster});
        let plan = load_with(&with_pools(json!({"a": pool}), json!("Pool|a")), &settings);
        assert_eq!(plan.unwrap().servers[0].timeout.as_millis(), expected);
    }
}

#[test]
fn a_slot_can_hold_a_route_and_fanout_repeats_a_server() {
    let servers = json!(["h", {"type": "PoolRoute", "pool": "b"}]);
    let pool = json!({"name": "x", "servers": servers, "port_override": 9, "additional_fanout": 1});
    let plan = plan(&file(json!({"type": "PoolRoute", "pool": pool})));
    assert_eq!(outline(&plan, top(&plan)), "Pool(h:9 h:9 Pool(h:4 h:5))");
    let Node::Server { pool, .. } = plan[plan[top(&plan)].children()[0]] else {
        panic!("not a server");
    };
    assert_eq!(plan[pool].name, "x");
}

#[test]
fn a_known_pool_wins_over_an_inline_one() {
    let route = json!({"type": "PoolRoute", "pool": {"name": "b", "servers": ["h:9"]}});
    assert_eq!(outline_of(route), "Pool(h:4 h:5)");
}

#[test]
fn an_empty_pool_gives_errors_unless_told_otherwise() {
    for (error_on_empty, expected) in [(true, "Error"), (false, "Null")] {
        let pool = json!({"name": "x", "servers": [], "error_on_empty": error_on_empty});
        assert_eq!(outline_of(json!({"type": "PoolRoute", "pool": pool})), expected);
    }
}

#[test]
fn only_the_route_that_turns_the_journal_off_goes_without() {
    let off = json!({"type": "PoolRoute", "pool": "c", "asynclog": false});
    let file = file(json!({"type": "RandomRoute", "children": [off, "PoolRoute|c", "Pool|c"]}));
    for (asynclog_disabled, expected) in [(false, [false, true, true]), (true, [false; 3])] {
        let settings = Settings { asynclog_disabled, ..Settings::default() };
        let plan = load_with(&file, &settings).unwrap();
        let journals = |id: NodeId| matches!(plan[id], Node::Server { journal: true, .. });
        let children = plan[top(&plan)].children().into_iter();
        assert_eq!(children.map(journals).collect::<Vec<_>>(), expected);
    }
}

#[test]
fn a_pool_routes_layers_nest_in_order() {
    let route = json!({
        "type": "PoolRoute", "pool": "b", "hash": "Ring", "max_outstanding": 4,
        "rates": {"gets_rate": 5}, "slow_warmup": {"failoverTarget": "NullRoute"},
        "shadows": [{"target": "Pool|c", "index_range": [1, 2], "key_fraction_range": [0, 1]}],
    });
    assert_eq!(
        outline_of(route),
        "RateLimit(Pool(SlowWarmUp(OutstandingLimit(h:4) Null) \
         Shadow(SlowWarmUp(OutstandingLimit(h:5) Null) h:6)))"
    );
}

/// The function's name, and the slot of each of some keys.
fn placement(pool: Value, hash: Value) -> (&'static str, Vec<usize>) {
    let route = json!({"type": "PoolRoute", "pool": "a", "hash": hash});
    let plan = plan(&with_pools(json!({"a": pool}), route));
    let Node::Hash(node::Hash { hasher, .. }) = &plan[top(&plan)] else {
        panic!("not a hash");
    };
    let slots = (0..200).map(|i| hasher.pick(format!("key:{i}").as_bytes()));
    (hasher.name(), slots.collect())
}

#[test]
fn a_pools_weights_choose_the_hash_unless_the_route_does() {
    let pool = json!({"servers": ["h:1", "h:2"], "weights": [0, 1]});
    assert_eq!(placement(pool.clone(), json!({})), ("WeightedCh3", vec![1; 200]));
    assert_eq!(placement(pool.clone(), json!({"weights": [1, 0]})).1, [0; 200]);
    assert_eq!(placement(pool, json!("Crc32")).0, "Crc32");
}

#[test]
fn tags_let_a_server_keep_its_keys_at_a_new_address() {
    let old = json!({"servers": ["h:11211", "h:2"]});
    for (function, first_name) in [("Ring", "h:11211"), ("Ketama", "h")] {
        let new = json!({"servers": ["new:1", "new:2"], "tags": [first_name, "h:2"]});
        assert_eq!(placement(old.clone(), json!(function)), placement(new, json!(function)));
    }
}
