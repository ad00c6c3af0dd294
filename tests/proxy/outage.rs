//! A server fails and returns, and no old value returns with it.

use crate::support::{Memcached, Proxy, Rig, keys, wait_until};
use crate::{GUTTER, SHORT_TIMEOUT};

/// One server, and one in the gutter.
fn pair(flags: &[&str]) -> Rig {
    Rig::start(2, GUTTER, flags)
}

#[test]
fn a_frozen_server_and_a_killed_proxy_bring_back_no_old_value() {
    let servers = [(); 3].map(|()| Memcached::start());
    let [a, b, gutter] = servers.each_ref().map(|server| &server.address);
    let routes = format!(
        r#"{{"pools": {{"main": {{"servers": ["{a}", "{b}"]}}, "gutter": {{"servers": ["{gutter}"]}}}}, "route": {GUTTER}}}"#
    );
    let mut proxy = Proxy::start(&routes, &[SHORT_TIMEOUT]);
    let (changed, others) = (keys("changed:", 20_000), keys("other:", 1000));
    let (deleted, rewritten) = changed.split_at(10_000);
    proxy.client().set_all(&[&changed[..], &others].concat(), "old");

    servers[0].freeze();
    let replies = proxy.client().ask(&deleted.iter().map(|key| format!("delete {key}")).collect::<Vec<_>>().join("|"));
    assert_eq!(replies.split('|').filter(|reply| ["DELETED", "NOT_FOUND"].contains(reply)).count(), 10_000);
    proxy.client().set_all(rewritten, "new");
    assert_eq!(proxy.client().holding(rewritten, "new"), 10_000);
    proxy.launch();
    servers[0].thaw();

    let mut client = proxy.client();
    wait_until("the server is back", || {
        assert_eq!(client.holding(&changed, "old"), 0);
        proxy.is(a, "up")
    });
    assert_eq!((client.holding(&changed, "old"), client.holding(&others, "old")), (0, 1000));
    assert_eq!(proxy.owed(a), 0);
}

#[test]
fn a_write_that_went_to_the_fallback_is_never_followed_by_the_owners_old_value() {
    for route in [
        GUTTER,
        "FailoverRoute|Pool|all",
        r#"{"type": "FailoverWithExptimeRoute", "normal": "PoolRoute|a", "failover": "PoolRoute|b"}"#,
    ] {
        let rig = Rig::start(2, route, &[]);
        let mut client = rig.client();
        client.set("k", "v1");
        rig.cut(0);
        client.set("k", "v2");
        assert_eq!((client.get("k").as_deref(), rig.owed(0)), (Some("v2"), 1));
        rig.restore(0);
        assert_eq!(client.get("k"), None, "{route}");
    }
}

#[test]
fn a_delete_reaches_the_gutter_and_the_gutter_caps_lifetimes() {
    let rig = pair(&[]);
    rig.cut(0);
    let mut client = rig.client();
    assert_eq!(client.ask("set k 0 0 1|v|delete k|get k"), "STORED|DELETED|END");
    let replies = client.ask("set text 0 0 1|v|set dated 0 2000000000 1|v|ms meta 1|v|set short 0 60 1|v|set touched 0 9 1|v|touch touched 0|ma made N0");
    assert_eq!(replies, "STORED|STORED|HD|STORED|STORED|TOUCHED|HD");
    let mut gutter = rig.servers[1].client();
    for key in ["text", "dated", "meta", "touched", "made"] {
        assert!((500..=600).contains(&gutter.ttl(key)), "{key}");
    }
    assert!(gutter.ttl("short") <= 60);
}

#[test]
fn without_a_gutter_reads_miss_writes_fail_and_deletes_are_owed() {
    let (rig, keys) = (Rig::start(2, "PoolRoute|all", &[]), keys("k", 40));
    let mut client = rig.client();
    client.set_all(&keys, "1");
    let (lost, kept) = (rig.held_by(0, &keys), rig.held_by(1, &keys));
    rig.cut(0);
    assert_eq!(client.ask(&format!("get {}", keys.join(" "))).matches("VALUE").count(), kept.len());
    let key = &lost[0];
    let replies = client.ask(&format!("set {key} 0 0 1|2|incr {key} 1"));
    assert_eq!((replies.matches("SERVER_ERROR").count(), rig.owed(0)), (2, 0));
    assert_eq!(client.ask(&format!("mg {key} v O1|md {key} O2|delete {key}")), "EN O1|NF O2|NOT_FOUND");
    assert_eq!(rig.owed(0), 1);
    rig.restore(0);
    assert_eq!(client.holding(&keys, "1"), 39);
}

#[test]
fn a_second_outage_does_not_revive_what_the_gutter_took_in_the_first() {
    for restart in [false, true] {
        let mut rig = pair(&[]);
        rig.cut(0);
        rig.client().set_all(&keys("k", 3), "first");
        rig.restore(0);
        if restart {
            rig.proxy.launch();
        }
        assert_eq!(rig.client().ask("set k0 0 0 1|2|delete k1|ms k2 1|2"), "STORED|NOT_FOUND|HD");
        rig.cut(0);
        assert_eq!(rig.client().holding(&keys("k", 3), "first"), 0);
    }
}

#[test]
fn a_gutter_that_was_never_used_gets_no_writes() {
    let rig = pair(&[]);
    rig.client().set_all(&keys("k", 50), "v");
    assert_eq!(rig.wires[1].connections(), 0);
}

#[test]
fn one_timed_out_delete_binds_every_worker() {
    let rig = Rig::start(1, "PoolRoute|all", &[SHORT_TIMEOUT, "--num-proxies=2", "--timeouts-until-tko=100"]);
    let (mut first, mut second) = (rig.client(), rig.client());
    first.set("k", "old");
    rig.wires[0].hold_open_connections();
    assert_eq!(second.get("k").as_deref(), Some("old"), "the other worker's new connection works");
    assert_eq!(first.ask("delete k"), "NOT_FOUND");
    wait_until("the server is back", || {
        let up = rig.proxy.is(rig.name(0), "up");
        assert_eq!(second.get("k"), None);
        up
    });
    assert!(!rig.servers[0].has("k"));
}

#[test]
fn a_write_stuck_in_an_old_connection_does_not_undo_the_replay() {
    let rig = pair(&[SHORT_TIMEOUT]);
    let mut client = rig.client();
    client.set("k", "first");
    rig.wires[0].hold_open_connections();
    client.set("k", "stuck");
    client.ask("delete k");
    // The server answers the probes all this while.
    let probed = rig.servers[0].stat("bytes_read");
    wait_until("the server has been probed often", || rig.servers[0].stat("bytes_read") > probed + 1000);
    assert!(rig.proxy.is(rig.name(0), "down"));
    rig.restore(0);
    assert_eq!((rig.servers[0].stat("cmd_set"), client.get("k")), (2, None));
}

#[test]
fn an_increment_whose_reply_is_lost_is_not_sent_again() {
    let rig = Rig::start(1, r#"{"type": "FailoverRoute", "children": ["PoolRoute|a", "PoolRoute|all"]}"#, &[]);
    let mut client = rig.client();
    client.set("n", "0");
    for (command, after) in [("incr n 1", "1"), ("append n 0 0 1|0", "10")] {
        rig.wires[0].cut_in_the_next_reply();
        assert!(client.ask(command).starts_with("SERVER_ERROR"));
        rig.restore(0);
        assert_eq!(client.get("n").as_deref(), Some(after));
    }
}

#[test]
fn a_cas_from_one_server_is_not_accepted_by_another() {
    let mut rig = pair(&[]);
    let mut client = rig.client();
    rig.servers.iter().for_each(|server| server.client().set("k", "v"));
    let owners = client.last_word("gets k");
    assert_eq!(owners, rig.servers[1].client().last_word("gets k"), "both servers use the same number");
    rig.cut(0);
    wait_until("the gutter answers", || client.last_word("gets k") != owners);
    let gutters = client.last_word("gets k");
    let attempts = format!("cas k 0 0 1 {owners}|x|ms k 1 C{owners}|x|cas k 0 0 1 {gutters}|y");
    assert_eq!(client.ask(&attempts), "EXISTS|EX|STORED");
    rig.servers[0].start_again();
    rig.restore(0);
    client.set("k", "v");
    assert_eq!(rig.servers[0].client().last_word("gets k"), owners, "the restarted server uses the number again");
    assert_eq!(client.ask(&format!("cas k 0 0 1 {gutters}|x")), "EXISTS");
}

#[test]
fn pipelined_commands_on_one_key_keep_their_order_while_routes_switch() {
    let rig = pair(&[]);
    let mut client = rig.client();
    let pipeline = |round: usize| {
        (0..100).map(|step| format!("set k 0 0 6|{:06}|get k", round * 100 + step)).collect::<Vec<_>>().join("|")
    };
    for round in 0..12 {
        if round % 3 == 1 {
            rig.wires[0].cut_in_the_next_reply()
        } else {
            rig.wires[0].restore()
        }
        let replies = client.ask(&pipeline(round));
        for (step, reply) in replies.split_terminator("END").enumerate() {
            let hit = format!("STORED|VALUE k 0 6|{:06}|", round * 100 + step);
            assert!(
                [hit.as_str(), "STORED|"].contains(&reply.trim_start_matches('|')),
                "round {round}, step {step}: {reply}"
            );
        }
    }
    assert!(rig.proxy.metric("gutter_hits_total") > 0);
}

#[test]
fn a_get_for_many_keys_fails_over_in_a_few_batches() {
    let rig = pair(&[]);
    rig.cut(0);
    rig.client().ask(&format!("get {}", keys("k", 100).join(" ")));
    assert_eq!(rig.servers[1].stat("cmd_get"), 100);
    assert!(rig.proxy.metric(&format!("server_batch_size_count{{server=\"{}\"", rig.name(1))) <= 3);
}

#[test]
fn a_get_is_not_held_for_long_behind_one_that_is_unanswered() {
    let rig = Rig::start(1, "PoolRoute|all", &[]);
    let mut clients = [(); 3].map(|()| rig.client());
    clients[0].set("k", "v");
    rig.servers[0].freeze();
    for (client, batches) in clients.iter_mut().zip(2..) {
        client.send("get k\r\n");
        wait_until("the get is sent", || rig.proxy.metric("server_batch_size_count") == batches);
    }
    rig.servers[0].thaw();
    assert_eq!(clients.map(|mut client| client.line()), ["VALUE k 0 1"; 3]);
}

#[test]
fn servers_that_all_stall_once_all_come_back_warm() {
    let (rig, keys) = (Rig::start(3, "PoolRoute|all", &[SHORT_TIMEOUT]), keys("k", 60));
    let mut client = rig.client();
    client.set_all(&keys, "v");
    rig.servers.iter().for_each(Memcached::freeze);
    assert_eq!(client.holding(&keys, "v"), 0);
    assert!((0..3).all(|server| rig.proxy.is(rig.name(server), "down")));
    rig.servers.iter().for_each(Memcached::thaw);
    wait_until("all are back", || client.holding(&keys, "v") == 60);
}

#[test]
fn reads_take_a_server_out_only_after_enough_timeouts() {
    let rig = Rig::start(1, "PoolRoute|all", &["--server-timeout=200", "--timeouts-until-tko=3"]);
    let mut client = rig.client();
    rig.servers[0].freeze();
    for state in ["up", "up", "down"] {
        assert_eq!(client.get("k"), None);
        assert!(rig.proxy.is(rig.name(0), state));
    }
}

#[test]
fn a_closed_idle_connection_is_redialled_and_no_failure() {
    let rig = Rig::start(1, "PoolRoute|all", &[]);
    let mut client = rig.client();
    client.set("k", "v");
    rig.cut(0);
    wait_until("the proxy has noticed", || rig.proxy.metric("server_connections{") == 0);
    rig.restore(0);
    assert_eq!((client.get("k").as_deref(), rig.proxy.metric("server_errors_total")), (Some("v"), 0));
}

#[test]
fn an_oversize_value_neither_fails_over_nor_counts_against_the_server() {
    let rig = pair(&["--timeouts-until-tko=1"]);
    let reply = rig.client().ask(&format!("set k 0 0 2000000|{}", "x".repeat(2_000_000)));
    assert_eq!(reply, "SERVER_ERROR object too large for cache");
    assert_eq!((rig.proxy.metric("failovers_total"), rig.proxy.metric("server_errors_total")), (0, 0));
}

#[test]
fn the_replay_ends_under_a_steady_stream_of_new_deletes() {
    let rig = Rig::start(1, "PoolRoute|all", &[]);
    let (mut client, mut round) = (rig.client(), 0);
    let mut delete_more = || {
        round += 1;
        assert_eq!(client.count(&keys(&format!("{round}:"), 500), |key| format!("delete {key}"), "NOT_FOUND"), 500);
    };
    rig.cut(0);
    (0..20).for_each(|_| delete_more());
    rig.wires[0].restore();
    wait_until("the server is back", || {
        delete_more();
        rig.proxy.is(rig.name(0), "up")
    });
    assert!(rig.proxy.metric("server_deletes_replayed_total") >= 10_000);
}

#[test]
fn a_whole_cluster_fails_over_to_another() {
    let routes = |servers: &[&str]| {
        let route = serde_json::json!({"type": "FailoverWithExptimeRoute", "normal": "PoolRoute|east", "failover": "PoolRoute|west"});
        serde_json::json!({"pools": {"east": {"servers": servers[..2]}, "west": {"servers": servers[2..]}}, "route": route}).to_string()
    };
    let (rig, keys) = (Rig::with(5, &[], routes), keys("k", 200));
    let mut client = rig.client();
    client.set_all(&keys, "old");
    (0..2).for_each(|server| rig.cut(server));
    client.set_all(&keys[..100], "new");
    assert_eq!(client.holding(&keys, "new"), 100);
    (0..2).for_each(|server| rig.restore(server));
    assert_eq!((client.holding(&keys[..100], "old"), client.holding(&keys[100..], "old")), (0, 100));
}

#[test]
fn memcached_restarted_with_its_data_is_owed_what_it_missed() {
    let folder = tempfile::tempdir().unwrap();
    let mut server = Memcached::start_with(&["-m", "64", "-e", folder.path().join("memory").to_str().unwrap()]);
    let proxy = Proxy::start(
        &format!(r#"{{"pools": {{"p": {{"servers": ["{}"]}}}}, "route": "PoolRoute|p"}}"#, server.address),
        &[],
    );
    let mut client = proxy.client();
    client.set_all(&keys("k", 2), "old");
    server.process.signal(rustix::process::Signal::USR1);
    assert_eq!(server.process.exit_code(), Some(0));
    assert_eq!(client.ask("delete k0"), "NOT_FOUND");
    // memcached drops its data if it starts in the second in which it stopped.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    server.start_again();
    proxy.wait_for(&server.address, "up");
    assert_eq!(client.ask("get k0 k1"), "VALUE k1 0 3|old|END");
}

#[test]
fn a_get_right_behind_a_failed_delete_does_not_see_the_old_value() {
    let rig = Rig::start(1, "PoolRoute|all", &[SHORT_TIMEOUT, "--timeouts-until-tko=100"]);
    let mut client = rig.client();
    client.set("k", "old");
    rig.wires[0].hold_open_connections();
    client.send("delete k\r\n");
    wait_until("the delete has failed", || rig.proxy.metric("server_errors_total") > 0);
    assert_eq!(client.ask("get k"), "NOT_FOUND|END");
}

#[test]
fn marking_a_value_stale_does_not_keep_it_in_the_gutter() {
    let rig = pair(&[]);
    rig.cut(0);
    assert_eq!(rig.client().ask("set k 0 0 1|v|md k I T9000"), "STORED|HD");
    assert_eq!(rig.servers[1].get("k"), None);
}
