use super::*;
use crate::config::{Settings, Source, load};

/// The imported route file, which must load without a warning.
fn imported(yaml: &str) -> (Value, Imported) {
    let imported = import_twemproxy(yaml, None).unwrap();
    let plan = load(&Source::Text(imported.route_file.to_string()), None, &Settings::default()).unwrap();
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
    assert_eq!(imported.listen.unwrap().to_string(), "127.0.0.1:22121");
    assert_eq!(imported.notes, [Remark { line: 12, text: r#"pool "queue" is for Redis, and is left out"#.into() }]);
}

#[test]
fn what_is_left_behind_is_named() {
    let (file, imported) = imported(
        "a: {listen: /run/p.sock 0666, hash: jenkins, distribution: modula,
             auto_eject_hosts: true, backlog: 9, servers: ['h:1:1', 'h:2:1']}",
    );
    assert_eq!(file["route"]["hash"], json!({"hash_func": "Modula", "key_hash": "jenkins"}));
    assert_eq!(file["socket_mode"], "0666");
    let subjects = imported.notes.iter().map(|note| note.text.split(": ").nth(1).unwrap());
    assert_eq!(subjects.collect::<Vec<_>>(), ["timeout", "auto_eject_hosts is ignored", "backlog is ignored"]);
}

#[test]
fn several_pools_get_a_listener_each_unless_one_is_chosen() {
    let yaml =
        "a: {listen: /run/a 0660, servers: ['h:1:1']}\nb: {listen: 'h:9', distribution: random, servers: ['h:2:1']}";
    let (file, all) = imported(yaml);
    assert_eq!(
        (&file["listeners"]["a"]["listen"], &file["listeners"]["a"]["socket_mode"]),
        (&json!("unix:/run/a"), &json!("0660"))
    );
    assert_eq!(file["listeners"]["b"], json!({"listen": "h:9", "route": "RandomRoute|Pool|b"}));
    assert_eq!((file.get("route"), all.listen), (None, None));
    assert_eq!(import_twemproxy(yaml, Some("b")).unwrap().route_file["route"], "RandomRoute|Pool|b");
    assert!(import_twemproxy(yaml, Some("B")).unwrap_err().contains(r#"did you mean "b"?"#));
}

const SOUND: &str = "web:
  listen: 127.0.0.1:22121
  hash: md5
  servers:
   - 127.0.0.1:11221:1
   - 127.0.0.1:11222:1
";

#[test]
fn a_mistake_is_told_with_its_line_and_its_cause() {
    for (old, new, line, cause) in [
        ("  servers:", "servers:", 4, r#""servers" is not indented"#),
        ("  servers:", " servers:", 4, r#""servers:" is indented by 1"#),
        ("  servers:", "    servers:", 4, r#""servers:" is indented by 4"#),
        ("  servers:", "\tservers:", 4, "with a tab"),
        ("  servers:", "  server:", 4, r#"did you mean "servers"?"#),
        ("   - 127.0.0.1:11222", "    - 127.0.0.1:11222", 5, "indented further"),
        ("   - 127.0.0.1:11222", "  - 127.0.0.1:11222", 6, "is indented by 2"),
        ("11222:1", "11222", 6, "expected host:port:weight"),
        ("11222", "11221", 6, "two servers are named"),
        ("listen: ", "listen:\u{a0}", 2, "no-break space (U+00A0)"),
        ("hash: ", "hash:\u{a0}", 3, "no-break space (U+00A0)"),
        ("hash: ", "hash:", 4, r#""hash:md5" needs a space"#),
        ("md5", "“md5”", 3, "typographic quote"),
        ("md5", "{{ hash }}", 3, "template has not filled in"),
        ("md5", "", 3, "hash has no value"),
        ("md5", "md5\n  hash: md5", 4, "given twice"),
        ("127.0.0.1:22121", "/run/s 0999", 2, "octal"),
        ("web:", "```yaml\nweb:", 1, "Markdown fence"),
        ("11222:1\n", "11222:1\n---\nmore: {}", 8, "second document"),
        ("web:", "a: &x {}\nb: *x\nweb:", 2, "no alias"),
        ("hash: md5", "redis: true", 1, "is for Redis"),
        (SOUND, "# nothing\n", 2, "the file is empty"),
    ] {
        let mistake = with_listeners(&SOUND.replace(old, new)).unwrap_err();
        assert!(mistake.line == line && mistake.text.contains(cause), "{new:?}: {mistake}");
    }
}

#[test]
fn an_import_that_could_move_keys_fails() {
    let long_name = format!("11222:1 {}", "n".repeat(300));
    for (old, new) in [("md5", "xxhash"), ("hash:", "hsah:"), ("hash:", "hash_seed:"), ("11222:1", &long_name)] {
        let why = import_twemproxy(&SOUND.replace(old, new), None).unwrap_err();
        assert!(why.contains("move") || why.contains("unknown hash"), "{why}");
    }
}

#[test]
fn what_twemproxy_takes_is_taken_however_odd_it_looks() {
    for (old, new) in
        [("web:", "缓存（一）:"), ("hash: ", "hash:\t"), ("hash: md5", "hash_tag: ${"), ("11222:1", "11222:1 ${n}")]
    {
        assert!(with_listeners(&SOUND.replace(old, new)).is_ok(), "{new}");
    }
    let (file, _) = imported(&SOUND.replace("127.0.0.1:11222:1", "'127.0.0.1:11222:1 '"));
    assert_eq!(file["route"]["hash"]["tags"], json!(["", "127.0.0.1:11221"]));
}
