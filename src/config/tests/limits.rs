use super::*;

/// Handles `h0` to `h{levels}`, each made from the one before.
fn tower(levels: usize, level: fn(&str) -> Value) -> Value {
    let mut handles = json!({"h0": "NullRoute"});
    for i in 1..=levels {
        handles[format!("h{i}")] = level(&format!("h{}", i - 1));
    }
    json!({"named_handles": handles, "route": format!("RandomRoute|h{levels}")})
}

#[test]
fn names_cannot_build_an_unbounded_tree() {
    let deep = tower(500, |below| json!({"type": "LoggingRoute", "target": below}));
    let long = tower(40, |below| json!([below, below]));
    let wide = tower(30, |below| json!({"type": "AllSyncRoute", "children": [below, below]}));
    for (file, limit) in [(deep, "nest more than 100"), (long, "entries"), (wide, "times")] {
        let errors = errors(&file);
        assert!(errors.len() == 1 && errors[0].contains(limit), "{errors:?}");
    }
}

#[test]
fn a_chain_of_earlier_handles_counts_as_nesting() {
    let link = |i: i32| json!({"type": "LoggingRoute", "name": format!("h{i}"), "target": format!("h{}", i - 1)});
    let first = json!({"type": "NullRoute", "name": "h0"});
    let handles: Vec<_> = [first].into_iter().chain((1..200).map(link)).collect();
    let errors = errors(&json!({"named_handles": handles, "route": "h199"}));
    assert_eq!(errors, ["named_handles[100]: routes nest more than 100 deep"]);
}

#[test]
fn deep_or_huge_text_is_refused() {
    let nested = |depth| format!("{}{}", r#"{"a":"#.repeat(depth) + "1", "}".repeat(depth));
    for (text, limit) in
        [(nested(252), "nest more than 250"), (nested(100_000), "nesting depth"), (" ".repeat(17 << 20), "16 MiB")]
    {
        let problems = load(&Source::Text(text), None, &Settings::default()).unwrap_err();
        assert!(problems.to_string().contains(limit), "{problems}");
    }
}

#[test]
fn ten_thousand_servers_are_within_the_limits() {
    let servers: Vec<_> = (1..=10_000).map(|port| format!("h:{port}")).collect();
    let plan = plan(&json!({"pools": {"a": {"servers": servers}}, "route": "PoolRoute|a"}));
    assert_eq!((plan.servers.len(), plan.nodes.len()), (10_000, 10_002));
}
