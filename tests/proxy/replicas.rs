//! Replicas that miss a write, or are slow to confirm one.

use crate::SHORT_TIMEOUT;
use crate::support::{Rig, wait_until};

#[test]
fn a_replica_that_missed_a_delete_is_not_read_until_it_has_had_it() {
    let rig = Rig::start(3, "AllSyncRoute|Pool|all", &[]);
    let mut client = rig.client();
    client.set("k", "v");
    rig.cut(1);
    assert_eq!(client.ask("delete k"), "DELETED");
    assert_eq!(rig.values("k"), ["-", "v", "-"]);
    rig.restore(1);
    assert_eq!(rig.values("k"), ["-", "-", "-"]);
}

#[test]
fn a_replica_that_missed_a_write_is_owed_a_delete_in_every_mode() {
    for (mode, reply) in [
        ("Sync", "SERVER_ERROR"),
        ("Async", "NOT_STORED"),
        ("Initial", "STORED"),
        ("Fastest", "STORED"),
        ("Majority", "STORED"),
    ] {
        let rig = Rig::start(3, &format!("All{mode}Route|Pool|all"), &[]);
        rig.servers.iter().for_each(|server| server.client().set("k", "old"));
        rig.cut(2);
        assert!(rig.client().ask("set k 0 0 3|new").starts_with(reply), "{mode}");
        wait_until("the replica is owed", || rig.owed(2) == 1);
        rig.restore(2);
        wait_until("the others have the write", || rig.values("k") == ["new", "new", "-"]);
    }
}

#[test]
fn the_replicated_file_works_with_one_of_two_replicas_down() {
    for down in 0..2 {
        let rig = Rig::from_file("replicated.json", &[]);
        let mut client = rig.client();
        client.set("k", "old");
        wait_until("both replicas have it", || rig.values("k") == ["old", "old"]);
        rig.cut(down);
        assert_eq!(client.ask("set k 0 0 3|new|get k"), "STORED|VALUE k 0 3|new|END");
        wait_until("the replica is owed", || rig.owed(down) == 1);
        rig.restore(down);
        assert_eq!(rig.servers[down].get("k"), None);
    }
}

#[test]
fn a_slow_replica_drops_no_large_write_silently() {
    let rig = Rig::start(2, "AllInitialRoute|Pool|all", &[SHORT_TIMEOUT]);
    let mut client = rig.client();
    client.set("hot", "old");
    wait_until("both replicas have answered", || rig.proxy.outstanding() == 0 && rig.servers[1].has("hot"));
    rig.servers[1].freeze();
    let value = "x".repeat(800_000);
    (0..200).for_each(|_| client.set("hot", &value));
    wait_until("every missed write is counted", || rig.proxy.metric("missed_writes_total") == 200);
    wait_until("the replica is owed", || rig.owed(1) == 1);
    rig.servers[1].thaw();
    rig.restore(1);
    assert_eq!(rig.servers[1].get("hot"), None);
}

const WRITE_BOTH_READ_SECOND: &str = r#"{"type": "OperationSelectorRoute", "operation_policies": {"get": "PoolRoute|b"}, "default_policy": "AllInitialRoute|Pool|all"}"#;

#[test]
fn another_worker_does_not_read_a_replica_that_has_yet_to_confirm() {
    let rig = Rig::start(2, WRITE_BOTH_READ_SECOND, &["--num-proxies=2"]);
    let (mut writer, mut reader) = (rig.client(), rig.client());
    writer.set("k", "old");
    assert_eq!(writer.get("k").as_deref(), Some("old"));
    rig.wires[1].hold_open_connections();
    writer.set("k", "new");
    assert_eq!((reader.get("k"), rig.servers[1].get("k").as_deref()), (None, Some("old")));
    rig.wires[1].restore();
    wait_until("the replica has confirmed", || reader.get("k").as_deref() == Some("new"));
}

#[test]
fn a_background_write_that_a_crash_cuts_short_is_owed() {
    let mut rig = Rig::start(2, WRITE_BOTH_READ_SECOND, &[]);
    let mut client = rig.client();
    client.set("k", "old");
    assert_eq!(client.get("k").as_deref(), Some("old"));
    rig.wires[1].hold_open_connections();
    client.set("k", "new");
    rig.proxy.launch();
    rig.proxy.wait_for(rig.name(1), "up");
    assert_eq!(rig.client().get("k"), None);
}

#[test]
fn a_cas_is_decided_by_the_replica_that_gave_it() {
    let route = r#"{"type": "OperationSelectorRoute", "operation_policies": {"gets": "PoolRoute|a", "get": "PoolRoute|b"}, "default_policy": "AllSyncRoute|Pool|all"}"#;
    let rig = Rig::start(2, route, &[]);
    let mut client = rig.client();
    client.set("k", "old");
    wait_until("both replicas have it", || rig.values("k") == ["old", "old"]);
    let cas = client.last_word("gets k");
    assert_eq!(client.ask(&format!("cas k 0 0 3 {cas}|new|get k")), "STORED|END");
    assert_eq!(rig.values("k"), ["new", "-"]);
}

#[test]
fn a_background_write_that_takes_two_steps_is_not_overtaken() {
    let rig = Rig::start(2, &format!(r#"{{"type": "LeaseRoute", "child": {WRITE_BOTH_READ_SECOND}}}"#), &[]);
    let mut client = rig.client();
    assert_eq!(client.ask("set k 0 0 1|1|get k"), "STORED|VALUE k 0 1|1|END");
    rig.wires[1].hold_open_connections();
    assert_eq!(client.ask("replace k 0 0 1|2|get k|set k 0 0 1|3"), "STORED|END|STORED");
    rig.wires[1].restore();
    wait_until("the replica, whose order is in doubt, has nothing", || {
        rig.proxy.outstanding() == 0 && rig.values("k") == ["3", "-"]
    });
    assert_eq!(client.ask("set j 0 0 1|1|get j|replace j 0 0 1|2"), "STORED|VALUE j 0 1|1|END|STORED");
    wait_until("an uncontested one lands", || rig.values("j") == ["2", "2"]);
}
