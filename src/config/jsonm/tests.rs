use serde_json::{Value, json};

use crate::config::{Settings, Source, load};

fn expand(macros: Value, out: Value) -> Result<Value, String> {
    let file = json!({"macros": macros, "route": "NullRoute", "out": out});
    let mut settings = Settings { route_prefix: "/eu/c1/".parse().unwrap(), host_id: 77, ..Settings::default() };
    let params = [("tier", "web"), ("hostid", "forged")];
    settings.config_params = params.map(|(k, v)| (k.into(), v.into())).into();
    match load(&Source::Text(file.to_string()), None, &settings) {
        Ok(plan) => Ok(plan.preprocessed["out"].clone()),
        Err(problems) => Err(problems.to_string()),
    }
}

/// Each case is a pair of an expression and its value.
#[track_caller]
fn assert_expands(macros: Value, cases: Value) {
    for case in cases.as_array().unwrap() {
        let (written, expected) = (&case[0], &case[1]);
        let result = expand(macros.clone(), written.clone());
        assert_eq!(result.as_ref(), Ok(expected), "{written}");
    }
}

/// Each case is a pair of an expression and a part of its error.
#[track_caller]
fn assert_fails(macros: Value, cases: Value) {
    for case in cases.as_array().unwrap() {
        let error = expand(macros.clone(), case[0].clone()).unwrap_err();
        assert!(error.contains(case[1].as_str().unwrap()), "{error}");
    }
}

#[test]
fn names_are_found_in_the_innermost_scope_first() {
    let macros = json!({
        "tier": {"type": "constDef", "result": "from the file"},
        "unused": {"type": "constDef", "result": "@fail(never)"},
    });
    let cases = json!([
        ["%default-region%-%default-cluster%", "eu-c1"],
        ["%hostid%", 77],
        ["%tier%", "from the file"],
        [{"vars": {"a": "%tier%!", "tier": "x"}, "%a%": {"vars": {"tier": 2}, "v": "%tier%"}}, {"x!": {"v": 2}}],
    ]);
    assert_expands(macros, cases);
}

#[test]
fn a_macro_sees_its_parameters_and_not_its_callers_variables() {
    let macros = json!([[{"m": {
        "type": "macroDef",
        "params": ["a", {"name": "b", "default": "%raw%"}, {"name": "c", "optional": true}],
        "result": ["%a%", "%b%", "@defined(c)"],
    }}]]);
    let cases = json!([
        ["@m( x , @int(2), )", ["x", 2, true]],
        ["@m(f(1, 2))", ["f(1, 2)", "%raw%", false]],
        [r"@m(\ \,\) , \@\%)", [" ,)", "@%", false]],
        [{"type": "m", "a": [1], "vars": {"c": 1}}, [[1], "%raw%", false]],
    ]);
    assert_expands(macros, cases);
}

#[test]
fn arithmetic_and_logic_follow_c() {
    let cases = json!([
        [{"type": "div", "A": -7, "B": 2}, -3],
        [{"type": "mod", "A": -7, "B": 2}, -1],
        [{"type": "div", "A": i64::MIN, "B": -1}, i64::MIN],
        [{"type": "bitwiseRightShift", "A": -1, "B": 60}, 15],
        ["@less(10, 9)", true],
        ["@equals(1, @int(1))", false],
        ["@equals(@double(1), @int(1))", true],
        ["@str(@double(2.50))", "2.5"],
        ["@or(@bool(yes), @fail(never))", true],
        ["@if(@isInt(1), @fail(never), no)", "no"],
    ]);
    assert_expands(json!({}), cases);
}

#[test]
fn collections_are_cut_and_joined() {
    let macros = json!({"o": {"type": "constDef", "result": {"a": 1, "b": 2, "c": 3}}});
    let cases = json!([
        ["@slice(%o%, aa, c)", {"b": 2, "c": 3}],
        ["@slice(%o%, c, a)", {}],
        ["@slice(hello, @int(-3), @int(1))", "he"],
        ["@slice(@values(%o%), @int(2), @int(99))", [3]],
        ["@select(@keys(%o%), @int(-1))", "c"],
        ["@select(%o%, z, none)", "none"],
        ["@sort(@split(b--a, -))", ["", "a", "b"]],
        ["@range(@int(2), @int(1))", []],
        [{"type": "merge", "params": ["%o%", "@set(%o%, a, x)"]}, {"a": "x", "b": 2, "c": 3}],
    ]);
    assert_expands(macros, cases);
}

#[test]
fn loops_map_filter_and_fold() {
    let cases = json!([
        [
            {"type": "transform", "dictionary": {"a": ["x", "y"], "b": []},
             "keyTransform": "%item%", "itemTransform": "%key%"},
            {"x": "a", "y": "a"},
        ],
        [
            {"type": "foreach", "from": [5, 1, 6, 7], "item": "n", "top": 2,
             "where": "@less(@int(2), %n%)", "use": ["%key%"]},
            [0, 2],
        ],
        [{"type": "foreach", "from": {}, "noMatchResult": 0}, 0],
        [
            {"type": "process", "dictionary": ["a", "b"], "initialValue": "",
             "transform": "%item%%value%"},
            "ba",
        ],
    ]);
    assert_expands(json!({}), cases);
}

#[test]
fn hashes_are_mcrouters() {
    let weights = json!({"east": 1, "west": 2.5, "north": 0, "south": 4});
    let cases = json!([
        ["@hash(f)", 3673236601006343996_i64],
        ["@hash(@int(3))", 1396078460937419741_i64],
        ["@weightedHash(%w%, sess.2806)", "south"],
        ["@weightedHash(%w%, token.966)", "south"],
    ]);
    assert_expands(json!({"w": {"type": "constDef", "result": weights}}), cases);
}

#[test]
fn a_seeded_shuffle_is_that_of_libstdcxx() {
    let shuffled = |n: u32, seed: u32| {
        let all = format!("@shuffle(@range(@int(1), @int({n})), @int({seed}))");
        format!("@slice({all}, @int(0), @int(7))")
    };
    let long = [27243, 11919, 33847, 9456, 893, 27419, 41932, 12686];
    let cases = json!([
        [shuffled(8, 42), [2, 8, 4, 7, 3, 5, 1, 6]],
        [shuffled(7, 0), [4, 5, 2, 6, 7, 3, 1]],
        [shuffled(50_000, 5), long],
    ]);
    assert_expands(json!({}), cases);
}

#[test]
fn a_mistake_is_explained() {
    let cases = json!([
        ["%teir%", r#"no variable or constant named "teir"; did you mean "tier"?"#],
        ["@improt(a)", r#"did you mean "import"?"#],
        ["50%", "has no partner"],
        ["id-%hostid%", "use @str"],
        ["@add(1, 2)", "write @int(1)"],
        ["@mod(@int(1), @int(0))", "division by zero"],
        ["@size(a, b)", "too many arguments for size(dictionary)"],
        ["@size((a)", "parentheses"],
        ["@equals(a, @equals(b, c) )", "not even a space"],
        ["@foreach(a)", "no short form"],
        [{"%hostid%": 1}, "expected a string, found 77"],
        [{"vars": {"a": "%b%", "b": "%a%"}, "v": "%a%"}, "defined by itself"],
    ]);
    assert_fails(json!({}), cases);
}

#[test]
fn an_error_in_a_macro_names_both_the_macro_and_its_caller() {
    let file = r#"{
  "macros": {"m": {"type": "macroDef", "result": {"a": "%nope%"}}},
  "route": {"children": ["@m", "@fail(second)"]}
}"#;
    let problems = load(&Source::Text(file.into()), None, &Settings::default()).unwrap_err();
    assert_eq!(
        problems.to_string(),
        "<config>:2:56: route.children[0]: no variable or constant named \"nope\"\n\
         <config>:3:32: route.children[1]: @fail: second"
    );
}

#[test]
fn runaway_macros_are_stopped() {
    let macros = json!({
        "forever": {"type": "macroDef", "result": {"type": "foreach", "from": [1], "use": "@forever"}},
        "wide": {"type": "macroDef", "params": ["n"], "result": {
            "type": "if", "condition": "@equals(%n%, @int(0))", "is_true": 1,
            "is_false": "@add(@wide(@sub(%n%, @int(1))), @wide(@sub(%n%, @int(1))))",
        }},
    });
    let fold = |body: Value| {
        let steps = "@range(@int(1), @int(1000))";
        json!({"type": "process", "dictionary": steps, "initialValue": "x", "transform": body})
    };
    let cases = json!([
        ["@forever", "nest more than 250 deep"],
        ["@import(absent, @forever)", "nest more than 250 deep"],
        [fold(json!(["%value%"])), "nest more than 250 deep"],
        [fold(json!(["%value%", "%value%"])), "more than 64 MiB"],
        [fold(json!("%value%%value%")), "steps"],
        ["@wide(@int(50))", "steps"],
        [{"type": "range", "from": i64::MIN, "to": i64::MAX}, "more than 64 MiB"],
    ]);
    assert_fails(macros, cases);
}
