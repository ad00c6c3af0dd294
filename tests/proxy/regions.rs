//! Warming a cold cluster, and reading one's own write in a region whose database lags.

use serde_json::json;

use crate::support::{Rig, wait_until};

fn warming(hold_off: u32) -> Rig {
    Rig::start(
        2,
        &json!({"type": "WarmUpRoute", "cold": "PoolRoute|a", "warm": "PoolRoute|b", "hold_off": hold_off}).to_string(),
        &[],
    )
}

#[test]
fn a_copy_keeps_its_flags_and_what_is_left_of_its_life() {
    for hold_off in [0, 600] {
        let rig = warming(hold_off);
        rig.servers[1].client().ask("set k 7 900 1|v|set counted 0 0 1|w|set meta 0 0 1|x");
        let mut client = rig.client();
        assert_eq!(client.ask("get k absent"), "VALUE k 7 1|v|END");
        assert_eq!(client.ask("get k|mg meta v"), "VALUE k 7 1|v|END|VA 1|x");
        let mut cold = rig.servers[0].client();
        assert!((800..=900).contains(&cold.ttl("k")) && cold.ttl("meta") == -1);
        let cas = client.last_word("gets counted");
        assert_eq!(client.ask(&format!("cas counted 0 0 1 {cas}|z")), "STORED");
        assert_eq!((rig.proxy.metric("warm_up_cold_hits_total"), rig.proxy.metric("warm_up_warm_hits_total")), (1, 3));
    }
}

/// The warm cluster, which has not heard of the change yet, is refilled with the old value.
fn read_after_delete(rig: &Rig) -> Option<String> {
    rig.client().ask("delete k");
    rig.servers[1].client().set("k", "stale");
    rig.second_proxy(&[]).client().get("k")
}

#[test]
fn the_warm_clusters_old_value_is_copied_in_unless_there_is_a_hold_off() {
    assert_eq!(read_after_delete(&warming(0)).as_deref(), Some("stale"));
    let rig = warming(600);
    assert_eq!(read_after_delete(&rig), None);
    assert_eq!(
        rig.client().ask("gets k|mg k v|get k|add k 0 0 5|fresh|get k"),
        "END|EN|END|STORED|VALUE k 0 5|fresh|END"
    );
}

#[test]
fn a_hold_off_ends_and_never_early() {
    let rig = warming(1);
    let (mut client, start) = (rig.client(), std::time::Instant::now());
    client.ask("delete k");
    rig.servers[1].client().set("k", "v");
    wait_until("the warm copy is served", || client.get("k").is_some());
    assert!(start.elapsed().as_millis() >= 1000);
}

#[test]
fn a_miss_in_a_lagging_region_comes_with_a_marker_only_under_the_marker_route() {
    let plain = Rig::start(1, "PoolRoute|a", &[]);
    plain.client().ask("delete k");
    assert_eq!(
        plain.second_proxy(&[]).client().ask("get k remote:k"),
        "END",
        "so the reader fills from the lagging replica"
    );

    let rig = Rig::from_file("two-regions.json", &["-R", "/eu/main/"]);
    let second = rig.second_proxy(&["-R", "/eu/main/"]);
    let (mut writer, mut reader) = (rig.client(), second.client());
    assert_eq!(writer.ask("set k 0 0 3|old|delete k"), "STORED|DELETED");
    assert_eq!(reader.ask("get k remote:k"), "VALUE remote:k 0 1|1|END");
    assert!((1..=60).contains(&rig.servers[2].client().ttl("remote:k")));

    rig.servers[0].client().ask("set k 0 0 3|new|set unmarked 0 0 1|v");
    assert_eq!(reader.ask("get k unmarked"), "VALUE k 0 3|new|END");
    reader.set("k", "filled from the replica");
    assert_eq!(writer.ask("delete remote:k|get k remote:k remote:remote:k"), "DELETED|END");
}

#[test]
fn a_delete_whose_marker_cannot_be_set_is_carried_out_and_reported() {
    let rig = Rig::from_file("two-regions.json", &["-R", "/eu/main/"]);
    let mut client = rig.client();
    client.set("k", "old");
    rig.cut(2);
    assert!(client.ask("delete k").starts_with("SERVER_ERROR"));
    assert_eq!(client.get("k"), None);
}

#[test]
fn a_broadcast_delete_reaches_both_regions() {
    let rig = Rig::from_file("two-regions.json", &["-R", "/us/main/"]);
    assert_eq!(rig.client().ask("set k 0 0 1|v|set /eu/main/k 0 0 1|v|delete /*/*/k"), "STORED|STORED|DELETED");
    wait_until("it is gone everywhere", || rig.values("k") == ["-"; 3]);
    assert!(rig.servers[2].has("remote:k"));
}
