//! An error from a server that is up is no outage: it is relayed, and no lock or old value moves.

use serde_json::json;

use crate::GUTTER;
use crate::support::{Authority, Client, Memcached, Proxy, Release, Rig, Twemproxy, flags, keys, one_pool, wait_until};

const NO_MEMORY: &str = "SERVER_ERROR out of memory storing object";
const TOO_LARGE: &str = "SERVER_ERROR object too large for cache";

fn store(command: &str, key: &str) -> String {
    format!("{command} {key} 0 0 3000|{}", "x".repeat(3000))
}

fn under_leases(child: &str) -> String {
    format!(r#"{{"type": "LeaseRoute", "child": {child}, "lease_ttl": 600}}"#)
}

fn with_gutter(owner: &str, gutter: &Memcached, flags: &[&str]) -> Proxy {
    let pools = json!({"main": {"servers": [owner]}, "gutter": {"servers": [gutter.address]}});
    Proxy::start(&format!(r#"{{"pools": {pools}, "route": {GUTTER}}}"#), flags)
}

#[test]
fn a_full_server_keeps_its_locks_and_its_error_is_relayed() {
    for (release, route) in Release::BOTH.into_iter().zip([GUTTER.into(), under_leases(GUTTER)]) {
        let rig = Rig::on([release.start(flags::NO_EVICTIONS), release.start(&[])], &route, &[]);
        let mut client = rig.client();
        ["lock", "k"].iter().for_each(|key| client.set(key, "held"));
        rig.servers[0].fill(3000);
        for command in ["add", "replace", "append"] {
            assert_eq!(client.ask(&store(command, "lock")), NO_MEMORY, "{command}");
        }
        assert_eq!(client.ask(&format!("lease-set lock 77 0 0 3000|{}", "x".repeat(3000))), NO_MEMORY);
        assert_eq!(client.ask(&store("set", "k")), NO_MEMORY);
        assert_eq!([rig.values("lock"), rig.values("k")].concat(), ["held", "-", "-", "-"]);
        assert_eq!(rig.proxy.metric("failovers_total"), 0);
    }
}

#[test]
fn a_full_replica_keeps_a_lock_that_nobody_took_and_loses_a_value_that_another_changed() {
    let servers = [Memcached::start(), Memcached::start_with(flags::NO_EVICTIONS)];
    let rig = Rig::on(servers, "AllSyncRoute|Pool|all", &[]);
    rig.servers.iter().for_each(|server| server.client().set("k", "held"));
    rig.servers[1].fill(3000);
    assert_eq!(rig.client().ask(&store("add", "k")), NO_MEMORY);
    assert_eq!(rig.values("k"), ["held", "held"]);
    rig.client().ask(&store("replace", "k"));
    assert_eq!((rig.servers[0].has("k"), rig.servers[1].has("k")), (true, false));
}

#[test]
fn a_replica_with_smaller_items_does_not_keep_the_value_that_it_could_not_replace() {
    let servers = [Memcached::start(), Memcached::start_with(flags::SMALL_ITEMS)];
    let rig = Rig::on(servers, "AllSyncRoute|Pool|all", &[]);
    rig.client().set("k", "old");
    assert_eq!(rig.client().ask(&store("replace", "k")), TOO_LARGE);
    assert!(!rig.servers[1].has("k"));
}

#[test]
fn a_set_that_is_too_large_removes_the_old_value_of_an_owner_that_is_out_and_other_stores_leave_it() {
    for (route, restarts) in [(GUTTER, false), (GUTTER, true), ("PoolRoute|a", false)] {
        let mut rig = Rig::on([(); 2].map(|()| Memcached::start_with(flags::SMALL_ITEMS)), route, &[]);
        rig.client().set_all(&["set", "replaced"].map(String::from), "old");
        rig.cut(0);
        if restarts {
            rig.proxy.stop();
            rig.proxy.launch();
        }
        assert_eq!(rig.client().ask(&store("set", "set")), TOO_LARGE, "{route}");
        assert!(rig.client().ask(&store("replace", "replaced")).starts_with("SERVER_ERROR"));
        rig.restore(0);
        assert_eq!(rig.client().ask("get set replaced"), "VALUE replaced 0 3|old|END", "{route}");
    }
}

#[test]
fn under_leases_a_store_that_is_too_large_leaves_the_value_unless_it_is_a_set() {
    for release in Release::BOTH {
        let rig = Rig::on([release.start(flags::SMALL_ITEMS)], &under_leases(r#""PoolRoute|a""#), &[]);
        let mut client = rig.client();
        client.set("k", "old");
        for command in ["append", "prepend", "replace", "add"] {
            assert_eq!((client.ask(&store(command, "k")), client.get("k")), (TOO_LARGE.into(), Some("old".into())));
        }
        assert_eq!((client.ask(&store("set", "k")), client.get("k")), (TOO_LARGE.into(), None));

        let token = crate::leases::token(&client.ask("lease-get k"));
        assert_eq!(client.ask(&store("lease-set", &format!("k {token}"))), TOO_LARGE);
        assert!(crate::leases::token(&client.ask("lease-get k")) > 1, "nobody waits for a fill that cannot come");
    }
}

#[test]
fn a_server_with_no_connection_to_spare_goes_on_serving_those_that_are_open() {
    for release in Release::BOTH {
        let (server, gutter) = (release.start(flags::FEW_CONNECTIONS), release.start(&[]));
        let proxy = with_gutter(&server.address, &gutter, &["--num-proxies=2"]);
        let (mut connected, mut refused) = (proxy.client(), proxy.client());
        connected.set_all(&["lock", "deleted"].map(String::from), "v");
        let crowd = server.crowd();

        assert_eq!(refused.ask("add lock 0 0 1|x"), "SERVER_ERROR the server said: ERROR Too many open connections");
        assert_eq!(refused.ask("get lock|delete deleted"), "END|NOT_FOUND");
        assert_eq!(connected.ask("get lock deleted|add lock 0 0 1|x"), "VALUE lock 0 1|v|END|NOT_STORED");
        assert!(proxy.is(&server.address, "up") && proxy.log().contains("Too many open connections"));
        assert_eq!((proxy.owed(&server.address), proxy.metric("server_warning")), (1, 1));

        drop(crowd);
        wait_until("the delete is delivered", || proxy.owed(&server.address) == 0);
        assert_eq!(refused.ask("get lock deleted"), "VALUE lock 0 1|v|END");
    }
}

#[test]
fn a_delete_that_a_full_server_has_yet_to_take_outlasts_the_proxy_and_a_reload() {
    let ends: [fn(&mut Proxy, &str); 3] = [
        |proxy, _| proxy.launch(),
        |proxy, _| {
            proxy.stop();
            proxy.launch();
        },
        |proxy, routes| [r#"{"route": "NullRoute"}"#, routes].iter().for_each(|routes| proxy.reload(routes)),
    ];
    for end in ends {
        let server = Memcached::start_with(flags::FEW_CONNECTIONS);
        let (routes, mut direct) = (one_pool(json!({"servers": [server.address]})), server.client());
        let mut proxy = Proxy::start(&routes, &[]);
        direct.set("k", "old");
        let crowd = server.crowd();
        assert_eq!(proxy.client().ask("delete k"), "NOT_FOUND");
        end(&mut proxy, &routes);
        drop(crowd);
        wait_until("the delete is delivered", || direct.get("k").is_none());
    }
}

#[test]
fn a_server_that_is_full_says_so_without_tls_and_is_not_taken_out() {
    let authority = Authority::new();
    let server = Memcached::start_with(
        &[flags::FEW_CONNECTIONS, &["-Z", "-o", &authority.issue("cache").for_memcached()]].concat(),
    );
    let pool = json!({"servers": [server.address], "tls": {"ca": authority.ca, "server_name": "cache"}});
    let routes = one_pool(pool);
    let proxy = Proxy::start(&routes, &["--num-proxies=2"]);
    let (mut connected, mut refused) = (proxy.client(), proxy.client());
    connected.set("k", "v");
    let crowd = Proxy::start(&routes, &["--num-proxies=30"]);
    assert!((0..30).any(|_| crowd.client().ask("set j 0 0 1|v") != "STORED"));
    assert!(refused.ask("set k 0 0 1|w").contains("too many open connections"));
    assert!(proxy.is(&server.address, "up") && connected.get("k").as_deref() == Some("v"));
}

#[test]
fn no_client_can_log_in_on_a_shared_connection() {
    let folder = tempfile::tempdir().unwrap();
    let passwords = folder.path().join("passwords");
    std::fs::write(&passwords, "user:secret\n").unwrap();
    for release in Release::BOTH {
        let (server, gutter) = (release.start(&["-Y", passwords.to_str().unwrap()]), release.start(&[]));
        let proxy = with_gutter(&server.address, &gutter, &[]);
        let refusal = "SERVER_ERROR the server said: CLIENT_ERROR unauthenticated";
        assert_eq!(proxy.client().ask("set login 0 0 11|user secret"), refusal);
        assert_eq!(proxy.client().ask("add k 0 0 1|v"), refusal);
        assert!(proxy.is(&server.address, "up") && proxy.page("/status.json").contains("unauthenticated"));
        assert_eq!(gutter.stat("curr_items"), 0);
    }
}

#[test]
fn a_connection_that_a_live_server_closes_fails_its_write_and_breaks_no_lock() {
    let rig = Rig::start(2, GUTTER, &[]);
    let mut client = rig.client();
    client.set("lock", "held");
    rig.wires[0].hang_up_at_the_next_reply();
    assert_eq!(client.ask("add lock 0 0 1|x"), "SERVER_ERROR the server closed the connection");
    assert_eq!(client.ask("add lock 0 0 1|x"), "NOT_STORED");
    assert_eq!(rig.values("lock"), ["held", "-"]);
}

#[test]
fn a_delete_that_the_owner_refuses_is_not_hidden_by_the_gutters_answer() {
    let rig = Rig::on([(); 2].map(|()| Release::Old.start(&[])), GUTTER, &[]);
    assert_eq!(rig.client().ask("set k 0 0 1|v|md k x"), "STORED|CLIENT_ERROR invalid or duplicate flag");
}

#[test]
fn more_deletes_than_can_wait_for_a_full_server_are_refused_and_it_stays_up() {
    let server = Memcached::start_with(flags::FEW_CONNECTIONS);
    let proxy = Proxy::start(&one_pool(json!({"servers": [server.address]})), &["--num-proxies=2"]);
    let (mut connected, mut refused) = (proxy.client(), proxy.client());
    connected.set("k0", "old");
    let _crowd = server.crowd();
    assert_eq!(refused.count(&keys("k", 10_100), |key| format!("delete {key}"), "NOT_FOUND"), 10_000);
    assert!(proxy.is(&server.address, "up"));
    assert_eq!(connected.ask("get k0|delete k0"), "END|DELETED");
    assert_eq!(connected.ask("add k0 0 0 1|v"), "STORED");
}

#[test]
fn a_replica_whose_connection_lost_an_acknowledged_write_is_not_read_for_it() {
    let reads = r#""operation_policies": {"get": "PoolRoute|b"}"#;
    let route =
        format!(r#"{{"type": "OperationSelectorRoute", {reads}, "default_policy": "AllInitialRoute|Pool|all"}}"#);
    let rig = Rig::start(2, &route, &[]);
    let mut client = rig.client();
    client.set("k", "old");
    wait_until("the replica has it", || client.get("k").is_some());
    rig.wires[1].lose_the_next_request();
    client.set("k", "new");
    assert_ne!(client.get("k").as_deref(), Some("old"));
}

#[test]
fn an_owed_key_that_makes_the_server_hang_up_keeps_only_itself_out() {
    let rig = Rig::start(1, "PoolRoute|a", &[]);
    let (mut client, keys) = (rig.client(), [keys("k", 50), vec!["fatal".into(), "kept".into()]].concat());
    client.set_all(&keys, "old");
    rig.cut(0);
    client.count(&keys[..51], |key| format!("delete {key}"), "NOT_FOUND");
    rig.wires[0].hang_up_at("fatal");
    rig.restore(0);
    assert_eq!((client.holding(&keys, "old"), rig.held_by(0, &keys), rig.owed(0)), (1, keys[50..].to_vec(), 1));
}

fn twemproxy_over(servers: &[Memcached]) -> Twemproxy {
    Twemproxy::start("timeout: 60000", servers.iter().map(|server| format!("{}:1", server.address)))
}

#[test]
fn twemproxy_serves_as_a_server_and_no_request_makes_it_hang_up() {
    let servers = Release::BOTH.map(|release| release.start(&[]));
    let twemproxy = twemproxy_over(&servers[1..]);
    let proxy = Proxy::start(&one_pool(json!({"servers": [twemproxy.address]})), &[]);
    let mut client = proxy.client();
    let commands = "set k 0 0 1|1|add k 0 0 1|2|incr k 5|get k j|set empty 0 0 0||get empty|set past 0 -1 1|v|get past|\
                    touch k 100|set noreply 0 0 1|v|delete noreply|get noreply|delete k";
    assert_eq!(client.ask(commands), servers[0].client().ask(commands));
    assert_eq!(client.ask("ms k 1|v|mg k v"), "SERVER_ERROR the server does not know the meta commands|EN");
    assert!(client.ask("delete a\rb").contains("no carriage return"));
    assert_eq!(client.ask("lease-get k|add k 0 0 1|v|append k 0 0 1|w"), "LVALUE k 0 0 0||END|STORED|STORED");
    assert_eq!(proxy.metric("server_connections_opened_total"), 1);
    wait_until("the lease is warned of", || proxy.log().contains("does not know the meta commands"));
}

#[test]
fn a_dead_server_behind_twemproxy_keeps_only_its_own_keys_out() {
    let (mut servers, gutter, keys) = ([(); 2].map(|()| Memcached::start()), Memcached::start(), keys("k", 400));
    let twemproxy = twemproxy_over(&servers);
    let proxy = with_gutter(&twemproxy.address, &gutter, &[]);
    let mut client = proxy.client();
    let keys: Vec<String> = keys.iter().map(|key| format!("{key}-{key}")).collect();
    client.set_all(&keys, "old");
    let on = |server: &Memcached| keys.iter().find(|key| server.has(key)).unwrap().clone();
    let (lost, kept) = (on(&servers[0]), on(&servers[1]));
    servers[0].kill();
    assert_eq!(client.ask(&format!("set {lost} 0 0 3|new")), "STORED", "a plain set still goes to the gutter");
    assert_eq!([client.get(&lost), client.get(&kept)].map(Option::unwrap), ["new", "old"]);
    assert!(proxy.is(&twemproxy.address, "up") && proxy.owed(&twemproxy.address) == 1);
    servers[0].start_again();
    wait_until("the delete is delivered", || proxy.owed(&twemproxy.address) == 0);
}

#[test]
fn another_proxy_as_a_server_gets_commands_as_the_client_gave_them() {
    let far = Rig::start(1, "PoolRoute|a", &[]);
    let near = Proxy::start(&one_pool(json!({"servers": [far.proxy.address]})), &[]);
    let mut client = Client::connect(&near.address);
    assert_eq!(client.ask("set k 0 0 1|v|mg k v O7|delete k|delete noreply"), "STORED|VA 1 O7|v|DELETED|NOT_FOUND");
    let counts = ["set", "delete"].map(|name| far.proxy.metric(&format!("requests_total{{command=\"{name}\"}}")));
    assert_eq!(counts, [1, 1]);
}
