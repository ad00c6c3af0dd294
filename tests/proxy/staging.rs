//! `StagingRoute`.

use serde_json::json;

use crate::support::{Rig, wait_until};

fn rig() -> Rig {
    Rig::start(2, &json!({"type": "StagingRoute", "warm": "PoolRoute|a", "staging": "PoolRoute|b"}).to_string(), &[])
}

#[track_caller]
fn eventually(rig: &Rig, key: &str, expected: [&str; 2]) {
    wait_until(&format!("{key} is {expected:?}"), || rig.values(key) == expected);
}

#[test]
fn what_the_warm_child_stores_is_set_in_the_staging_child() {
    let rig = rig();
    let mut client = rig.client();
    assert_eq!(client.ask("set n 7 100 1|1|incr n 4|append n 0 0 1|0|add n 0 0 1|x"), "STORED|5|STORED|NOT_STORED");
    eventually(&rig, "n", ["50", "50"]);
    assert_eq!(rig.servers[1].client().ask("mg n f"), "HD f7");
    assert!((90..=100).contains(&rig.servers[1].client().ttl("n")));

    let cas = client.last_word("gets n");
    assert_eq!(client.ask(&format!("cas n 0 0 1 {cas}|c|cas n 0 0 1 {cas}|d")), "STORED|EXISTS");
    eventually(&rig, "n", ["c", "c"]);
    let lease = client.ask("lease-get new").split(' ').nth(2).unwrap().to_owned();
    assert_eq!(client.ask(&format!("lease-set new {lease} 0 0 1|f")), "STORED");
    eventually(&rig, "new", ["f", "f"]);
}

#[test]
fn a_hit_is_copied_with_its_lifetime_unless_the_key_is_there() {
    let rig = rig();
    rig.servers[0].client().ask("set absent 3 500 1|w|set present 0 0 1|w");
    rig.servers[1].client().ask("set present 0 0 1|s|set only 0 0 1|s");
    assert_eq!(rig.client().ask("get present only absent"), "VALUE present 0 1|w|VALUE absent 3 1|w|END");
    eventually(&rig, "absent", ["w", "w"]);
    assert!((490..=500).contains(&rig.servers[1].client().ttl("absent")));
    assert_eq!(rig.values("present"), ["w", "s"]);
}

#[test]
fn the_staging_child_neither_invents_a_counter_nor_keeps_what_the_warm_one_lacks() {
    let rig = rig();
    rig.servers[0].client().ask("set n 0 0 3|100|set leased 0 0 1|w");
    rig.servers[1].client().set("evicted", "old");
    assert_eq!(rig.client().ask("ma n N0 v|mg leased v N30|replace evicted 0 0 1|v"), "VA 3|101|VA 1|w|NOT_STORED");
    eventually(&rig, "leased", ["w", "w"]);
    eventually(&rig, "evicted", ["-", "-"]);
    assert_eq!(rig.values("n"), ["101", "-"]);
}

#[test]
fn a_delete_waits_for_both_and_no_copy_outlives_it() {
    let rig = rig();
    let mut client = rig.client();
    rig.servers[1].client().set("k", "s");
    assert_eq!((client.ask("delete k"), rig.values("k")), ("NOT_FOUND".into(), vec!["-".into(); 2]));
    client.set("k", "v");
    assert_eq!(client.ask("delete k"), "DELETED");
    for _ in 0..100 {
        rig.servers[0].client().set("k", "old");
        client.ask("get k|delete k");
        wait_until("the copy has ended", || rig.proxy.outstanding() == 0);
        assert_ne!(rig.values("k")[1], "old");
    }
}

#[test]
fn a_staging_child_that_is_out_costs_clients_nothing_and_is_owed_what_it_missed() {
    let rig = rig();
    rig.client().set("k", "old");
    eventually(&rig, "k", ["old", "old"]);
    rig.cut(1);
    assert_eq!(rig.client().ask("set k 0 0 3|new|get k"), "STORED|VALUE k 0 3|new|END");
    wait_until("the write is owed", || rig.owed(1) == 1);
    rig.restore(1);
    assert_ne!(rig.values("k")[1], "old");

    rig.cut(0);
    assert!(rig.client().ask("set j 0 0 1|v").starts_with("SERVER_ERROR"));
    assert_eq!(rig.values("j"), ["-", "-"]);
}
