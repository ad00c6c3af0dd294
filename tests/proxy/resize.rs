//! Pools that change. `tests/faults/resize.rs` has them under load, with several sidecars.

use serde_json::{Value, json};

use crate::support::{Memcached, Proxy, Relay, Release, free_port, keys, memrouter, one_pool, wait_until};
use crate::upgrade::upgrade;

/// Too large to be carried over unasked.
fn large(text: &str) -> String {
    text.repeat(400)
}

fn servers<const N: usize>() -> [Memcached; N] {
    std::array::from_fn(|_| Memcached::start())
}

/// A test that has to see a step makes it long, and the others keep them short.
fn pool(servers: &[&Memcached], skew: u64, warm: u64) -> Value {
    let servers: Vec<_> = servers.iter().map(|server| &server.address).collect();
    json!({"servers": servers, "resize": {"skew": skew, "warm": warm}})
}

fn file(pool: Value, hash: impl Into<Value>) -> String {
    json!({"pools": {"main": pool}, "route": {"type": "PoolRoute", "pool": "main", "hash": hash.into()}}).to_string()
}

fn quick(servers: &[&Memcached]) -> String {
    file(pool(servers, 1, 1), "Ring")
}

fn in_step_1(servers: &[&Memcached]) -> String {
    file(pool(servers, 600, 600), "Ring")
}

fn in_step_2(servers: &[&Memcached]) -> String {
    file(pool(servers, 1, 600), "Ring")
}

fn resize(proxy: &Proxy, routes: &str) {
    proxy.reload(routes);
    wait_until("the resize is over", || {
        proxy.log().matches("the resize is over").count() == proxy.metric("config_reloads_total") as usize
    });
}

fn status(proxy: &Proxy) -> Value {
    serde_json::from_str::<Value>(&proxy.page("/status.json")).unwrap()["resizes"][0].take()
}

#[test]
fn in_step_2_a_miss_is_copied_from_the_old_owner_with_its_flags_and_lifetime() {
    let ([a, b], keys) = (servers(), keys("k", 100));
    let proxy = Proxy::start(&in_step_2(&[&a]), &[]);
    let mut client = proxy.client();
    assert_eq!(client.count(&keys, |key| format!("set {key} 7 5000 400|{}", large("v")), "STORED"), 100);
    proxy.reload(&in_step_2(&[&b]));
    proxy.wait_for_step(2);
    for _ in 0..2 {
        assert_eq!(client.holding(&keys, &large("v")), 100);
        assert_eq!(proxy.metric("resize_old_owner_hits_total"), 100);
    }
    assert_eq!(b.client().count(&keys, |key| format!("mg {key} f"), "HD f7"), 100);
    assert!((4900..=5000).contains(&b.client().ttl("k0")));
    assert_eq!(client.ask("delete k0|set k1 0 0 1|w|get k0 k1|mg absent v"), "DELETED|STORED|VALUE k1 0 1|w|END|EN");
    assert!(!a.has("k0") && !a.has("k1") && !b.has("absent"));
    let status = status(&proxy);
    assert_eq!([&status["step"], &status["moving"], &status["leaving"]], [&json!(2), &json!(1.0), &json!([a.address])]);
}

#[test]
fn in_step_1_everything_goes_to_the_old_owner_and_the_new_one_is_swept() {
    let [a, b] = servers();
    let proxy = Proxy::start(&in_step_1(&[&a]), &[]);
    b.client().set("old", "from an earlier time");
    proxy.reload(&in_step_1(&[&b]));
    wait_until("the new owner is swept", || !b.has("old"));
    assert_eq!(proxy.client().ask("set k 0 0 1|1|incr k 1|add lock 0 0 1|v|get old"), "STORED|2|STORED|END");
    assert_eq!(
        [a.get("k"), a.get("lock"), b.get("k"), b.get("lock")],
        [Some("2".into()), Some("v".into()), None, None]
    );
}

#[test]
fn every_command_on_a_moving_key_is_answered_as_one_memcached_would() {
    let commands = [
        "get K",
        "set K 3 0 1|5",
        "set K 0 -1 1|5",
        "add K 0 0 1|7",
        "replace K 0 0 1|8",
        "append K 0 0 1|0",
        "prepend K 0 0 1|1",
        "incr K 2",
        "decr K 1",
        "touch K 0",
        "touch K -1",
        "gat 0 K",
        "delete K",
        "mg K v f k Oo",
        "mg K s",
        "mg K T0 v",
        "mg K v q",
        "ms K 1 ME|4",
        "ms K 1 MA|4",
        "ms K 1 MR k|4",
        "ms K 1 F9|6",
        "md K",
        "md K C9999999",
        "ma K v",
        "ma K N0 J3 v",
        "cas K 0 0 1 9999999|x",
    ];
    for (step, routes) in [(1, in_step_1 as fn(&[&Memcached]) -> String), (2, in_step_2)] {
        let ([a, b, bare], keys) = (servers(), keys("k", 300));
        let proxy = Proxy::start(&routes(&[&a]), &[]);
        let mut clients = [proxy.client(), bare.client()];
        clients.iter_mut().for_each(|client| client.set_all(&keys[..200], "1"));
        proxy.reload(&routes(&[&b]));
        wait_until("the new owner is swept", || proxy.log().contains("swept a server"));
        proxy.wait_for_step(step);
        let mut random = fastrand::Rng::with_seed(step);
        for key in &keys {
            let lines =
                (0..6).map(|_| random.choice(commands).unwrap().replace('K', key)).collect::<Vec<_>>().join("|");
            // memcached pads a counter that gets shorter, unless something else has just used the item.
            let [ours, expected] = clients.each_mut().map(|client| client.ask(&lines));
            assert!(
                ours == expected || expected.contains(" |") || lines.contains("decr"),
                "step {step}: {lines}\n{ours}\n{expected}"
            );
        }
    }
}

#[test]
fn a_cas_or_a_lease_that_is_taken_in_a_step_works_until_the_key_changes() {
    for (step, routes) in [(1, in_step_1 as fn(&[&Memcached]) -> String), (2, in_step_2)] {
        let [a, b] = servers();
        let proxy = Proxy::start(&routes(&[&a]), &[]);
        let mut client = proxy.client();
        client.set("k", "v");
        proxy.reload(&routes(&[&b]));
        wait_until("the new owner is swept", || {
            proxy.log().contains("swept a server") && status(&proxy)["step"] == step
        });
        proxy.wait_for_step(step);
        // The sweep's end changes the routes once more.
        wait_until("a CAS is accepted", || {
            let cas = client.last_word("gets k");
            client.ask(&format!("cas k 0 0 1 {cas}|w|cas k 0 0 1 {cas}|x")) == "STORED|EXISTS"
        });
        for (key, between, outcome) in [("a", "get a", "END|STORED"), ("b", "delete b", "DELETED|NOT_STORED")] {
            let token = client.ask(&format!("lease-get {key}")).split(' ').nth(2).unwrap().to_owned();
            assert!(client.ask(&format!("lease-get {key}")).starts_with(&format!("LVALUE {key} 1 ")));
            assert_eq!(client.ask(&format!("{between}|lease-set {key} {token} 0 0 1|v")), outcome, "step {step}");
        }
    }
}

#[test]
fn locks_and_counters_that_nobody_touches_outlast_a_change_of_hash_or_weight() {
    let ([a, b, c], keys) = (servers(), keys("k", 300));
    let pool = || pool(&[&a, &b, &c], 1, 1);
    let mut without = pool();
    without["resize"] = json!(false);
    let proxy = Proxy::start(&file(without, "Ch3"), &[]);
    proxy.client().set_all(&keys, "5");
    assert_eq!(proxy.client().ask("ms YSBi 1 b|v"), "HD");
    for hash in [json!("Ring"), json!({"hash_func": "Ring", "weights": [0.1, 1, 3]})] {
        resize(&proxy, &file(pool(), hash));
        assert_eq!(proxy.client().count(&keys, |key| format!("add {key} 0 0 1|0"), "NOT_STORED"), 300);
        assert_eq!(proxy.client().ask("mg YSBi b v"), "VA 1|v");
    }
    assert_eq!(proxy.client().count(&keys, |key| format!("incr {key} 1"), "6"), 300);
}

#[test]
fn a_server_that_leaves_misses_deletes_and_returns_serves_none_of_them() {
    let cases: [(Release, &[&str], &str); 3] = [
        (Release::Old, &[], "swept a server"),
        (Release::Current, &[], "swept a server"),
        (Release::usual(), &["-X"], "flushed the server"),
    ];
    std::thread::scope(|scope| {
        for (release, flags, said) in cases {
            scope.spawn(move || {
                let (a, b, keys) = (release.start(&[]), release.start(flags), keys("k", 2000));
                let proxy = Proxy::start(&quick(&[&a, &b]), &[]);
                proxy.client().set_all(&keys, "old");
                resize(&proxy, &quick(&[&a]));
                proxy.client().count(&keys, |key| format!("delete {key}"), "DELETED");
                assert!(b.client().holding(&keys, "old") > 500);
                resize(&proxy, &quick(&[&a, &b]));
                assert_eq!(proxy.client().holding(&keys, "old"), 0);
                assert!(proxy.log().contains(said));
            });
        }
    });
}

#[test]
fn a_server_that_can_be_neither_swept_nor_flushed_is_never_read_and_can_be_taken_out_again() {
    let ([a, c], b) = (servers(), Memcached::start_with(&["-X", "-F"]));
    let proxy = Proxy::start(&quick(&[&a]), &[]);
    b.client().set("k", "old");
    proxy.reload(&quick(&[&b]));
    wait_until("the resize is held up", || proxy.metric("resize_held_up") == 1);
    wait_until("the page says why", || {
        status(&proxy)["held_up_by"].to_string().contains("neither a sweep nor a flush")
    });
    assert_eq!((proxy.metric("resize_step"), proxy.client().get("k")), (1, None));
    proxy.reload(&in_step_2(&[&c]));
    proxy.wait_for_step(2);
}

#[test]
fn a_sidecar_that_starts_restarts_or_is_upgraded_during_the_steps_joins_them() {
    let ([a, b], keys) = (servers(), keys("k", 400));
    let mut first = Proxy::start(&in_step_2(&[&a]), &[]);
    first.client().set_all(&keys, &large("v"));
    // As in a rolling deployment, no sidecar reloads.
    let second = Proxy::start(&in_step_2(&[&a, &b]), &[]);
    second.wait_for_step(2);
    let is_warm = |proxy: &Proxy, keys| assert_eq!(proxy.client().holding(keys, &large("v")), 100);
    is_warm(&Proxy::start(&in_step_2(&[&a, &b]), &[]), &keys[..100]);
    first.wait_for_step(2);
    is_warm(&first, &keys[100..200]);
    first.launch();
    is_warm(&first, &keys[200..300]);
    upgrade(&second);
    is_warm(&second, &keys[300..]);
    assert!(b.client().holding(&keys, &large("v")) > 100);
}

#[test]
fn a_sidecar_that_restarts_with_all_new_servers_remembers_the_old_ones() {
    let [a, b] = servers();
    let mut proxy = Proxy::start(&in_step_2(&[&a]), &[]);
    proxy.client().set("k", "v");
    wait_until("the placement is on disk", || proxy.path("journal/main.placement").exists());
    proxy.stop();
    proxy.write("routes.json", in_step_2(&[&b]));
    proxy.launch();
    proxy.wait_for_step(2);
    assert_eq!(proxy.client().get("k").as_deref(), Some("v"));
}

#[test]
fn an_old_owner_that_is_gone_costs_misses_and_no_errors() {
    let [mut a, b] = servers();
    let proxy = Proxy::start(&in_step_2(&[&a]), &[]);
    a.kill();
    proxy.reload(&in_step_2(&[&b]));
    proxy.wait_for_step(2);
    let replies = proxy.client().ask("add n 0 0 1|1|incr n 1|get k|set k 0 0 1|v|get k|delete k");
    assert_eq!(replies, "STORED|2|END|STORED|VALUE k 0 1|v|END|DELETED");
}

#[test]
fn a_rolling_restart_does_not_wait_for_the_change_before_it() {
    let ([a, mut b, c], keys) = (servers(), keys("k", 100));
    let proxy = Proxy::start(&in_step_2(&[&a]), &[]);
    proxy.reload(&in_step_2(&[&a, &b]));
    proxy.wait_for_step(2);
    b.kill();
    proxy.reload(&in_step_2(&[&a, &c]));
    wait_until("every key has a server again", || {
        proxy.client().count(&keys, |key| format!("set {key} 0 0 1|v"), "STORED") == 100
    });
    assert!(c.client().holding(&keys, "v") > 0);
}

#[test]
fn a_replica_that_returns_is_not_read_before_it_is_swept_and_one_that_leaves_still_gets_deletes() {
    let [a, b] = servers();
    let policies = json!({"get": "MissFailoverRoute|Pool|main"});
    let route = json!({"type": "OperationSelectorRoute", "operation_policies": policies, "default_policy": "AllSyncRoute|Pool|main"});
    let replicas =
        |servers: &[&Memcached]| json!({"pools": {"main": pool(servers, 1, 600)}, "route": route}).to_string();
    let proxy = Proxy::start(&replicas(&[&a]), &[]);
    proxy.client().set("left", "v");
    b.client().set("k", "old");
    proxy.reload(&replicas(&[&b]));
    wait_until("the new replica is written", || {
        assert_eq!(proxy.client().get("k"), None);
        proxy.client().set("new", "v");
        b.has("new")
    });
    assert_eq!((proxy.client().ask("get k|delete left"), a.has("left")), ("END|NOT_FOUND".into(), false));
}

#[test]
fn a_write_that_the_gutter_takes_is_owed_to_both_owners() {
    let [a, b, gutter] = servers();
    let routes = |server: &Memcached| {
        let pools = json!({"main": pool(&[server], 1, 600), "gutter": {"servers": [gutter.address]}});
        json!({"pools": pools, "route": serde_json::from_str::<Value>(crate::GUTTER).unwrap()}).to_string()
    };
    let proxy = Proxy::start(&routes(&a), &[crate::SHORT_TIMEOUT]);
    proxy.client().set("k", "old");
    proxy.reload(&routes(&b));
    proxy.wait_for_step(2);
    assert_eq!(proxy.client().get("k").as_deref(), Some("old"));
    b.freeze();
    proxy.client().set("k", "new");
    assert_eq!((proxy.client().get("k").as_deref(), a.has("k")), (Some("new"), false));
    b.thaw();
    proxy.wait_for(&b.address, "up");
    assert_eq!(proxy.client().get("k"), None);
}

#[test]
fn clients_cannot_touch_the_record() {
    let [a] = servers();
    let proxy = Proxy::start(&quick(&[&a]), &[]);
    assert!(proxy.client().ask("delete memrouter:shared:resize:1:0").starts_with("CLIENT_ERROR"));
}

#[test]
fn check_and_explain_tell_the_steps_and_how_long_they_take() {
    let (folder, ports) = (tempfile::tempdir().unwrap(), [(); 3].map(|()| format!("127.0.0.1:{}", free_port())));
    let [old, new] = [("old", &ports[..2]), ("new", &ports[2..])].map(|(name, servers)| {
        let path = folder.path().join(name);
        std::fs::write(&path, file(json!({"servers": servers, "resize": true}), "Ring")).unwrap();
        path.display().to_string()
    });
    let (_, said) = memrouter(&["check", &new, "--against", &old]);
    let off = format!("{}, {} can be switched off", ports[0], ports[1]);
    for part in ["100.0% of keys move", "540 s or more", "step 2, 300 s", &format!("swept from {}", ports[2]), &off] {
        assert!(said.contains(part), "{part} in {said}");
    }
    let (_, said) = memrouter(&["explain", &new, "k", "--against", &old]);
    let steps: Vec<_> = said.split("== Step ").skip(1).collect();
    assert!(
        steps[0].starts_with("1, for 120 s") && steps[0].contains(&format!("an old copy is deleted: {}", ports[2])),
        "{said}"
    );
    assert!(steps[1].starts_with("2, for 300 s") && steps[1].contains(&format!("├─ {}", ports[2])), "{said}");
}

#[test]
fn a_meta_client_fills_its_lease_in_either_step() {
    for (step, routes) in [(1, in_step_1 as fn(&[&Memcached]) -> String), (2, in_step_2)] {
        let [a, b] = servers();
        let proxy = Proxy::start(&routes(&[&a]), &[]);
        proxy.reload(&routes(&[&b]));
        wait_until("the new owner is swept", || proxy.log().contains("swept a server"));
        proxy.wait_for_step(step);
        let mut client = proxy.client();
        for key in keys("k", 50) {
            let lease = client.ask(&format!("mg {key} c N30"));
            let cas = lease.strip_prefix("HD c").and_then(|rest| rest.strip_suffix(" W")).unwrap();
            // The very first may have been taken before the routes had heard of the sweep.
            let filled = client.ask(&format!("ms {key} 1 C{cas}|v|mg {key} v"));
            assert!(filled == "HD|VA 1|v" || key == "k0", "step {step}: {filled}");
        }
    }
}

#[test]
fn a_value_that_the_old_owner_is_owed_a_delete_of_is_not_copied_by_another_sidecar() {
    let ([a, b], keys) = (servers(), keys("k", 20));
    // With addresses of its own for both servers, the first sidecar keeps a record of its own.
    let [wire, new_wire] = [&a, &b].map(|server| Relay::to(&server.address));
    let routes = |server: &str| one_pool(json!({"servers": [server], "resize": {"skew": 1, "warm": 600}}));
    let (cut_off, other) = (Proxy::start(&routes(&wire.address), &[]), Proxy::start(&routes(&a.address), &[]));
    cut_off.client().set_all(&keys, &large("v"));
    cut_off.reload(&routes(&new_wire.address));
    other.reload(&routes(&b.address));
    [&cut_off, &other].iter().for_each(|proxy| proxy.wait_for_step(2));
    wire.cut();
    assert_eq!(cut_off.client().count(&keys, |key| format!("delete {key}"), "NOT_FOUND"), 20);
    assert_eq!(other.client().holding(&keys, &large("v")), 20);
    assert_eq!(cut_off.client().holding(&keys, &large("v")), 0);
}

/// It would have the key's item thrown away when a later resize moves it to the same server.
#[test]
fn the_marker_for_a_delete_that_is_owed_in_step_3_does_not_outlast_the_resize_for_long() {
    let [a, b] = servers();
    let wire = Relay::to(&a.address);
    let routes = |server: &str| one_pool(json!({"servers": [server], "resize": {"skew": 5, "warm": 5}}));
    let proxy = Proxy::start(&routes(&wire.address), &[]);
    proxy.client().set("k", "1");
    proxy.reload(&routes(&b.address));
    proxy.wait_for_step(3);
    wire.cut();
    assert_eq!(proxy.client().ask("incr k 1"), "2");
    let marker = format!("memrouter:shared:hold-off:1:owed:{:016x}", xxhash_rust::xxh3::xxh3_64(b"k"));
    let reply = b.client().ask(&format!("mg {marker} t"));
    assert!((1..=12).any(|seconds| reply == format!("HD t{seconds} Z")), "{reply}");
}

#[test]
fn until_the_sweep_is_over_a_server_that_has_failed_is_still_polled_for_the_record() {
    let [a, mut b] = servers();
    let to_a = Relay::to(&a.address);
    let routes = |servers: &[&String]| file(json!({"servers": servers, "resize": {"skew": 1, "warm": 1}}), "Ring");
    let no_probes = ["--probe-timeout-initial=600000", "--probe-timeout-max=600000"];
    let proxy = Proxy::start(&routes(&[&to_a.address]), &no_probes);
    b.kill();
    proxy.reload(&routes(&[&to_a.address, &b.address]));
    proxy.wait_for_step(1);

    to_a.cut();
    proxy.client().ask("delete k");
    proxy.wait_for(&to_a.address, "down");
    to_a.restore();
    // Each poll renews the record. Otherwise a server that is down has its turn only every 20 s.
    let before = a.stat("cmd_touch");
    wait_until("the record is polled", || a.stat("cmd_touch") > before + 12);
    assert!(proxy.is(&to_a.address, "down"));
}
