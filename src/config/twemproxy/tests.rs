use super::*;
use crate::config::{Settings, Source, load};

/// The imported route file, which must load without a warning.
fn imported(yaml: &str) -> (Value, Imported) {
    let imported = import_twemproxy(yaml, None).unwrap();
    let plan = load(&Source::Text(imported.route_file.clone()), None, &Settings::default()).unwrap();
    assert_eq!(plan.warnings, []);
    (plan.preprocessed, imported)
}

#[test]
fn names_weights_and_the_hash_tag_are_carried_over() {
    let (file, imported) = imported(
        "
sessions:
  listen: 127.0.0.1:22121
  hash: md5
  hash_tag: '%%'
  timeout: 400
  auto_eject_hosts: false
  servers:
   - 127.0.0.1:11212:3 @ten
   - ::1:11211:1
   - /run/mc.sock:2 007
queue:
  listen: 127.0.0.1:22122
  redis: true
",
    );
    let servers = ["unix:/run/mc.sock", "[::1]:11211", "127.0.0.1:11212"];
    let pool = json!({"servers": servers, "server_timeout": 400});
    let hash = json!({
        "hash_func": "Ketama", "key_hash": "md5", "hash_tag": "%%",
        "tags": ["007", "::1", "@ten"], "weights": [2, 1, 3],
    });
    assert_eq!(file["pools"]["sessions"], pool);
    assert_eq!(file["route"]["hash"], hash);
    assert_eq!(imported.listen.to_string(), "127.0.0.1:22121");
    assert_eq!(imported.notes, [""; 0]);
}

#[test]
fn what_is_left_behind_is_named() {
    let (file, imported) = imported(
        "a: {listen: /run/p.sock 0666, hash: jenkins, distribution: modula,
             auto_eject_hosts: true, backlog: 9, servers: ['h:1:1', 'h:2:1']}",
    );
    assert_eq!(file["route"]["hash"], json!({"hash_func": "Modula"}));
    let subjects = imported.notes.iter().map(|note| note.split(':').next().unwrap());
    let expected = ["listen", "timeout", "hash", "auto_eject_hosts", "backlog"];
    assert_eq!(subjects.collect::<Vec<_>>(), expected);
}

#[test]
fn a_file_that_cannot_be_imported_says_why() {
    let two = "alpha: {listen: 'h:1'}\nbeta: {listen: 'h:2', servers: ['h:3']}";
    for (yaml, pool, why) in [
        (two, None, "choose one of alpha, beta"),
        (two, Some("alpah"), r#"did you mean "alpha"?"#),
        (two, Some("alpha"), "servers must be a list"),
        (two, Some("beta"), r#"bad server "h:3""#),
        ("a: {redis: true}", Some("a"), "is for Redis"),
        ("a: &x {}\nb: *x", None, "line 2: expected a pool's settings"),
        ("", None, "expected pools by name"),
    ] {
        let error = import_twemproxy(yaml, pool).unwrap_err();
        assert!(error.contains(why), "{error}");
    }
}
