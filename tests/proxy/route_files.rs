//! The files in `routes/`, the examples in the docs, `check` and `explain`.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;

use crate::support::{Authority, Proxy, Rig, keys, memrouter, wait_until};

fn files_in(folder: &str) -> Vec<PathBuf> {
    let files = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap();
    files.map(|file| file.unwrap().path()).collect()
}

/// Runs a subcommand with each text written to a file, whose path stands in for `0`, `1`, ...
fn with_files(arguments: &[&str], texts: &[&[u8]]) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    let path = |number: usize| format!("{}/{number}.json", folder.path().display());
    texts.iter().enumerate().for_each(|(number, text)| fs::write(path(number), text).unwrap());
    let arguments: Vec<String> = arguments.iter().map(|word| word.parse().map_or(word.to_string(), path)).collect();
    let (status, output) = memrouter(&arguments.iter().map(String::as_str).collect::<Vec<_>>());
    (status, output.replace(&format!("{}/", folder.path().display()), ""))
}

fn check(text: &str) -> (i32, String) {
    with_files(&["check", "0"], &[text.as_bytes()])
}

fn pool_file(servers: impl Iterator<Item = usize>, route: serde_json::Value) -> String {
    let servers: Vec<String> = servers.map(|port| format!("127.0.0.1:{port}")).collect();
    json!({"pools": {"main": {"servers": servers}}, "route": route}).to_string()
}

#[test]
fn every_ready_route_file_stores_reads_and_deletes() {
    let files = files_in("routes");
    assert!(files.len() >= 8);
    for file in files {
        let (rig, keys) = (Rig::from_file(file.file_name().unwrap().to_str().unwrap(), &[]), keys("k", 30));
        let mut client = rig.client();
        client.set_all(&keys, "v");
        assert_eq!(client.holding(&keys, "v"), 30, "{file:?}");
        assert_eq!(client.count(&keys, |key| format!("delete {key}"), "DELETED"), 30, "{file:?}");
        assert_eq!(client.holding(&keys, "v"), 0, "{file:?}");
        assert!(!rig.proxy.log().contains("WARN"), "{file:?}");
    }
}

#[test]
fn the_prefix_file_keeps_special_keys_apart() {
    let rig = Rig::from_file("prefixes.json", &[]);
    rig.client().ask("set session:1 0 0 1|v|set report:1 0 0 1|v");
    assert_eq!([rig.values("session:1"), rig.values("report:1")], [["-", "-", "v", "-"], ["-", "-", "-", "v"]]);
}

#[test]
fn the_regional_file_shares_one_pool_between_clusters() {
    let rig = Rig::from_file("regional.json", &["-R", "/us/east/"]);
    let west = rig.second_proxy(&["-R", "/us/west/"]);
    rig.client().ask("set archive:1 0 0 1|v|set k 0 0 1|e");
    assert_eq!(west.client().ask("get archive:1 k|set k 0 0 1|w"), "VALUE archive:1 0 1|v|END|STORED");
    rig.client().ask("delete /us/*/k|delete /us/*/archive:1");
    wait_until("both clusters have deleted it", || rig.values("k") == ["-"; 3]);
    assert_eq!(rig.servers[2].stat("delete_hits") + rig.servers[2].stat("delete_misses"), 1);
}

#[test]
fn every_example_in_the_docs_loads() {
    let pools = r#"{"main": {"servers": ["127.0.0.1:1", "127.0.0.1:2"]}, "other": {"servers": ["127.0.0.1:3"]}}"#;
    let authority = Authority::new();
    let login = tempfile::NamedTempFile::new().unwrap();
    fs::write(&login, "user:password\n").unwrap();
    let (identity, mut examples) = (authority.issue("me"), 0);
    for page in &[files_in("docs/reference"), files_in("docs/tasks")].concat() {
        for block in
            fs::read_to_string(page).unwrap().split("```json\n").skip(1).map(|rest| rest.split("```").next().unwrap())
        {
            let file = match block {
                _ if block.starts_with("{\"type\"") => format!(r#"{{"pools": {pools}, "route": {block}}}"#),
                _ if block.contains("\"pools\"") => block
                    .replace("server-login", login.path().to_str().unwrap())
                    .replace("ca.pem", &authority.ca)
                    .replace("me.pem", &identity.cert)
                    .replace("me.key", &identity.key),
                _ => continue,
            };
            let (status, report) = check(&file);
            assert!(status == 0 && !report.contains("unknown"), "{page:?}: {block}\n{report}");
            examples += 1;
        }
    }
    assert!(examples > 20, "only {examples} examples were found");
}

#[test]
fn a_bad_file_is_refused_with_every_place_and_the_likely_fix() {
    let text = "{\"pools\": {\"main\": {\"servers\": [\"127.0.0.1:1\"]}},\n \"route\": {\"type\": \"FailoverRoute\", \"children\": [\"PoolRoute|mian\", \"NulRoute\"]}}";
    let (status, report) = check(text);
    assert_eq!(status, 1);
    assert!(
        report.contains("0.json:2:50: route.children[0]: no pool named \"mian\"; did you mean \"main\"?"),
        "{report}"
    );
    assert!(report.contains("route.children[1]") && report.contains("\"NullRoute\""), "{report}");
    let (status, log) = Proxy::new(text, &[]).failure();
    assert!(status == 1 && log.contains("routes.json:2:50"), "{log}");
}

#[test]
fn check_warns_of_the_mistakes_that_people_make() {
    let policies = json!({"get": "PoolRoute|main", "set": "AllAsyncRoute|Pool|main", "add": "AllSyncRoute|Pool|main", "delete": "PoolRoute|main"});
    let (status, report) =
        check(&pool_file(1..3, json!({"type": "OperationSelectorRoute", "operation_policies": policies})));
    assert_eq!(status, 0);
    for expected in ["incr", "NOT_STORED", "one deciding server"] {
        assert!(
            report.lines().any(|line| line.starts_with("warning: 0.json:1:") && line.contains(expected)),
            "{expected}: {report}"
        );
    }
}

#[test]
fn check_says_how_many_keys_a_removed_server_moves_and_points_to_ring() {
    let moved = |hash: &str| {
        let file = |without| {
            pool_file(
                (1..=10).filter(|port| *port != without),
                json!({"type": "PoolRoute", "pool": "main", "hash": hash}),
            )
        };
        let (_, report) = with_files(&["check", "0", "--against", "1"], &[file(3).as_bytes(), file(0).as_bytes()]);
        let share: f64 =
            report.lines().find_map(|line| line.strip_suffix("% of keys move")).expect(&report).parse().unwrap();
        (share, report.contains("\"Ring\""))
    };
    assert!(matches!(moved("Ch3"), (70.0..85.0, true)));
    assert!(matches!(moved("Ring"), (7.0..13.0, false)));
}

#[test]
fn a_file_loads_the_same_with_a_byte_order_mark_crlf_or_in_utf_16() {
    let clean = format!("// é\n{}\n", pool_file(1..4, json!("PoolRoute|main")));
    let utf16 =
        |bytes: fn(u16) -> [u8; 2]| format!("\u{feff}{clean}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let explain = |text: &[u8]| with_files(&["explain", "0", "k"], &[text]);
    for variant in [
        format!("\u{feff}{clean}").into_bytes(),
        clean.replace('\n', "\r\n").into_bytes(),
        clean.replace('\n', "\r").into_bytes(),
        format!("\u{feff}\u{feff}{}\u{1a}", clean.replace("\":", "\":\u{a0}")).into_bytes(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        assert_eq!(explain(&variant), (0, explain(clean.as_bytes()).1));
    }
}

#[test]
fn explain_draws_each_commands_path_down_to_the_server() {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("routes/gutter.json");
    let (_, drawn) = memrouter(&["explain", file.to_str().unwrap(), "user:42"]);
    let docs =
        fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/tasks/check-a-route-file.md")).unwrap();
    assert!(drawn.contains("on failure: 127.0.0.1:11224") && docs.contains(&drawn), "{drawn}");
}

#[test]
fn ten_thousand_servers_load_and_only_those_in_use_are_dialled() {
    let routes = |servers: &[&str]| {
        let idle: Vec<String> =
            (0..10_000).map(|number| format!("127.1.{}.{}:1", number / 250, number % 250 + 1)).collect();
        let route = json!({"type": "PrefixSelectorRoute", "policies": {"idle:": "PoolRoute|idle"}, "wildcard": "PoolRoute|used"});
        json!({"pools": {"idle": {"servers": idle}, "used": {"servers": servers}}, "route": route}).to_string()
    };
    let rig = Rig::with(1, &[], routes);
    assert_eq!(rig.wires[0].connections(), 0);
    rig.client().set("k", "v");
    assert!(rig.proxy.process().descriptors() < 50);
}
