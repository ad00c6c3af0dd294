//! SIGUSR2: the proxy becomes the binary at its path, and its clients notice nothing.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Authority, BINARY, Client, DEADLINE, Proxy, Rig, free_port, one_pool, wait_until};

/// A rig whose proxy is started through the symlink `memrouter` in its folder. `scripts/upgrade-from`
/// has that lead to an earlier release.
fn linked(flags: &[&str]) -> Rig {
    let mut rig = Rig::start(2, "PoolRoute|all", &[&["--drain-timeout=60000"], flags].concat());
    rig.proxy.stop();
    symlink(&rig.proxy.command[0], rig.proxy.path("memrouter")).unwrap();
    rig.proxy.command = vec![rig.proxy.path("memrouter").display().to_string()];
    rig.proxy.launch();
    rig
}

/// Points the symlink at a shell script.
fn install(proxy: &Proxy, script: &str) {
    proxy.write("new", format!("#!/bin/bash\n{script}\n"));
    fs::set_permissions(proxy.path("new"), fs::Permissions::from_mode(0o755)).unwrap();
    fs::remove_file(proxy.path("memrouter")).unwrap();
    symlink("new", proxy.path("memrouter")).unwrap();
}

fn signal_and_wait_for(proxy: &Proxy, line: &str) {
    let before = proxy.log().matches(line).count();
    proxy.process().signal(Signal::USR2);
    wait_until(&format!("the log says {line:?}"), || proxy.log().matches(line).count() > before);
}

pub fn upgrade(proxy: &Proxy) {
    signal_and_wait_for(proxy, "listening");
}

#[test]
fn the_wait_for_a_crashed_proxys_writes_outlasts_an_upgrade() {
    let bytes_for_the_first_get = |rig: &Rig| {
        upgrade(&rig.proxy);
        let read = || rig.servers.iter().map(|server| server.stat("bytes_read")).sum::<u64>();
        let before = read();
        assert_eq!(rig.client().get("k"), None);
        read() - before
    };
    let mut rig = linked(&[]);
    let without_probes = bytes_for_the_first_get(&rig);
    rig.proxy.launch();
    wait_until("it listens again", || rig.proxy.log().matches("listening").count() == 4);
    assert!(bytes_for_the_first_get(&rig) > without_probes, "the server was not probed first");
    // The other server has yet to be used, which is no reason to wait for this one again.
    assert_eq!(bytes_for_the_first_get(&rig), without_probes);
}

#[test]
fn twenty_upgrades_under_pipelined_load_lose_nothing() {
    let (rig, done) = (linked(&["--num-proxies=2", "--pid-file=pid"]), AtomicBool::new(false));
    rig.client().set("counter", "0");
    let count = |mut client: Client| {
        let mut sent = 0;
        while !done.load(Ordering::Relaxed) {
            let replies = client.ask(&["incr counter 1|get a b c"; 100].join("|"));
            assert_eq!(
                replies.split("|END").filter(|reply| reply.trim_start_matches('|').parse::<u64>().is_ok()).count(),
                100,
                "{replies}"
            );
            sent += 100;
        }
        sent
    };
    let connect_afresh = || {
        let mut sent = 0;
        while !done.load(Ordering::Relaxed) {
            sent += u64::from(rig.client().ask("incr counter 1").parse::<u64>().unwrap() > 0);
        }
        sent
    };
    let (sent, descriptors) = std::thread::scope(|scope| {
        let clients =
            [scope.spawn(|| count(rig.client())), scope.spawn(|| count(rig.client())), scope.spawn(connect_afresh)];
        let upgrades =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| (0..20).for_each(|_| upgrade(&rig.proxy))));
        done.store(true, Ordering::Relaxed);
        upgrades.unwrap();
        (clients.map(|client| client.join().unwrap()).iter().sum::<u64>(), rig.proxy.process().descriptors())
    });
    assert_eq!(rig.client().get("counter").unwrap().trim(), sent.to_string());
    assert_eq!(fs::read_to_string(rig.proxy.path("pid")).unwrap().trim(), rig.proxy.process().0.id().to_string());
    assert!(descriptors < 45, "{descriptors}");
}

#[test]
fn the_new_binary_takes_over_half_read_requests_unread_replies_and_debts() {
    let rig = linked(&["--max-value-mb=1"]);
    let (mut half_line, mut half_value, mut skipping, mut binary, mut unread) =
        (rig.client(), rig.client(), rig.client(), rig.client(), rig.client());
    let (noop, large) = ([&[0x80, 0x0a][..], &[0; 22]].concat(), "x".repeat(900_000));
    unread.set("b", &large);
    let (up, down) = if rig.servers[0].has("b") { (0, 1) } else { (1, 0) };
    rig.cut(down);
    unread.count(&crate::support::keys("owed", 50), |key| format!("delete {key}"), "NOT_FOUND");
    let owed = rig.owed(down);
    half_line.send("vers");
    half_value.send("append b 0 0 2\r\ny");
    skipping.send("append b 0 0 2000000\r\nflush_all\r\n");
    binary.send(&noop[..5]);
    unread.send("get b b b b b b b b\r\n");
    assert_eq!((skipping.line().contains("too large"), unread.line()), (true, "VALUE b 0 900000".into()));

    install(&rig.proxy, &format!("echo \"$MEMROUTER_UPGRADE_FROM\" > ran; exec {BINARY} \"$@\""));
    upgrade(&rig.proxy);
    assert!(fs::read_to_string(rig.proxy.path("ran")).unwrap().trim().parse::<u32>().is_ok(), "the new file was run");
    assert_eq!(unread.read_through(b"END\r\n").unwrap().len(), 8 * (18 + 900_002) - 18 + 5);
    assert!(half_line.ask("ion").starts_with("VERSION") && half_value.ask("z") == "STORED");
    assert_eq!(skipping.ask(&"j".repeat(2_000_000 - 11)), "");
    binary.send(&noop[5..]);
    assert_eq!(binary.finish()[..2], [0x81, 0x0a]);
    assert!(rig.servers[up].get("b").unwrap().ends_with("xyz") && owed > 0 && rig.owed(down) == owed);
}

#[test]
fn the_binary_that_takes_over_delivers_the_old_ones_debts() {
    let (rig, keys) = (linked(&["--num-proxies=2"]), crate::support::keys("k", 100));
    let mut clients = [(); 4].map(|()| rig.client());
    clients[0].set_all(&keys, "old");
    rig.cut(1);
    clients[1].count(&keys[..50], |key| format!("delete {key}"), "DELETED");
    assert!(rig.owed(1) > 0 && !rig.held_by(1, &keys[..50]).is_empty());

    install(&rig.proxy, &format!("exec {BINARY} \"$@\""));
    upgrade(&rig.proxy);
    rig.restore(1);
    for client in &mut clients {
        assert_eq!([client.holding(&keys[..50], "old"), client.holding(&keys[50..], "old")], [0, 50]);
    }
}

#[test]
fn the_old_binary_carries_on_if_the_new_one_cannot_take_over() {
    let rig = linked(&["--disable-reload-configs"]);
    let mut client = rig.client();
    client.set("k", "v");
    rig.proxy.write("routes.json", rig.routes("PoolRoute|nowhere"));
    signal_and_wait_for(&rig.proxy, "no pool named");
    install(&rig.proxy, "exit 0");
    signal_and_wait_for(&rig.proxy, "did not consent");
    fs::remove_file(rig.proxy.path("memrouter")).unwrap();
    signal_and_wait_for(&rig.proxy, "cannot run it");
    assert_eq!((client.get("k").as_deref(), rig.proxy.metric("requests_total")), (Some("v"), 2));
}

#[test]
fn a_binary_that_vanishes_after_its_trial_is_replaced_by_the_old_one() {
    let rig = linked(&[]);
    let mut client = rig.client();
    client.set("k", "v");
    install(&rig.proxy, &format!("rm new; exec {BINARY} \"$@\""));
    upgrade(&rig.proxy);
    assert!(rig.proxy.log().contains("this one starts afresh") && client.get("k").is_some());
}

#[test]
fn tls_clients_are_drained_and_can_connect_again() {
    let (authority, port) = (Authority::new(), free_port().to_string());
    let identity = authority.issue("127.0.0.1");
    let rig = linked(&[
        "--ssl-port",
        &port,
        "--server-pem-cert-path",
        &identity.cert,
        "--server-pem-key-path",
        &identity.key,
    ]);
    let near =
        Proxy::start(&one_pool(json!({"servers": [format!("127.0.0.1:{port}")], "tls": {"ca": authority.ca}})), &[]);
    near.client().set("k", "v");
    upgrade(&rig.proxy);
    wait_until("the old connection is closed", || near.metric("server_connections{") == 0);
    assert_eq!((near.client().get("k").as_deref(), near.metric("server_errors_total")), (Some("v"), 0));
}

#[test]
fn systemd_is_told_of_readiness_and_of_stopping() {
    let mut proxy = Proxy::new(r#"{"route": "NullRoute"}"#, &[]).under("export NOTIFY_SOCKET=$PWD/notify");
    let systemd = UnixDatagram::bind(proxy.path("notify")).unwrap();
    systemd.set_read_timeout(Some(DEADLINE)).unwrap();
    let next = || {
        let mut message = [0; 100];
        let len = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).trim().to_owned()
    };
    proxy.launch();
    assert_eq!(next(), "READY=1");
    proxy.stop();
    assert_eq!(next(), "STOPPING=1");
}

#[test]
fn a_route_file_that_breaks_after_the_trial_leaves_the_old_routes_in_force() {
    let rig = linked(&[]);
    let mut client = rig.client();
    client.set("k", "v");
    install(&rig.proxy, &format!("[[ $MEMROUTER_UPGRADE_FROM ]] && echo broken > routes.json; exec {BINARY} \"$@\""));
    upgrade(&rig.proxy);
    assert!(rig.proxy.log().contains("the old routes stay in force") && client.get("k").is_some());
}

#[test]
fn values_kept_as_stale_stay_hidden_after_an_upgrade() {
    let rig = linked(&[]);
    rig.proxy.reload(&rig.routes(r#"{"type": "LeaseRoute", "child": "PoolRoute|all", "stale_ttl": 600}"#));
    assert_eq!(rig.client().ask("set k 0 0 3|old|delete k"), "STORED|DELETED");
    rig.proxy.reload(&rig.routes("PoolRoute|all"));
    upgrade(&rig.proxy);
    assert_eq!(rig.client().get("k"), None);
}

#[test]
fn a_client_that_has_stalled_does_not_hold_the_others_up() {
    let rig = linked(&[]);
    let (mut stalled, mut other) = (rig.client(), rig.client());
    other.set("b", &"x".repeat(900_000));
    stalled.send("get b\r\n".repeat(100));
    assert_eq!(stalled.line(), "VALUE b 0 900000");
    upgrade(&rig.proxy);
    assert!(rig.proxy.log().contains("clients that have stalled") && other.get("b").is_some());
}

#[test]
fn sigterm_during_an_upgrade_stops_the_proxy() {
    let mut rig = linked(&[]);
    let mut client = rig.client();
    rig.servers.iter().for_each(|server| server.freeze());
    client.send("get k\r\n");
    wait_until("the get is sent", || rig.proxy.outstanding() == 1);
    signal_and_wait_for(&rig.proxy, "upgrading");
    rig.proxy.process().signal(Signal::TERM);
    rig.servers.iter().for_each(|server| server.thaw());
    assert_eq!((client.line(), rig.proxy.process_mut().exit_code()), ("END".into(), Some(0)));
}
