//! The journal's files, its limits, and `memrouter journal`.

use std::fs;
use std::path::{Path, PathBuf};

use crate::GUTTER;
use crate::support::{Proxy, Rig, keys, memrouter, wait_until};

/// A stopped proxy that owes its one server deletes of `k0` to `k9`. The server also has `other`.
fn owing(flags: &[&str]) -> Rig {
    let mut rig = Rig::start(1, "PoolRoute|all", flags);
    let mut client = rig.client();
    client.set_all(&keys("k", 10), "old");
    client.set("other", "v");
    rig.cut(0);
    assert_eq!(client.count(&keys("k", 10), |key| format!("delete {key}"), "NOT_FOUND"), 10);
    rig.proxy.kill();
    rig
}

fn records(rig: &Rig) -> PathBuf {
    rig.proxy.path(&format!("journal/{}.journal", rig.name(0)))
}

fn damage(rig: &Rig) -> Vec<u8> {
    let mut bytes = fs::read(records(rig)).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(records(rig), &bytes).unwrap();
    bytes
}

fn long_keys(count: usize) -> Vec<String> {
    keys(&"k".repeat(240), count)
}

#[test]
fn a_debt_for_a_key_that_no_server_could_hold_does_not_keep_the_server_out() {
    let (mut rig, record) = (owing(&[]), format!("+ {}", "k".repeat(251)));
    let line = format!("{:08x} {record}\n", crc32fast::hash(record.as_bytes()));
    fs::write(records(&rig), fs::read_to_string(records(&rig)).unwrap() + &line).unwrap();
    rig.proxy.launch();
    assert_eq!(rig.owed(0), 11);
    rig.restore(0);
    assert_eq!((rig.owed(0), rig.client().holding(&keys("k", 10), "old")), (0, 0));
}

#[test]
fn a_torn_tail_loses_nothing_that_was_acknowledged() {
    let mut rig = owing(&[]);
    fs::write(records(&rig), [fs::read(records(&rig)).unwrap(), b"1234abcd + ha".to_vec()].concat()).unwrap();
    rig.proxy.launch();
    rig.restore(0);
    assert_eq!(rig.client().ask(&format!("get {} other", keys("k", 10).join(" "))), "VALUE other 0 1|v|END");
    wait_until("the paid-up file is removed", || !records(&rig).exists());
}

#[test]
fn damage_is_reported_and_kept_and_the_server_stays_out_until_someone_decides() {
    let mut rig = owing(&[]);
    let damaged = damage(&rig);
    rig.wires[0].restore();
    rig.proxy.launch();
    wait_until("the log says what to do", || rig.proxy.log().contains("--journal-overflow flush"));
    assert!(rig.proxy.log().contains("the journal is damaged"));
    let kept = fs::read_dir(rig.proxy.path("journal"))
        .unwrap()
        .flatten()
        .find(|file| file.path().to_str().unwrap().contains("damaged"));
    assert_eq!(fs::read(kept.unwrap().path()).unwrap(), damaged);
    assert_eq!((rig.client().get("k5"), rig.proxy.metric("server_journal_overflowed")), (None, 1));

    rig.proxy.stop();
    assert_eq!(rig.proxy.journal(&["drop", rig.name(0)]).0, 0);
    rig.proxy.launch();
    assert_eq!(rig.client().get("other").as_deref(), Some("v"));
}

#[test]
fn by_choice_a_server_whose_journal_is_damaged_is_flushed() {
    let mut rig = owing(&["--journal-overflow=flush"]);
    damage(&rig);
    rig.proxy.launch();
    rig.restore(0);
    assert_eq!(rig.client().ask("get k5 other"), "END");
}

#[test]
fn a_full_journal_refuses_deletes_and_fallback_writes_and_keeps_what_it_took() {
    let (rig, keys) = (Rig::start(2, GUTTER, &["--journal-max-mb=1"]), long_keys(5000));
    let mut client = rig.client();
    client.set_all(&keys, "old");
    rig.cut(0);
    let taken = client.count(&keys, |key| format!("delete {key}"), "NOT_FOUND");
    assert!((4000..5000).contains(&taken), "{taken}");
    for refused in [format!("delete {}", keys[4999]), format!("set {} 0 0 1|v", keys[4999])] {
        let reply = client.ask(&refused);
        assert!(reply.starts_with("SERVER_ERROR") && reply.contains("--journal-max-mb"), "{reply}");
    }
    assert_eq!(client.ask(&format!("delete {}", keys[0])), "NOT_FOUND", "a key that is owed already takes no room");
    assert!(fs::metadata(records(&rig)).unwrap().len() < (1 << 20) + 100);
    rig.restore(0);
    assert_eq!(client.holding(&keys, "old"), 5000 - taken);
}

#[test]
fn by_choice_a_full_journal_has_the_server_flushed_even_after_a_crash() {
    let mut rig = Rig::start(1, "PoolRoute|all", &["--journal-max-mb=1", "--journal-overflow=flush"]);
    rig.client().set("other", "v");
    rig.cut(0);
    assert_eq!(rig.client().count(&long_keys(5000), |key| format!("delete {key}"), "NOT_FOUND"), 5000);
    rig.proxy.launch();
    rig.restore(0);
    assert_eq!((rig.client().get("other"), rig.proxy.metric("server_journal_overflowed")), (None, 0));
}

#[test]
fn a_disk_that_takes_no_more_gives_errors_and_never_a_false_success() {
    let (mut rig, keys) = (Rig::start(1, "PoolRoute|all", &[]), long_keys(400));
    rig.proxy = Proxy::new(&rig.routes("PoolRoute|all"), &["-v0"]).under("ulimit -f 64");
    rig.proxy.launch();
    let mut client = rig.client();
    client.set_all(&keys, "old");
    rig.cut(0);
    let (confirmed, refused): (Vec<_>, Vec<_>) =
        keys.into_iter().partition(|key| client.ask(&format!("delete {key}")) == "NOT_FOUND");
    assert!(confirmed.len() > 200 && refused.len() > 100);
    rig.proxy.launch();
    rig.restore(0);
    assert_eq!(rig.client().holding(&confirmed, "old"), 0);
}

#[test]
fn a_second_process_cannot_use_the_same_journal() {
    let rig = Rig::start(1, "PoolRoute|all", &[]);
    let (status, log) =
        Proxy::new(&rig.routes("PoolRoute|all"), &["--async-dir", rig.proxy.path("journal").to_str().unwrap()])
            .failure();
    assert!(status == 1 && log.contains("in use by another process"), "{log}");
    assert!(rig.proxy.journal(&["drop", rig.name(0)]).1.contains("in use by another process"));
}

#[test]
fn debts_wait_for_a_server_that_left_the_route_file() {
    let mut rig = owing(&[]);
    rig.proxy.write("routes.json", r#"{"route": "NullRoute"}"#);
    rig.proxy.launch();
    rig.proxy.reload(&rig.routes("PoolRoute|all"));
    assert_eq!(rig.owed(0), 10);
    rig.restore(0);
    assert_eq!(rig.client().get("k0"), None);
}

#[test]
fn debts_to_a_server_that_stays_away_are_dropped_in_the_end() {
    let mut rig = owing(&["--journal-keep=0"]);
    rig.proxy.launch();
    assert_eq!(rig.owed(0), 10);
    rig.proxy.reload(r#"{"route": "NullRoute"}"#);
    wait_until("the debts are dropped", || rig.proxy.journal(&[]).1 == "nothing is owed\n");
    assert!(rig.proxy.log().contains("left the route file"));
}

#[test]
fn mcrouters_spool_is_imported_and_replayed_and_a_bad_line_is_named() {
    let mut rig = owing(&[]);
    let (host, port) = rig.name(0).split_once(':').unwrap();
    rig.servers[0].client().set_all(&keys("spooled", 2), "old");
    fs::create_dir_all(rig.proxy.path("spool/hour")).unwrap();
    let v1 = format!(r#"["AS1.0",1.5,"C",["{host}",{port},"delete spooled0\r\n"]]"#);
    let v2 = format!(r#"["AS2.0",1.5,"C",{{"h":"[{host}]:{port}","p":"all","k":"spooled1"}}]"#);
    rig.proxy.write("spool/hour/file", format!("{v1}\n[\"AS2.0\",1.5,\n{v2}\n"));
    let (status, report) = rig.proxy.journal(&["import", rig.proxy.path("spool").to_str().unwrap()]);
    assert!(status == 1 && report.contains("imported 2 deletes") && report.contains("hour/file:2: "), "{report}");
    assert_eq!(rig.proxy.journal(&[]).1, format!("{}: 12 deletes owed\n", rig.name(0)));
    rig.proxy.launch();
    rig.restore(0);
    assert_eq!(rig.client().ask("get spooled0 spooled1 k0"), "END");
}

#[test]
fn a_journal_of_format_1_opens_whole() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/journal-v1");
    let shown = memrouter(&["journal", "show", "--keys", "--async-dir", fixture.to_str().unwrap()]).1;
    assert_eq!(
        shown,
        "127.0.0.1:1: 3 deletes owed\n  two%20words\n  user:2\n  100%25\n\
         127.0.0.1:2: 0 deletes owed; overflowed, so only a flush settles it\n"
    );

    let routes = r#"{"pools": {"p": {"servers": ["127.0.0.1:1", "127.0.0.1:2"]}}, "route": "PoolRoute|p"}"#;
    let mut proxy = Proxy::new(routes, &[]);
    fs::create_dir(proxy.path("journal")).unwrap();
    for file in fs::read_dir(fixture).unwrap().flatten() {
        fs::copy(file.path(), proxy.path("journal").join(file.file_name())).unwrap();
    }
    proxy.launch();
    assert_eq!((proxy.owed("127.0.0.1:1"), proxy.metric("server_journal_overflowed")), (3, 1));
    proxy.stop();
    assert!(fs::read_to_string(proxy.path("journal/state")).unwrap().ends_with(" stopped 00000000004000000000\n"));
}
