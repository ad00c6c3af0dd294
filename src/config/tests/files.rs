use std::fs;
use std::path::Path;

use super::*;

fn load_in(directory: &Path, files: &[(&str, &[u8])]) -> Result<Plan, Problems> {
    for (name, contents) in files {
        let path = directory.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }
    load(&Source::File(directory.join(files[0].0)), None, &Settings::default())
}

#[test]
fn every_encoding_loads_as_a_clean_file_does() {
    let directory = tempfile::tempdir().unwrap();
    let clean = "// caf\u{e9}\n{\n  \"route\": \"ErrorRoute|\u{e9}\", /* x */ \"z\": [1,],\n}";
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let encodings: [Vec<u8>; 6] = [
        clean.into(),
        windows.clone().into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        [b"// caf\xe9", &clean.as_bytes()[8..]].concat(),
    ];
    for bytes in encodings {
        let plan = load_in(directory.path(), &[("routes.json", &bytes)]).unwrap();
        assert_eq!(plan.preprocessed, json!({"route": "ErrorRoute|\u{e9}", "z": [1]}));
        assert_eq!(plan.warnings[0].position, Some((3, 36)));
    }
}

#[test]
fn a_string_in_another_encoding_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let problems = load_in(directory.path(), &[("r", b"{\"route\": \"\xe9\"}")]).unwrap_err();
    assert!(problems.to_string().ends_with("r:1:11: this string is not valid UTF-8"));
}

#[test]
fn imports_start_from_the_main_file_and_are_all_watched() {
    let directory = tempfile::tempdir().unwrap();
    let at = |name| directory.path().join(name);
    let main = json!({
        "pools": "@import(sub/pools.json)",
        "route": {"type": "AllSyncRoute", "children": [
            "Pool|a", format!("Pool|file:{}", at("pool.json").display()), "@import(absent, NullRoute)",
        ]},
    });
    let main = main.to_string();
    let files: [(_, &[u8]); 4] = [
        ("routes.json", main.as_bytes()),
        ("sub/pools.json", br#"{"a": {"servers": "@import(hosts.json)"}}"#),
        ("hosts.json", br#"["h:1"]"#),
        ("pool.json", br#"{"servers": ["h:2"]}"#),
    ];
    let plan = load_in(directory.path(), &files).unwrap();
    assert_eq!(outline(&plan, top(&plan)), "AllSync(h:1 h:2 Null)");
    let watched = ["routes.json", "sub/pools.json", "hosts.json", "pool.json", "absent"];
    assert_eq!(plan.sources.paths().collect::<Vec<_>>(), watched.map(at));
    assert_eq!(plan.sources.imports[1].md5, "57853a7c63a328cd2a010bf9b588621c");
}

#[test]
fn an_error_in_an_import_points_into_that_file() {
    let directory = tempfile::tempdir().unwrap();
    let main: &[u8] = br#"{"route": "@import(part.json)"}"#;
    for (part, expected) in [
        ("\n \"PoolRoute|x\"", r#"part.json:2:2: route: no pool named "x""#),
        ("[1 2]", "part.json:1:3: expected comma"),
        (r#""@import(part.json)""#, "part.json imports itself"),
    ] {
        let files = [("routes.json", main), ("part.json", part.as_bytes())];
        let problems = load_in(directory.path(), &files).unwrap_err();
        assert!(problems.to_string().ends_with(expected), "{problems}");
        assert_eq!(problems.paths, files.map(|file| directory.path().join(file.0)));
    }
}

#[test]
fn a_missing_file_is_named_and_watched() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("absent.json");
    let problems = load(&Source::File(path.clone()), None, &Settings::default()).unwrap_err();
    assert!(problems.to_string().contains("absent.json: cannot read it: No such file"));
    assert_eq!(problems.paths, [path]);
}
