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
    for (route, name) in [
        (json!({"type": "SRRoute"}), "SRRoute"),
        (json!({"type": "PoolRoute", "pool": "a", "bucketize": true}), "bucketize"),
        (on_pool("protocol", json!("thrift")), "thrift"),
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

#[test]
fn a_syntax_error_names_what_an_editor_or_a_template_left() {
    for (written, cause) in [
        ("{“route”: 1}", "typographic quote (U+201C)"),
        ("{\"route\":\u{200b}1}", "invisible character (U+200B)"),
        ("{\"route\"：1}", "full-width character"),
        ("```json\n{}\n```", "Markdown fence"),
        ("{\n<<<<<<< ours\n}", "merge conflict"),
        ("{\"a\": {{ ttl }}}", "{{ starts a placeholder"),
        ("{\"a\": ${TTL}}", "${ starts a placeholder"),
        ("{\"a\": $TTL}", "$TTL is a placeholder"),
        ("{\"a\": True}", "write true in lower case"),
        ("{\"a\": None}", "a value that was not set"),
        ("{\"a\": NullRoute}", "NullRoute is not in double quotes"),
        ("{route: 1}", "route is not in double quotes"),
        ("# routes\n{}", "a comment starts with //"),
        ("{\"a\": 1;}", "';' cannot stand here"),
        ("{'a': 1}", "single-quoted"),
    ] {
        let problems = load(&Source::Text(written.into()), None, &Settings::default()).unwrap_err();
        assert!(problems.to_string().contains(cause), "{written}: {problems}");
    }
}

#[test]
fn numbers_and_booleans_are_read_as_a_template_writes_them() {
    let gutter =
        |ttl: Value| file(json!({"type": "GutterRoute", "child": "PoolRoute|a", "gutter": "PoolRoute|b", "ttl": ttl}));
    for ttl in [json!("17"), json!(17.0), json!("17.0"), json!(" 17")] {
        let plan = plan(&gutter(ttl));
        assert!(matches!(&plan[top(&plan)], Node::Failover(gutter) if gutter.cap == Some(17)));
    }
    for ttl in [json!(17.5), json!("17 s"), json!(""), json!("true"), json!(1e30)] {
        assert!(errors(&gutter(ttl))[0].starts_with("route.ttl: expected an integer"));
    }
    let plan = plan(&file(json!({"type": "LeaseRoute", "child": "PoolRoute|a", "transparent": "True"})));
    assert!(matches!(&plan[top(&plan)], Node::Lease(lease) if lease.transparent));
}

#[test]
fn caret_is_a_warning_and_a_pool_from_dns_has_no_gap() {
    let of = |pool: Value| plan(&json!({"pools": {"p": pool}, "route": "PoolRoute|p"}));
    for pool in [json!({"servers": ["h:1"], "protocol": "Caret"}), json!({"servers": ["[h]:1:caret"]})] {
        let plan = of(pool);
        assert!(matches!(&messages(&plan.warnings)[..], [only] if only.contains("the text protocol")));
        assert_eq!(plan.servers[0].address.to_string(), "h:1");
    }
    assert_eq!(of(json!({"servers": ["dns:cache:1"]})).gaps, []);
}

#[test]
fn listeners_need_a_route_each_and_addresses_of_their_own() {
    let listeners = |second: Value| {
        let mut both = errors(&json!({"listeners": {"a": {"listen": "h:1", "route": "NullRoute"}, "b": second}}));
        both.swap_remove(0)
    };
    assert_eq!(listeners(json!({"listen": "h:2"})), r#"listeners.b: needs "route" or "routes""#);
    assert!(listeners(json!({"listen": ["h:2", "h:1"], "route": "NullRoute"})).contains("h:1 has another listener"));
    assert!(listeners(json!({"listen": "unix:/s", "socket_mode": 660, "route": "NullRoute"})).contains("in quotes"));
}
