use super::*;
use crate::config::node::{Failover, FailoverPolicy};
use crate::protocol::Op;

#[test]
fn lists_flatten_and_trivial_routes_collapse() {
    for (route, expected) in [
        (json!("AllSyncRoute|Pool|b"), "AllSync(h:4 h:5)"),
        (json!("FailoverRoute|PoolRoute|c"), "h:6"),
        (json!("AllAsyncRoute|Pool|c"), "AllAsync(h:6)"),
        (json!("MissFailoverRoute|"), "Null"),
        (json!("HashRoute|"), "Error"),
        (json!("LoggingRoute"), "Logging(Null)"),
        (
            json!({"type": "HashRoute", "children": [["Pool|b", ""], {"type": "Pool", "name": "c"}]}),
            "Hash(h:4 h:5 h:6)",
        ),
    ] {
        assert_eq!(outline_of(route), expected);
    }
}

#[test]
fn names_and_equal_strings_share_a_node() {
    let redefined = json!({"type": "ErrorRoute", "name": "late"});
    let children = json!([redefined, "early", "PoolRoute|a", {"type": "PoolRoute", "pool": "a"}]);
    let mut file = file(json!({"type": "RandomRoute", "children": children}));
    file["named_handles"] = json!({"early": "late", "late": "PoolRoute|a"});
    let plan = plan(&file);
    let children = plan[top(&plan)].children();
    assert_eq!(children[..3], [children[0]; 3]);
    assert_ne!(children[3], children[0]);
    for (index, node) in plan.nodes.iter().enumerate() {
        assert!(node.children().iter().all(|child| child.0 < index));
    }
}

#[test]
fn the_default_prefix_comes_first_and_a_later_alias_wins() {
    let selector = json!({"type": "PrefixSelectorRoute", "policies": {"k": "ErrorRoute"}});
    let plan = plan(&json!({"routes": [
        {"aliases": ["eu/a", "/././"], "route": "NullRoute"},
        {"aliases": ["/eu/a/"], "route": selector},
    ]}));
    let Node::Root(root) = &plan[plan.root] else {
        panic!("not the root");
    };
    let aliases = root.aliases.iter().map(|(a, id)| format!("{a} {}", outline(&plan, *id)));
    assert_eq!(aliases.collect::<Vec<_>>(), ["/././ Null", "/eu/a/ PrefixSelector(Error)"]);
}

#[test]
fn the_big_value_flag_wraps_the_root_unless_the_file_objects() {
    let settings = Settings { big_value_threshold: 1000, ..Settings::default() };
    for (enabled, expected) in [(true, "BigValue(Root(Null))"), (false, "Root(Null)")] {
        let options = json!({"enable_global_big_value_route": enabled});
        let plan = load_with(&json!({"route": "NullRoute", "routing_options": options}), &settings);
        let plan = plan.unwrap();
        assert_eq!(outline(&plan, plan.root), expected);
    }
}

fn failover(route: Value) -> Failover {
    let plan = plan(&file(route));
    match &plan[top(&plan)] {
        Node::Failover(failover) => failover.clone(),
        other => panic!("{other:?}"),
    }
}

#[test]
fn each_kind_of_failover_has_its_lifetime_cap() {
    let with_exptime = |exptime: i32| {
        let kind = "FailoverWithExptimeRoute";
        json!({"type": kind, "normal": "Pool|c", "failover": "Pool|b", "failover_exptime": exptime})
    };
    let gutter = json!({"type": "GutterRoute", "child": "PoolRoute|a", "gutter": "Pool|c"});
    let routes = [json!("FailoverRoute|Pool|a"), gutter, with_exptime(5), with_exptime(-1)];
    assert_eq!(routes.map(|route| failover(route).cap), [None, Some(10), Some(5), None]);
}

#[test]
fn failover_settings_are_clamped_and_default_by_class() {
    let node = failover(json!({
        "type": "FailoverRoute", "children": "Pool|a",
        "failover_errors": {"updates": ["tko"]},
        "failover_limit": {"rate": 7, "burst": 0},
        "failover_policy": {"type": "LeastFailuresPolicy", "max_tries": 9},
    }));
    assert_eq!(node.errors.updates, [ErrorKind::Tko].into_iter().collect());
    assert!(node.errors.gets.contains(ErrorKind::DeadlineExceeded));
    assert!(!node.errors.gets.contains(ErrorKind::ClientError));
    assert_eq!(node.limit.map(|limit| (limit.rate, limit.burst)), Some((1.0, 1.0)));
    assert!(matches!(node.policy, FailoverPolicy::LeastFailures { max_tries: 3 }));
}

#[test]
fn hosts_spread_over_the_replicas() {
    let latest = json!({"type": "LatestRoute", "children": "Pool|a", "failover_count": 1});
    for route in [latest, json!("HostIdRoute|Pool|a")] {
        let pick = |host_id| {
            let settings = Settings { host_id, ..Settings::default() };
            let plan = load_with(&file(route.clone()), &settings).unwrap();
            outline(&plan, top(&plan))
        };
        let picks: std::collections::BTreeSet<_> = (0..20).map(pick).collect();
        assert_eq!(Vec::from_iter(picks), ["h:1", "h:2", "h:3"]);
    }
}

#[test]
fn reads_follow_get_and_touch_follows_set_only_without_a_default() {
    let targets = |route: &Value| {
        let plan = plan(&file(route.clone()));
        let Node::OperationSelector(selector) = &plan[top(&plan)] else {
            panic!("not a selector");
        };
        [Op::Gats, Op::Touch, Op::Add].map(|op| selector.table[op as usize].map_or("-".into(), |id| outline(&plan, id)))
    };
    let policies = json!({"get": "NullRoute", "set": "Pool|c"});
    let mut route = json!({"type": "OperationSelectorRoute", "operation_policies": policies});
    assert_eq!(targets(&route), ["Null", "h:6", "-"]);
    route["default_policy"] = json!("ErrorRoute");
    assert_eq!(targets(&route), ["Error"; 3]);
    let groups = json!({"update_like": "Pool|c"});
    let route = json!({"type": "RoutingGroupRoute", "routing_group_policies": groups});
    assert_eq!(targets(&route), ["-", "h:6", "h:6"]);
}

#[test]
fn every_other_route_type_loads_with_its_documented_fields() {
    let (c, none) = ("Pool|c", "NullRoute");
    let is_one = json!([{"op": "equals", "value": 1}]);
    let routes = json!([
        {"type": "BigValueRoute", "target": c, "split_threshold": 9, "batch_size": 0},
        {"type": "BlackholeRoute", "default": c, "policies": {"flags": is_one}},
        {"type": "ErrorRoute", "result": "mc_res_busy", "response": "x", "enable_logging": false},
        {"type": "KeySplitRoute", "destination": c, "replicas": 3, "all_sync": true},
        {"type": "L1L2CacheRoute", "l1": c, "l2": none, "upgradingL1Exptime": 5},
        {"type": "LatencyInjectionRoute", "child": c, "total_latency_percentile_ms": [[50, 1]]},
        {"type": "LeaseRoute", "child": c, "lease_ttl": 5, "wait_ms": 0},
        {"type": "LoadBalancerRoute", "children": [c, none], "failover_count": 2},
        {"type": "MigrateRoute", "from": c, "to": none, "start_time": 1},
        {"type": "ModifyExptimeRoute", "target": c, "exptime": 0},
        {"type": "ModifyKeyRoute", "target": c, "set_routing_prefix": "a/b"},
        {"type": "RateLimitRoute", "target": c, "rates": {"sets_rate": 1}, "fallback": none},
        {"type": "RemoteMarkerRoute", "child": c, "markers": none, "marker_ttl": 9},
        {"type": "WarmUpRoute", "cold": c, "warm": none, "hold_off": 2},
    ]);
    let plan = plan(&file(json!({"type": "RandomRoute", "children": routes})));
    assert_eq!(plan.warnings, []);
    assert_eq!(
        outline(&plan, top(&plan)),
        "Random(BigValue(h:6) Blackhole(h:6 Null) Error KeySplit(h:6) L1L2Cache(h:6 Null) \
         LatencyInjection(h:6) Lease(h:6) LoadBalancer(h:6 Null) Migrate(h:6 Null) \
         ModifyExptime(h:6) ModifyKey(h:6) RateLimit(h:6 Null) RemoteMarker(h:6 Null) \
         WarmUp(h:6 Null))"
    );
}
