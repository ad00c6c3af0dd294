//! What each kind of route does.

use std::collections::HashSet;
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::json;

use crate::support::{Rig, keys, wait_until};

fn rig(servers: usize, route: serde_json::Value) -> Rig {
    Rig::start(servers, &route.to_string(), &[])
}

#[track_caller]
fn eventually(rig: &Rig, key: &str, expected: &[&str]) {
    wait_until(&format!("{key} is {expected:?}"), || rig.values(key) == expected);
}

#[test]
fn the_longest_prefix_wins_and_a_key_with_no_route_is_an_error() {
    let policies = json!({"a": "PoolRoute|a", "ab": "PoolRoute|b", "abc:": "PoolRoute|c"});
    let rig = rig(3, json!({"type": "PrefixSelectorRoute", "policies": policies}));
    let mut client = rig.client();
    for (key, expected) in [("az", ["v", "-", "-"]), ("abd", ["-", "v", "-"]), ("abc:1", ["-", "-", "v"])] {
        client.set(key, "v");
        assert_eq!(rig.values(key), expected);
    }
    assert_eq!(client.ask("get az z abd"), "SERVER_ERROR no policy matches the key, and there is no wildcard");
}

#[test]
fn meta_commands_follow_their_text_policies_and_a_missing_policy_is_named() {
    let rig = rig(
        2,
        json!({"type": "OperationSelectorRoute", "operation_policies": {"get": "PoolRoute|a", "set": "PoolRoute|b"}}),
    );
    rig.servers[0].client().set("k", "a");
    let mut client = rig.client();
    assert_eq!(client.ask("ms k 1|b|mg k v|gat 0 k|touch k 9"), "HD|VA 1|a|VALUE k 0 1|a|END|TOUCHED");
    assert_eq!(rig.values("k"), ["a", "b"]);
    assert!(client.ask("md k").starts_with("SERVER_ERROR no route for delete"));
}

#[test]
fn failover_keeps_to_its_errors_and_its_limit() {
    let children = json!(["ErrorRoute|closed", "PoolRoute|a"]);
    let only_reads = rig(1, json!({"type": "FailoverRoute", "children": children, "failover_errors": {"updates": []}}));
    only_reads.servers[0].client().set("k", "v");
    assert_eq!(only_reads.client().ask("set k 0 0 1|w|get k"), "SERVER_ERROR closed|VALUE k 0 1|v|END");
    let limited =
        rig(1, json!({"type": "FailoverRoute", "children": children, "failover_limit": {"rate": 0.001, "burst": 2}}));
    assert_eq!(limited.client().count(&keys("k", 5), |key| format!("set {key} 0 0 1|v"), "STORED"), 2);
}

#[test]
fn least_failures_moves_on_from_a_child_that_failed() {
    let policy = json!({"type": "LeastFailuresPolicy", "max_tries": 2});
    let rig = rig(
        1,
        json!({"type": "FailoverRoute", "children": ["ErrorRoute|1", "ErrorRoute|2", "PoolRoute|a"], "failover_policy": policy}),
    );
    assert_eq!(rig.client().ask("set k 0 0 1|v|set k 0 0 1|v"), "SERVER_ERROR 2|STORED");
}

#[test]
fn miss_failover_reads_on_and_deletes_everywhere() {
    let rig = Rig::start(3, "MissFailoverRoute|Pool|all", &[]);
    rig.servers[2].client().set("k", "far");
    let mut client = rig.client();
    assert_eq!(client.ask("get k|set k 0 0 4|near|get k"), "VALUE k 0 3|far|END|STORED|VALUE k 0 4|near|END");
    assert_eq!(rig.values("k"), ["near", "-", "-"]);
    rig.servers[2].client().set("k", "far");
    assert_eq!((client.ask("delete k|get k"), rig.values("k")), ("DELETED|END".into(), vec!["-".to_owned(); 3]));
}

#[test]
fn each_way_of_asking_all_children_picks_its_own_reply() {
    for (mode, expected) in [("Sync", None), ("Async", None), ("Initial", None), ("Majority", Some("v"))] {
        let rig = Rig::start(3, &format!("All{mode}Route|Pool|all"), &[]);
        rig.servers[1..].iter().for_each(|server| server.client().set("k", "v"));
        assert_eq!(rig.client().get("k").as_deref(), expected, "{mode}");
    }
    let rig = Rig::start(2, "AllFastestRoute|Pool|all", &[]);
    rig.servers[0].freeze();
    assert_eq!(rig.client().ask("set k 0 0 1|v|get k"), "STORED|VALUE k 0 1|v|END");
}

#[test]
fn random_spreads_requests_and_latest_and_host_id_stay_with_one_child() {
    for (route, expected) in [("RandomRoute", 3), ("LatestRoute", 1), ("HostIdRoute", 1), ("LoadBalancerRoute", 3)] {
        let rig = rig(3, json!({"type": route, "children": "Pool|all"}));
        rig.client().set_all(&keys("k", 200), "v");
        assert_eq!(rig.servers.iter().filter(|server| server.stat("cmd_set") > 0).count(), expected, "{route}");
    }
}

#[test]
fn a_load_balancer_may_try_another_child_and_owes_the_first() {
    let (rig, keys) =
        (rig(3, json!({"type": "LoadBalancerRoute", "children": "Pool|all", "failover_count": 2})), keys("k", 60));
    let mut client = rig.client();
    client.set_all(&keys, "old");
    rig.cut(0);
    client.set_all(&keys, "new");
    assert_eq!(client.holding(&keys, "new"), 60);
    rig.restore(0);
    assert_eq!(client.holding(&keys, "old"), 0);
}

#[test]
fn l1_is_filled_from_l2_and_remembers_a_miss() {
    let route = json!({"type": "L1L2CacheRoute", "l1": "PoolRoute|a", "l2": "PoolRoute|b", "upgradingL1Exptime": 300, "ncacheUpdatePeriod": 100});
    let rig = rig(2, route);
    let (mut client, mut l2) = (rig.client(), rig.servers[1].client());
    l2.ask("set k 7 0 1|v");
    assert_eq!(client.ask("mg k s|get k|get absent"), "HD s1|VALUE k 7 1|v|END|END");
    eventually(&rig, "absent", &["ncache", "-"]);
    assert!((200..=300).contains(&rig.servers[0].client().ttl("k")));
    l2.set("absent", "late");
    assert_eq!(client.ask("get absent|mg absent v|delete k"), "END|EN|DELETED");
    assert_eq!(rig.values("k"), ["-", "-"]);
}

#[test]
fn a_second_look_in_l2_replaces_a_remembered_miss_and_never_a_write() {
    let route = json!({"type": "L1L2CacheRoute", "l1": "PoolRoute|a", "l2": "PoolRoute|b", "upgradingL1Exptime": 300, "ncacheUpdatePeriod": 1});
    let rig = rig(2, route);
    let mut client = rig.client();
    assert_eq!(client.ask("get found filled"), "END");
    eventually(&rig, "filled", &["ncache", "-"]);
    rig.servers[1].client().set("found", "late");
    rig.servers[1].freeze();
    // The set is answered only when L2 has been looked at.
    client.send("get filled\r\nset filled 0 0 3\r\nnew\r\n");
    wait_until("L1 has the write", || rig.servers[0].get("filled").as_deref() == Some("new"));
    rig.servers[1].thaw();
    assert_eq!(client.ask("get found"), "END|STORED|END");
    eventually(&rig, "found", &["late", "late"]);
    assert_eq!(client.get("filled").as_deref(), Some("new"));
}

#[test]
fn a_copy_into_a_slow_child_is_not_overtaken_by_the_same_clients_delete() {
    let slow = json!({"type": "LatencyInjectionRoute", "child": "PoolRoute|a", "before_latency_ms": 50});
    let near =
        json!({"type": "OperationSelectorRoute", "default_policy": "PoolRoute|a", "operation_policies": {"add": slow}});
    for route in [
        json!({"type": "L1L2CacheRoute", "l1": near, "l2": "PoolRoute|b", "upgradingL1Exptime": 300}),
        json!({"type": "WarmUpRoute", "cold": near, "warm": "PoolRoute|b"}),
    ] {
        let rig = rig(2, route);
        rig.servers[1].client().set("k", "old");
        assert_eq!(rig.client().ask("get k|delete k"), "VALUE k 0 3|old|END|DELETED");
        wait_until("the copy has come", || rig.servers[0].stat("cmd_set") == 1);
        assert_eq!(rig.values("k"), ["-", "-"]);
    }
}

#[test]
fn a_migration_deletes_on_both_sides_until_it_is_over() {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    for (start, written, deleted) in [
        (now + 500, ["new", "old"], ["-", "old"]),
        (now - 500, ["new", "old"], ["-", "-"]),
        (now - 2500, ["old", "new"], ["old", "-"]),
    ] {
        let rig = rig(
            2,
            json!({"type": "MigrateRoute", "from": "PoolRoute|a", "to": "PoolRoute|b", "start_time": start, "interval": 1000}),
        );
        rig.servers.iter().for_each(|server| server.client().set("k", "old"));
        rig.client().set("k", "new");
        assert_eq!(rig.values("k"), written);
        rig.client().ask("delete k");
        assert_eq!(rig.values("k"), deleted);
    }
}

#[test]
fn a_modified_key_is_echoed_as_it_was_sent_and_may_not_outgrow_memcached() {
    let rig = rig(
        1,
        json!({"type": "ModifyKeyRoute", "target": "PoolRoute|a", "ensure_key_prefix": "app:", "set_key_suffix": ":v2"}),
    );
    let mut client = rig.client();
    assert_eq!(client.ask("set k 0 0 1|v|get k app:k|mg k k"), "STORED|VALUE k 0 1|v|VALUE app:k 0 1|v|END|HD kk");
    assert!(rig.servers[0].has("app:k:v2"));
    assert!(client.ask(&format!("set {} 0 0 9|flush_all", "k".repeat(250))).starts_with("SERVER_ERROR the key"));
    assert!(rig.servers[0].has("app:k:v2"));
}

#[test]
fn a_lifetime_cap_shortens_writes_and_adds_nothing_to_a_delete() {
    let rig = rig(1, json!({"type": "ModifyExptimeRoute", "target": "PoolRoute|a", "exptime": 300, "action": "min"}));
    let mut client = rig.client();
    client.set("k", "v");
    assert!((200..=300).contains(&client.ttl("k")));
    assert_eq!(client.ask("delete k|md k"), "DELETED|NF");
}

#[test]
fn a_split_key_is_written_to_every_copy_and_deleted_from_all() {
    let rig = rig(1, json!({"type": "KeySplitRoute", "destination": "PoolRoute|a", "replicas": 3, "all_sync": true}));
    let (mut client, copies) = (rig.client(), ["k", "k::1", "k::2"]);
    assert_eq!(client.ask("set k 0 0 1|v|get k"), "STORED|VALUE k 0 1|v|END");
    copies.iter().for_each(|copy| eventually(&rig, copy, &["v"]));
    client.ask("delete k");
    copies.iter().for_each(|copy| eventually(&rig, copy, &["-"]));
}

#[test]
fn what_exceeds_a_rate_goes_to_the_fallback() {
    let rig = rig(
        2,
        json!({"type": "RateLimitRoute", "target": "PoolRoute|a", "fallback": "PoolRoute|b", "rates": {"sets_rate": 0.0001}}),
    );
    assert_eq!(rig.client().ask("set k 0 0 1|v|get k"), "STORED|END");
    assert_eq!(rig.values("k"), ["-", "v"]);
}

#[test]
fn terminal_routes_answer_without_a_server() {
    let blackhole = json!({"type": "BlackholeRoute", "default": "ErrorRoute|open", "policies": {"flags": [{"op": "equals", "value": 9}]}});
    let slow = json!({"type": "LatencyInjectionRoute", "child": {"type": "LoggingRoute"}, "before_latency_ms": 1});
    let policies =
        json!({"null": "NullRoute", "dev": "DevNullRoute", "error": "ErrorRoute|no", "hole": blackhole, "slow": slow});
    let rig = rig(1, json!({"type": "PrefixSelectorRoute", "policies": policies}));
    assert_eq!(
        rig.client()
            .ask("set null 0 0 0||ms dev 0 O1||incr error 1|get error|set hole 9 0 0||set hole 8 0 0||delete slow"),
        "NOT_STORED|NS O1|SERVER_ERROR no|END|NOT_STORED|SERVER_ERROR open|NOT_FOUND"
    );
    assert_eq!(rig.proxy.metric("dev_null_requests_total"), 1);
}

#[test]
fn a_shadow_gets_its_share_of_the_keys_and_its_own_lease_tokens() {
    let shadows = json!([{"target": "PoolRoute|b", "index_range": [0, 1], "key_fraction_range": [0, 0.5]}]);
    let (rig, keys) = (rig(2, json!({"type": "PoolRoute", "pool": "a", "shadows": shadows})), keys("k", 400));
    let mut client = rig.client();
    client.set_all(&keys, "v");
    wait_until("the shadow has been answered", || rig.proxy.outstanding() == 0);
    let shadowed = rig.held_by(1, &keys);
    assert!((150..250).contains(&shadowed.len()));

    let key = &shadowed[0];
    let token = crate::leases::token(&client.ask(&format!("delete {key} noreply|lease-get {key}")));
    wait_until("the shadow has its lease", || rig.proxy.metric("leases_granted_total") == 2);
    client.ask(&format!("lease-set {key} {token} 0 0 3|new"));
    eventually(&rig, key, &["new", "new"]);
}

#[test]
fn a_cold_server_is_spared_most_reads() {
    let settings =
        json!({"enable_threshold": 0.5, "disable_threshold": 0.9, "start": 1e-9, "step": 1e-9, "min_requests": 2});
    let rig = rig(
        2,
        json!({"type": "PoolRoute", "pool": "a", "slow_warmup": {"failoverTarget": "PoolRoute|b", "settings": settings}}),
    );
    rig.servers[1].client().set("k", "v");
    let mut client = rig.client();
    assert_eq!([(); 3].map(|()| client.get("k").is_some()), [false, false, true]);
}

#[test]
fn max_outstanding_lets_requests_through_a_few_at_a_time() {
    let rig = rig(1, json!({"type": "PoolRoute", "pool": "a", "max_outstanding": 2}));
    rig.client().set_all(&keys("k", 100), "v");
    assert!(rig.proxy.metric("server_batch_size_count") >= 50);
}

#[test]
fn a_write_in_line_under_max_outstanding_is_not_overtaken_after_a_reload() {
    let limited = |most: u32| json!({"type": "PoolRoute", "pool": "a", "max_outstanding": most});
    let rig = rig(1, limited(1));
    let mut client = rig.client();
    rig.servers[0].freeze();
    client.send("touch other 0\r\nset k 0 0 1\r\nv\r\n");
    wait_until("the first is sent", || rig.proxy.outstanding() == 1);
    rig.proxy.reload(&rig.routes(&limited(2).to_string()));
    client.send("delete k\r\ntouch last 0\r\n");
    wait_until("the last is sent", || rig.proxy.outstanding() > 1);
    rig.servers[0].thaw();
    assert_eq!([(); 3].map(|()| client.line()), ["NOT_FOUND", "STORED", "DELETED"]);
}

#[test]
fn a_big_value_is_split_and_joined_and_a_lost_chunk_is_a_miss() {
    let rig = Rig::start(1, "PoolRoute|a", &["--big-value-split-threshold=500000", "--big-value-hide-reply-flag"]);
    let (mut client, value) = (rig.client(), "0123456789".repeat(300_000));
    assert!(client.ask(&format!("set k 5 0 3000000|{value}|get k")) == format!("STORED|VALUE k 5 3000000|{value}|END"));
    assert!(
        client.ask(&format!("ms m 3000000 F5|{value}|mg m s f|mg m v"))
            == format!("HD|HD s3000000 f5|VA 3000000|{value}")
    );
    let index = rig.servers[0].get("k").unwrap();
    assert_eq!(rig.servers[0].client().ask(&format!("delete k:3:{}", index.strip_prefix("1-6-").unwrap())), "DELETED");
    assert_eq!(client.get("k"), None);
    assert!(crate::leases::token(&client.ask("lease-get k")) > 1);
}

#[test]
fn a_hash_stop_keeps_keys_together() {
    let (rig, keys) = (Rig::start(4, "PoolRoute|all", &[]), keys("user:1|#|", 30));
    rig.client().set_all(&keys, "v");
    assert_eq!(rig.servers.iter().map(|server| server.stat("curr_items")).collect::<HashSet<_>>(), [0, 30].into());
}

#[test]
fn a_routing_prefix_picks_a_cluster_or_its_regions_fallback() {
    let routes = |servers: &[&str]| {
        let pools =
            json!({"a": {"servers": [servers[0]]}, "b": {"servers": [servers[1]], "keep_routing_prefix": true}});
        json!({"pools": pools, "routes": {"/us/a/": "PoolRoute|a", "/eu/fallback/": "PoolRoute|b"}}).to_string()
    };
    let rig = Rig::with(2, &["-R", "us/a"], routes);
    let mut client = rig.client();
    assert_eq!(
        client.ask("set /us/a/k 0 0 1|a|set /eu/x/k 0 0 1|b|get k /eu/x/k"),
        "STORED|STORED|VALUE k 0 1|a|VALUE /eu/x/k 0 1|b|END"
    );
    assert!(rig.servers[1].has("/eu/x/k"));
    assert!(client.ask("get /us/x/k").starts_with("SERVER_ERROR no route"));
    let lenient = rig.second_proxy(&["-R", "us/a", "--send-invalid-route-to-default", "--allow-only-gets"]);
    assert_eq!(lenient.client().ask("delete k|get /us/x/k"), "NOT_FOUND|VALUE /us/x/k 0 1|a|END");
}
