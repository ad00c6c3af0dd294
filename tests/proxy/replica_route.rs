//! `ReplicaRoute`.

use serde_json::{Value, json};

use crate::SHORT_TIMEOUT;
use crate::support::{Client, Memcached, Proxy, Rig, keys, wait_until};

fn route(children: impl Into<Value>, prefer: &str) -> String {
    json!({"type": "ReplicaRoute", "children": children.into(), "prefer": prefer}).to_string()
}

fn rig(replicas: usize, flags: &[&str]) -> Rig {
    Rig::start(replicas, &route("Pool|all", "first"), flags)
}

fn restart(rig: &mut Rig, server: usize) {
    rig.servers[server].start_again();
    let closed = format!("server_connections{{server=\"{}\"}}", rig.name(server));
    wait_until("the proxy has seen the connection close", || rig.proxy.metric(&closed) == 0);
    rig.proxy.wait_for(rig.name(server), "up");
}

fn read_one_by_one(client: &mut Client, keys: &[String], value: &str) {
    keys.iter().for_each(|key| assert_eq!(client.get(key).as_deref(), Some(value), "{key}"));
}

#[test]
fn every_command_is_answered_as_one_memcached_would_and_all_replicas_end_alike() {
    let commands = [
        "get K",
        "set K 3 0 1|5",
        "set K 0 -1 1|5",
        "add K 0 0 1|7",
        "replace K 0 0 1|8",
        "append K 0 0 1|0",
        "incr K 2",
        "touch K 0",
        "touch K -1",
        "gat 0 K",
        "gat -1 K",
        "delete K",
        "mg K v f k Oo",
        "mg K T0 v",
        "ms K 1 ME|4",
        "ms K 1 MA|4",
        "ms K 1 F9|6",
        "md K",
        "md K C9999999",
        "ma K v",
        "ma K N0 J3 v",
        "cas K 0 0 1 9999999|x",
    ];
    let (rig, bare, mut random) = (rig(3, &[]), Memcached::start(), fastrand::Rng::with_seed(1));
    let (mut clients, keys) = ([rig.client(), bare.client()], keys("k", 300));
    for key in &keys {
        let lines = (0..6).map(|_| random.choice(commands).unwrap().replace('K', key)).collect::<Vec<_>>().join("|");
        assert_eq!(clients[0].ask(&lines), clients[1].ask(&lines), "{lines}");
    }
    let all = |server: &Memcached| {
        server.client().ask(&keys.iter().map(|key| format!("mg {key} v f t")).collect::<Vec<_>>().join("|"))
    };
    rig.servers.iter().for_each(|server| assert_eq!(all(server), all(&bare)));
}

#[test]
fn a_cas_and_a_lease_are_decided_once_and_reach_every_replica() {
    let rig = rig(3, &[]);
    let (mut client, other) = (rig.client(), rig.second_proxy(&[]));
    for key in keys("k", 10) {
        let token = client.ask(&format!("lease-get {key}")).split(' ').nth(2).unwrap().to_owned();
        assert!(other.client().ask(&format!("lease-get {key}")).starts_with(&format!("LVALUE {key} 1 ")));
        assert_eq!(client.ask(&format!("get {key}|lease-set {key} {token} 0 0 1|v")), "END|STORED");
        assert_eq!(rig.values(&key), ["v"; 3]);
        let cas = client.last_word(&format!("gets {key}"));
        assert_eq!(other.client().ask(&format!("cas {key} 0 0 1 {cas}|w|cas {key} 0 0 1 {cas}|x")), "STORED|EXISTS");
        assert_eq!(rig.values(&key), ["w"; 3]);
    }
}

#[test]
fn sidecars_that_list_the_replicas_in_different_orders_agree_on_who_decides() {
    let rig = Rig::start(3, &route(json!(["PoolRoute|a", "PoolRoute|b", "PoolRoute|c"]), "first"), &[]);
    let other = Proxy::start(&rig.routes(&route(json!(["PoolRoute|c", "PoolRoute|a", "PoolRoute|b"]), "first")), &[]);
    rig.client().set_all(&keys("k", 30), "v");
    for key in keys("k", 30) {
        assert_eq!(rig.client().ask(&format!("gets {key}")), other.client().ask(&format!("gets {key}")));
    }
}

#[test]
fn everything_works_on_the_last_replica_and_a_lock_is_still_held_there() {
    for last in 0..3 {
        let (rig, locks) = (rig(3, &[]), keys("lock", 10));
        let mut client = rig.client();
        let add = |key: &str| format!("add {key} 0 0 1|v");
        assert_eq!(
            (client.count(&locks, add, "STORED"), client.ask("set n 0 0 1|1|set k 0 0 3|old")),
            (10, "STORED|STORED".into())
        );
        let others = || (0..3).filter(|&other| other != last);
        others().for_each(|other| rig.cut(other));
        assert_eq!(client.count(&locks, add, "NOT_STORED"), 10);
        assert_eq!(client.ask("incr n 1|set k 0 0 3|new|get k|delete lock0"), "2|STORED|VALUE k 0 3|new|END|DELETED");
        others().for_each(|other| rig.restore(other));
        assert!(!rig.values("k").contains(&"old".into()) && rig.values("lock0") == ["-"; 3]);
        assert_eq!(
            client.ask(&format!("incr n 1|get k|{}|{}", add("lock0"), add("lock1"))),
            "3|VALUE k 0 3|new|END|STORED|NOT_STORED"
        );
    }
}

/// The timeout is a minute, so a read that waited for it would count as an error.
#[test]
fn reads_do_not_wait_for_a_frozen_replica() {
    for frozen in 0..2 {
        let (rig, keys) = (rig(2, &[]), keys("k", 500));
        let mut client = rig.client();
        client.set_all(&keys, "v");
        rig.servers[frozen].freeze();
        read_one_by_one(&mut client, &keys, "v");
        assert_eq!((client.get("absent"), rig.proxy.server_errors()), (None, 0));
        assert!(rig.proxy.metric("replica_hedges_total") <= 32 + 25);
    }
}

#[test]
fn hedges_keep_to_their_budget() {
    let spiky = |pool: &str| json!({"type": "LatencyInjectionRoute", "child": pool, "total_latency_percentile_ms": [[70, 0], [100, 30]]});
    let rig = Rig::start(2, &route(json!([spiky("PoolRoute|a"), spiky("PoolRoute|b")]), "first"), &[]);
    rig.servers.iter().for_each(|server| server.client().set("k", "v"));
    let mut client = rig.client();
    (0..40).for_each(|_| assert_eq!(client.ask(&["get k"; 50].join("|")).matches("|v|").count(), 50));
    assert!((1..=32 + 100).contains(&rig.proxy.metric("replica_hedges_total")));
}

#[test]
fn reads_go_to_the_nearest_or_to_the_first() {
    let far = json!({"type": "LatencyInjectionRoute", "child": "PoolRoute|a", "before_latency_ms": 300});
    let (near, keys) = (Rig::start(2, &route(json!([far, "PoolRoute|b"]), "nearest"), &[]), keys("k", 400));
    near.servers.iter().for_each(|server| server.client().set_all(&keys, "v"));
    read_one_by_one(&mut near.client(), &keys, "v");
    assert!(near.servers[0].stat("cmd_get") < 60);

    let first = rig(2, &[]);
    first.servers.iter().for_each(|server| server.client().set_all(&keys, "v"));
    read_one_by_one(&mut first.client(), &keys, "v");
    assert!(first.servers[0].stat("cmd_get") > first.servers[1].stat("cmd_get"));
}

#[test]
fn replicas_that_restart_in_turn_lose_no_key_that_is_read_between() {
    let (mut rig, keys) = (rig(2, &[]), keys("k", 100));
    let mut client = rig.client();
    assert_eq!(client.count(&keys, |key| format!("set {key} 7 5000 1|v"), "STORED"), 100);
    for server in [1, 0] {
        restart(&mut rig, server);
        read_one_by_one(&mut client, &keys, "v");
        wait_until("the replica is full again", || {
            rig.servers[server].client().count(&keys, |key| format!("mg {key} f"), "HD f7") == 100
        });
        assert!((4800..=5000).contains(&rig.servers[server].client().ttl("k0")));
    }
}

#[test]
fn a_decider_that_has_restarted_empty_does_not_give_a_lock_twice_or_restart_a_counter() {
    let (mut rig, keys) = (rig(2, &[]), keys("k", 40));
    let mut client = rig.client();
    client.set_all(&keys, "1");
    restart(&mut rig, 0);
    assert_eq!(client.count(&keys[..20], |key| format!("add {key} 0 0 1|0"), "NOT_STORED"), 20);
    assert_eq!(client.count(&keys[20..], |key| format!("ma {key} N0 J0 v"), "2"), 20);
}

#[test]
fn without_refill_a_miss_is_a_miss() {
    let rig =
        Rig::start(2, r#"{"type": "ReplicaRoute", "children": "Pool|all", "prefer": "first", "refill": false}"#, &[]);
    rig.servers[1].client().set("k", "v");
    wait_until("the first replica answers", || rig.client().get("k").is_none());
    assert_eq!(rig.values("k"), ["-", "v"]);
}

#[test]
fn a_value_that_is_owed_a_delete_is_not_copied_back() {
    // Only the first sidecar's wires are cut, so the second still reads the old copy.
    let (rig, keys) = (rig(2, &[SHORT_TIMEOUT]), keys("k", 20));
    let pools = json!({"all": {"servers": [rig.servers[0].address, rig.servers[1].address]}});
    let other = Proxy::start(&format!(r#"{{"pools": {pools}, "route": {}}}"#, route("Pool|all", "first")), &[]);
    let mut client = rig.client();
    client.set_all(&keys, "old");
    rig.cut(1);
    assert_eq!(client.count(&keys, |key| format!("delete {key}"), "DELETED"), 20);
    wait_until("the second sidecar has met the old copies", || other.client().holding(&keys, "old") == 20);
    wait_until("its refills are over", || other.outstanding() == 0);
    rig.restore(1);
    assert_eq!((client.holding(&keys, "old"), other.metric("replica_refills_total")), (0, 0));
}

#[test]
fn a_counter_that_many_increment_at_once_goes_on_after_its_decider_has_restarted() {
    let (mut rig, keys) = (rig(2, &[]), keys("n", 50));
    rig.client().set_all(&keys, "0");
    restart(&mut rig, 0);
    std::thread::scope(|scope| {
        for (mut client, command) in (0..6).map(|_| rig.client()).zip(["incr K 1", "ma K v"].iter().cycle()) {
            let lines = keys.iter().map(|key| command.replace('K', key)).collect::<Vec<_>>().join("|");
            scope.spawn(move || client.ask(&lines));
        }
    });
    rig.servers.iter().for_each(|server| assert_eq!(server.client().holding(&keys, "6"), 50));
}

#[test]
fn a_lock_that_was_taken_again_during_its_deciders_outage_is_still_held_afterwards() {
    let (rig, locks) = (rig(2, &[]), keys("lock", 20));
    let (mut client, add) = (rig.client(), |key: &str| format!("add {key} 0 0 1|v"));
    assert_eq!(client.count(&locks, |key| format!("{}|delete {key}", add(key)), "DELETED"), 20);
    rig.cut(0);
    assert_eq!(client.count(&locks, add, "STORED"), 20);
    rig.restore(0);
    wait_until("nothing is owed", || rig.owed(0) == 0);
    assert_eq!(client.count(&locks, add, "STORED"), 0);
}

#[test]
fn a_decider_that_fails_just_after_it_has_decided_takes_no_counter_with_it() {
    let (rig, keys) = (rig(2, &[]), keys("n", 20));
    let mut client = rig.client();
    client.set_all(&keys, "1");
    // The read of the outcome is the only request with these flags.
    rig.wires[0].hang_up_at(" c f t u v");
    keys.iter().for_each(|key| assert_eq!(client.ask(&format!("incr {key} 1")), "2"));
    assert_eq!(rig.servers[1].client().holding(&keys, "2"), 20);
}
