use super::*;

fn warnings(route: Value) -> Vec<String> {
    messages(&plan(&file(route)).warnings)
}

#[test]
fn every_error_is_told_with_its_place_in_file_order() {
    let text = r#"{
  "route": {"type": "FailoverRoute", "failover_errors": ["timout"],
            "children": ["PoolRoute|main", "PoolRoute|mian", "main"]},
  "pools": {"main": {"servers": ["h:1", "h"]}}
}"#;
    let problems = load(&Source::Text(text.into()), None, &Settings::default()).unwrap_err();
    let expected = [
        r#"<config>:2:58: route.failover_errors[0]: no error named "timout"; did you mean "timeout"?"#,
        r#"<config>:3:44: route.children[1]: no pool named "mian"; did you mean "main"?"#,
        r#"<config>:3:62: route.children[2]: no route type or earlier handle named "main"; did you mean "PoolRoute|main"?"#,
        r#"<config>:4:41: pools.main.servers[1]: cannot use the address "h": it has no port; write host:port"#,
    ];
    assert_eq!(problems.to_string(), expected.join("\n"));
}

#[test]
fn a_route_that_cannot_work_is_an_error() {
    let hashed = |hash: Value| json!({"type": "PoolRoute", "pool": "b", "hash": hash});
    let own_slot = json!({"name": "x", "servers": [{"type": "PoolRoute", "pool": "x"}]});
    for (route, why) in [
        (json!("Pool|a"), r#"found 3; did you mean "PoolRoute|a"?"#),
        (json!("WarmUpRoute|a"), "needs an object"),
        (json!({"type": "PoolRoute", "pool": own_slot}), "contains itself"),
        (json!({"type": "GutterRoute", "child": "Pool|c"}), r#""gutter" is missing"#),
        (json!({"type": "ModifyKeyRoute", "target": "Pool|c", "set_key_suffix": "\r\n"}), "control"),
        (hashed(json!({"hash_func": "WeightedCh3", "weights": [1, 2]})), "from 0 to 1"),
        (hashed(json!({"hash_func": "Rendezvous", "tags": ["x"]})), "each of the 2 children"),
        (hashed(json!({"hash_func": "Ring", "tags": ["x", "x"]})), "on the ring twice"),
    ] {
        let errors = errors(&file(route));
        assert!(errors.len() == 1 && errors[0].contains(why), "{errors:?}");
    }
}

#[test]
fn a_handle_cannot_contain_itself() {
    let file = json!({"named_handles": {"x": "LoggingRoute|y", "y": ["x"]}, "route": "x"});
    assert_eq!(errors(&file), [r#"named_handles.y[0]: the route "x" contains itself"#]);
}

#[test]
fn what_is_not_built_is_refused_by_name_even_in_a_shadow() {
    let on_pool = |field: &str, value: Value| json!({"type": "PoolRoute", "pool": {"name": "x", "servers": ["h:1"], field: value}});
    let policy = json!({"type": "RendezvousPolicy"});
    for (route, name) in [
        (json!({"type": "StagingRoute"}), "StagingRoute"),
        (json!({"type": "PoolRoute", "pool": "a", "shard_splits": {}}), "shard_splits"),
        (json!({"type": "PoolRoute", "pool": "a", "hash": "WeightedCh3Rv"}), "WeightedCh3Rv"),
        (json!({"type": "FailoverRoute", "children": "Pool|a", "failover_policy": policy}), "RendezvousPolicy"),
        (on_pool("security_mech", json!("tls_to_plain")), "tls_to_plain"),
    ] {
        let shadowed = json!({"type": "PoolRoute", "pool": "b", "shadows": [{"target": route}]});
        let errors = errors(&file(shadowed));
        let refused = errors[0].contains(name) && errors[0].contains("not supported");
        assert!(errors.len() == 1 && refused, "{errors:?}");
    }
}

#[test]
fn a_bad_shadow_is_skipped_unless_the_load_is_strict() {
    let shadow = json!({"target": "PoolRoute|a", "keys_to_shadow": ["k"], "requests_fraction": 1});
    let file = file(json!({"type": "PoolRoute", "pool": "b", "shadows": [shadow]}));
    let plan = plan(&file);
    assert_eq!(outline(&plan, top(&plan)), "Pool(h:4 h:5)");
    assert_eq!((plan.pools.len(), plan.servers.len()), (1, 2));
    assert!(plan.warnings[0].message.ends_with("(this shadow is skipped)"));
    let strict = Settings { strict: true, ..Settings::default() };
    assert!(load_with(&file, &strict).is_err());
}

#[test]
fn a_route_that_broke_in_a_shadow_is_still_an_error_elsewhere() {
    let broken = "LoggingRoute|PoolRoute|zzz";
    let shadowed = json!({"type": "PoolRoute", "pool": "b", "shadows": [{"target": broken}]});
    let errors = errors(&file(json!({"type": "RandomRoute", "children": [shadowed, broken]})));
    assert_eq!(errors, [r#"route.children[1]: no pool named "zzz""#]);
}

#[test]
fn a_mistake_that_one_child_hides_is_a_warning() {
    let warnings = warnings(json!({"type": "PoolRoute", "pool": "c", "hash": "ch3"}));
    assert!(warnings[0].ends_with(r#""Ch3"? (ignored until the route has two children)"#));
}

#[test]
fn an_unknown_field_gets_the_nearest_name_or_its_right_place() {
    let pool = json!({"name": "x", "servers": ["h:1"], "hash": "Crc32", "server_timout": 5});
    assert_eq!(
        warnings(json!({"type": "PoolRoute", "pool": pool, "salt": "s"})),
        [
            r#"route.pool.hash: "hash" is ignored: it belongs on the PoolRoute that uses this pool"#,
            r#"route.pool.server_timout: unknown field "server_timout"; did you mean "server_timeout"?"#,
            r#"route.salt: "salt" is ignored: it belongs inside "hash""#,
        ]
    );
}

fn by_operation(policies: Value) -> Value {
    json!({"type": "OperationSelectorRoute", "operation_policies": policies})
}

#[test]
fn commands_with_no_route_are_listed() {
    let c = "Pool|c";
    let warnings = warnings(by_operation(json!({"get": c, "set": c, "add": c, "delete": c})));
    let missing = "will fail: replace, append, prepend, cas, lease-set, incr, decr;";
    assert!(warnings.len() == 1 && warnings[0].contains(missing), "{warnings:?}");
}

#[test]
fn replicas_are_judged_by_the_commands_that_they_answer() {
    let mut route = by_operation(json!({
        "add": "AllSyncRoute|Pool|a",
        "cas": {"type": "AllInitialRoute", "children": ["Pool|c", "AllAsyncRoute|Pool|a"]},
        "delete": "AllAsyncRoute|Pool|a",
        "replace": "AllSyncRoute|Pool|b",
        "set": "AllAsyncRoute|Pool|b",
    }));
    route["default_policy"] = json!("Pool|c");
    let warnings = warnings(route);
    assert_eq!(warnings.len(), 2, "{warnings:?}");
    assert!(warnings[0].contains("add to 3 replicas, which can disagree; locks and CAS need one"));
    assert!(warnings[1].contains("will see NOT_STORED for every set;"));
}
