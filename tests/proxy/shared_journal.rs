//! Several sidecars before the same servers, with a shared journal.

use std::fs;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{Authority, Client, Memcached, Proxy, Relay, keys, memrouter, wait_until};

const SOCKET: &str = "unix:server";

/// A server behind a wire, a gutter, a shared pool, and the route file of each sidecar.
struct Fleet {
    server: Memcached,
    wire: Relay,
    gutter: Memcached,
    shared: Vec<Memcached>,
    routes: Value,
}

impl Fleet {
    fn new(members: usize) -> Fleet {
        let (server, gutter) = (Memcached::start(), Memcached::start());
        let (wire, shared) = (Relay::to(&server.address), Vec::from_iter((0..members).map(|_| Memcached::start())));
        let routes = json!({
            "pools": {
                "main": {"servers": [wire.address]},
                "gutter": {"servers": [gutter.address]},
                "shared": {"servers": Vec::from_iter(shared.iter().map(|member| &member.address))},
            },
            "shared_journal": "shared",
            "route": {"type": "GutterRoute", "child": "PoolRoute|main", "gutter": "PoolRoute|gutter", "ttl": 600},
        });
        server.client().set_all(&keys("k", 100), "old");
        Fleet { server, wire, gutter, shared, routes }
    }

    fn sidecar(&self) -> Proxy {
        Proxy::start(&self.routes.to_string(), &[])
    }

    /// Two sidecars that reach a server by a relative path, which for the first leads nowhere.
    fn with_one_cut_off(&mut self, flags: &[&str]) -> [Proxy; 2] {
        self.routes["pools"]["main"]["servers"][0] = json!(SOCKET);
        let mut sidecars = [(); 2].map(|()| Proxy::new(&self.routes.to_string(), flags));
        self.server = Memcached::start_at(&format!("unix:{}", sidecars[1].path("server").display()), &[]);
        self.server.client().set_all(&keys("k", 100), "old");
        sidecars.iter_mut().for_each(Proxy::launch);
        sidecars
    }

    fn name(&self) -> &str {
        self.routes["pools"]["main"]["servers"][0].as_str().unwrap()
    }

    fn metric(&self, sidecar: &Proxy, name: &str) -> u64 {
        sidecar.metric(&format!("server_{name}{{server=\"{}\"}}", self.name()))
    }

    fn wait_until_settled(&self, sidecar: &Proxy) {
        let is_settled = || self.metric(sidecar, "fleet_deletes_owed") == 0 && sidecar.is(self.name(), "up");
        wait_until("nothing is owed", is_settled);
    }

    /// How many of the first 50 keys, and of the others, have their old value.
    fn old(mut client: Client) -> [usize; 2] {
        [&keys("k", 100)[..50], &keys("k", 100)[50..]].map(|keys| client.holding(keys, "old"))
    }

    fn listing(&self, flags: &[&str]) -> String {
        let (status, listing) =
            memrouter(&[&["journal", "fleet", "--shared-journal", &self.shared[0].address], flags].concat());
        assert_eq!(status, 0, "{listing}");
        listing
    }
}

fn delete_half(sidecar: &Proxy) {
    assert_eq!(sidecar.client().count(&keys("k", 50), |key| format!("delete {key}"), "NOT_FOUND"), 50);
}

fn reachable(sidecar: &Proxy) -> u64 {
    sidecar.metric("shared_journal_reachable")
}

#[test]
fn an_idle_sidecar_delivers_the_debts_of_one_that_is_lost_with_its_disk() {
    for members in [1, 3] {
        let fleet = Fleet::new(members);
        let (lost, idle) = (fleet.sidecar(), fleet.sidecar());
        fleet.wire.cut();
        delete_half(&lost);
        drop(lost);
        wait_until("the other sidecar knows", || fleet.metric(&idle, "fleet_deletes_owed") == 50);
        wait_until("the debt has an age", || fleet.metric(&idle, "fleet_debt_age_seconds") > 0);
        let listing = fleet.listing(&["--keys"]);
        assert!(listing.contains(": 50 deletes owed\n") && listing.contains("    k49\n"), "{listing}");
        assert!(idle.page("/status.json").contains(r#""fleet_deletes_owed":50"#));

        fleet.wire.restore();
        wait_until("the server is read again", || {
            let [deleted, others] = Fleet::old(idle.client());
            assert_eq!(deleted, 0);
            others == 50
        });
        fleet.wait_until_settled(&idle);
        assert!(Fleet::old(fleet.server.client()) == [0, 50] && fleet.listing(&[]).contains("nothing is owed"));
    }
}

#[test]
fn a_missed_write_reaches_the_other_sidecars_under_any_route() {
    let (both, gutter) = (["PoolRoute|main", "PoolRoute|gutter"], Fleet::new(1).routes["route"].take());
    for route in [
        json!({"type": "FailoverRoute", "children": both}),
        json!({"type": "LeaseRoute", "child": gutter}),
        json!({"type": "AllFastestRoute", "children": both}),
        json!({"type": "MissFailoverRoute", "children": [both[1], both[0]]}),
    ] {
        let mut fleet = Fleet::new(1);
        fleet.routes["route"] = route.clone();
        let (lost, other) = (fleet.sidecar(), fleet.sidecar());
        fleet.wire.cut();
        lost.client().set("k1", "new");
        wait_until("the other sidecar knows", || fleet.metric(&other, "fleet_deletes_owed") > 0);
        drop(lost);
        fleet.wire.restore();
        assert_ne!(other.client().get("k1").as_deref(), Some("old"), "{route}");
        fleet.wait_until_settled(&other);
        assert_eq!(Fleet::old(fleet.server.client()), [49, 50], "{route}");
    }
}

#[test]
fn a_sidecar_that_starts_after_the_outage_reads_no_old_value() {
    let fleet = Fleet::new(1);
    fleet.wire.cut();
    delete_half(&fleet.sidecar());
    fleet.wire.restore();
    assert_eq!(Fleet::old(fleet.sidecar().client())[0], 0);
}

#[test]
fn the_debts_of_a_sidecar_that_is_cut_off_are_delivered_and_struck_off() {
    let mut fleet = Fleet::new(1);
    let [cut_off, other] = fleet.with_one_cut_off(&[]);
    delete_half(&cut_off);
    wait_until("the first sidecar owes nothing", || cut_off.owed(SOCKET) == 0);
    fleet.wait_until_settled(&other);
    assert!(Fleet::old(other.client()) == [0, 50] && cut_off.is(SOCKET, "down"));
}

#[test]
fn a_write_through_one_sidecar_clears_the_gutter_that_another_reads() {
    let mut fleet = Fleet::new(1);
    fleet.routes["route"]["ttl"] = json!(3);
    let [cut_off, other] = fleet.with_one_cut_off(&["--server-timeout=1000"]);
    let clears_gutter = || {
        fleet.gutter.client().set("k", "left");
        other.client().set("k", "v");
        !fleet.gutter.has("k")
    };
    wait_until("writes leave the gutter alone", || !clears_gutter());
    cut_off.client().set("k1", "from the gutter");
    wait_until("writes clear the gutter", clears_gutter);
    other.client().set("k1", "new");
    assert_eq!(cut_off.client().get("k1"), None);
}

#[test]
fn one_unanswered_write_excludes_only_its_key() {
    let fleet = Fleet::new(1);
    let sidecar = Proxy::start(&fleet.routes.to_string(), &["--server-timeout=2000"]);
    assert_eq!(Fleet::old(sidecar.client()), [50, 50]);
    fleet.wire.hold_open_connections();
    sidecar.client().set("k1", "new");
    fleet.wait_until_settled(&sidecar);
    assert!(Fleet::old(sidecar.client()) == [49, 50] && !sidecar.log().contains("server is down"));
}

#[test]
fn a_key_that_is_changed_all_the_time_comes_back_after_an_unanswered_write() {
    let fleet = Fleet::new(1);
    let sidecar = Proxy::start(&fleet.routes.to_string(), &["--server-timeout=2000"]);
    sidecar.client().get("k");
    fleet.wire.hold_open_connections();
    let mut clients = [(); 40].map(|()| sidecar.client());
    clients[0].send("set hot 0 0 1\r\nv\r\n");
    wait_until("the key is owed", || sidecar.owed(fleet.name()) == 1);
    let mut turn = 0;
    wait_until("a write reaches the server", || {
        turn += 1;
        clients[turn % 40].send("set hot 0 0 1\r\nw\r\n");
        fleet.server.get("hot").as_deref() == Some("w")
    });
}

#[test]
fn debts_are_posted_again_when_the_pool_returns_empty() {
    let mut fleet = Fleet::new(1);
    let sidecar = fleet.sidecar();
    fleet.wire.cut();
    delete_half(&sidecar);
    fleet.shared[0].kill();
    wait_until("the metric says so", || reachable(&sidecar) == 0);
    assert_eq!(sidecar.client().ask("delete k50"), "NOT_FOUND");
    fleet.shared[0].start_again();
    wait_until("all are posted", || reachable(&sidecar) == 1 && fleet.listing(&[]).contains(": 51 deletes owed"));
    fleet.shared[0].client().ask("flush_all");
    wait_until("all are posted again", || fleet.listing(&[]).contains(": 51 deletes owed"));
}

#[test]
fn a_frozen_pool_costs_one_deadline() {
    let mut fleet = Fleet::new(1);
    fleet.routes["pools"]["shared"]["server_timeout"] = json!(2000);
    let sidecar = fleet.sidecar();
    fleet.wire.cut();
    fleet.shared[0].freeze();
    // With a deadline for each, these would outlast the test.
    let mut client = sidecar.client();
    let started = std::time::Instant::now();
    for key in keys("k", 100) {
        assert!(client.ask(&format!("delete {key}")) == "NOT_FOUND" && started.elapsed() < crate::support::DEADLINE);
    }
    assert_eq!([reachable(&sidecar), sidecar.owed(&fleet.wire.address)], [0, 100]);
}

#[test]
fn a_sidecar_that_is_stopped_first_delivers_what_it_could_not_post() {
    let mut fleet = Fleet::new(1);
    let mut sidecar =
        Proxy::start(&fleet.routes.to_string(), &["--probe-timeout-initial=600000", "--probe-timeout-max=600000"]);
    fleet.shared[0].kill();
    fleet.wire.cut();
    wait_until("the server is down", || sidecar.client().get("k").is_none() && sidecar.is(&fleet.wire.address, "down"));
    delete_half(&sidecar);
    fleet.wire.restore();
    sidecar.stop();
    assert_eq!(Fleet::old(fleet.server.client()), [0, 50]);
}

#[test]
fn a_batch_that_has_gone_missing_has_its_server_flushed() {
    let fleet = Fleet::new(1);
    fleet.wire.cut();
    delete_half(&fleet.sidecar());
    let index = fleet.shared[0].get("memrouter:shared:1:index").unwrap();
    let list = index.lines().nth(1).unwrap().split(' ').next().unwrap();
    assert_eq!(fleet.shared[0].client().ask(&format!("delete memrouter:shared:1:{list}:1")), "DELETED");
    assert!(fleet.listing(&[]).contains("will be flushed"));
    fleet.wire.restore();
    let other = fleet.sidecar();
    assert_eq!(Fleet::old(other.client())[0], 0);
    fleet.wait_until_settled(&other);
    assert_eq!((Fleet::old(fleet.server.client()), fleet.metric(&other, "fleet_flushes_total")), ([0, 0], 1));
}

#[test]
fn a_pool_of_version_1_is_delivered() {
    let fleet = Fleet::new(1);
    fleet.server.client().set("100%|#|odd", "old");
    fleet.sidecar().client().get("k");
    let name = fleet.server.get("memrouter:shared:1:name").unwrap();
    let fixture =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/shared-journal-v1.json")).unwrap();
    for (key, value) in
        serde_json::from_str::<Value>(&fixture.replace("10.0.0.7:11211", &name[1..])).unwrap().as_object().unwrap()
    {
        fleet.shared[0].client().set(key, value.as_str().unwrap());
    }
    fleet.wait_until_settled(&fleet.sidecar());
    assert!(Fleet::old(fleet.server.client()) == [47, 50] && !fleet.server.has("100%|#|odd") && fleet.server.has("k0"));
}

#[test]
fn nonsense_in_the_pool_is_replaced() {
    let fleet = Fleet::new(1);
    fleet.shared[0].client().set("memrouter:shared:1:index", "\u{1}nonsense");
    fleet.wire.cut();
    delete_half(&fleet.sidecar());
    assert!(fleet.listing(&[]).contains(": 50 deletes owed"));
}

#[test]
fn clients_cannot_touch_the_journal_even_if_their_keys_share_its_pool() {
    let mut fleet = Fleet::new(1);
    fleet.routes["route"] =
        json!({"type": "ModifyKeyRoute", "ensure_key_prefix": "memrouter:", "target": "PoolRoute|shared"});
    let sidecar = Proxy::start(&fleet.routes.to_string(), &["--enable-flush-cmd"]);
    let (index, mut client) = (fleet.shared[0].get("memrouter:shared:1:index"), sidecar.client());
    for command in
        ["get KEY", "mg KEY v", "delete KEY", "set KEY 0 0 1|x", "lease-get KEY", "md c2hhcmVkOjE6aW5kZXg= b"]
    {
        let reply = client.ask(&command.replace("KEY", "shared:1:index"));
        assert!(reply.starts_with("CLIENT_ERROR keys that start with memrouter:shared:"), "{command}: {reply}");
    }
    assert_eq!(client.ask("flush_all"), "OK");
    assert!(index.is_some() && fleet.shared[0].get("memrouter:shared:1:index") == index);
}

#[test]
fn a_sidecar_that_spells_a_server_differently_warns() {
    let mut fleet = Fleet::new(1);
    let first = fleet.sidecar();
    first.client().get("k");
    fleet.routes["pools"]["main"]["servers"][0] = json!(fleet.wire.address.replace("127.0.0.1", "localhost"));
    let second = fleet.sidecar();
    second.client().get("k");
    assert!(second.log().contains(&format!("is {}@", fleet.wire.address)), "{}", second.log());
    assert!(second.page("/metrics").contains(r#"kind="other_name""#) && !first.page("/metrics").contains("other_name"));
}

#[test]
fn an_idle_sidecar_asks_the_pool_no_more_than_five_times_a_second() {
    let fleet = Fleet::new(3);
    let _sidecar = fleet.sidecar();
    // A poll asks for two keys. A slow machine can only make them fewer.
    let polls = || fleet.shared.iter().map(|member| member.stat("cmd_get")).sum::<u64>() / 2;
    let (started, before) = (std::time::Instant::now(), polls());
    std::thread::sleep(Duration::from_secs(3));
    wait_until("it polls", || polls() > before);
    assert!((polls() - before) as f64 <= 3.0 + 5.0 * started.elapsed().as_secs_f64());
}

#[test]
fn a_reload_turns_it_on_over_tls_and_off_again() {
    let (mut fleet, authority) = (Fleet::new(1), Authority::new());
    let member = Memcached::start_with(&["-Z", "-o", &authority.issue("127.0.0.1").for_memcached()]);
    fleet.routes["pools"]["shared"] = json!({"servers": [member.address], "tls": {"ca": authority.ca}});
    let mut without = fleet.routes.clone();
    without.as_object_mut().unwrap().remove("shared_journal");
    let sidecar = Proxy::start(&without.to_string(), &[]);
    fleet.wire.cut();
    delete_half(&sidecar);

    sidecar.reload(&fleet.routes.to_string());
    let file = sidecar.path("routes.json").display().to_string();
    wait_until("its debts are posted", || {
        memrouter(&["journal", "fleet", "-f", &file]).1.contains(": 50 deletes owed")
    });
    sidecar.reload(&without.to_string());
    fleet.wire.restore();
    wait_until("the server is read again", || Fleet::old(sidecar.client()) == [0, 50]);
    assert!(!sidecar.page("/metrics").contains("fleet"));
}
