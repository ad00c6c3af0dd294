//! What clients see of the protocol, and how their requests reach a server.

use std::process::Command;

use crate::support::{Client, Memcached, Proxy, Rig, free_port, keys, output_of, wait_until};

fn pool() -> Rig {
    Rig::start(2, "PoolRoute|all", &[])
}

#[test]
fn memccapable_passes_in_text() {
    memccapable("-a");
}

pub fn memccapable(protocol: &str) {
    let rig = Rig::start(3, "PoolRoute|all", &["--enable-flush-cmd"]);
    let (host, port) = rig.proxy.address.split_once(':').unwrap();
    let (status, report) = output_of(Command::new("memccapable").args([protocol, "-t", "60", "-h", host, "-p", port]));
    assert!(status == 0 && report.contains("All tests passed"), "{report}");
}

#[test]
fn a_delete_with_a_time_of_zero_is_a_delete() {
    assert_eq!(pool().client().ask("set k 0 0 1|v|delete k 0|get k"), "STORED|DELETED|END");
}

#[test]
fn a_bad_number_gets_memcacheds_error_and_the_connection_stays_open() {
    assert_eq!(
        pool().client().ask("set k 0 0 1|v|incr k 0.2|touch k 0.2|incr k 1|get k"),
        "STORED|CLIENT_ERROR invalid numeric delta argument|CLIENT_ERROR invalid exptime argument|\
         CLIENT_ERROR cannot increment or decrement non-numeric value|VALUE k 0 1|v|END"
    );
}

#[test]
fn quiet_meta_gets_over_two_servers_give_their_hits_in_order_and_then_mn() {
    let (rig, keys) = (pool(), keys("k", 20));
    rig.client().set_all(&keys[..10], "v");
    let gets: Vec<String> = keys.iter().rev().map(|key| format!("mg {key} v k q")).collect();
    let hits: Vec<String> = keys[..10].iter().rev().map(|key| format!("VA 1 k{key}|v")).collect();
    assert_eq!(rig.client().ask(&gets.join("|")), hits.join("|"));
    assert!(rig.servers.iter().all(|server| server.stat("curr_items") > 0));
}

#[test]
fn a_get_sees_the_set_before_it_in_one_packet() {
    assert_eq!(pool().client().ask("get k|set k 0 0 1|v|get k"), "END|STORED|VALUE k 0 1|v|END");
}

#[test]
fn a_cas_from_a_plain_pool_is_the_servers_own() {
    let rig = Rig::start(1, "PoolRoute|all", &[]);
    let mut client = rig.client();
    client.set("k", "v");
    let cas = client.last_word("gets k");
    assert_eq!(cas, rig.servers[0].client().last_word("gets k"));
    assert_eq!(client.ask(&format!("cas k 0 0 1 {cas}|w|cas k 0 0 1 {cas}|x")), "STORED|EXISTS");
}

#[test]
fn the_version_starts_with_a_number() {
    assert_eq!(pool().client().ask("version"), format!("VERSION 1.6.0 memrouter-{}", env!("CARGO_PKG_VERSION")));
}

#[test]
fn flush_all_is_off_until_its_flag_and_then_keeps_its_place_in_a_pipeline() {
    let refusal = pool().client().ask("flush_all");
    assert!(refusal.starts_with("SERVER_ERROR") && refusal.contains("--enable-flush-cmd"), "{refusal}");
    let rig = Rig::start(2, "PoolRoute|all", &["--enable-flush-cmd"]);
    assert_eq!(rig.client().ask("set a 0 0 1|v|flush_all|set b 0 0 1|v|get a b"), "STORED|OK|STORED|VALUE b 0 1|v|END");
}

#[test]
fn a_base64_key_goes_where_its_bytes_would() {
    let rig = Rig::start(5, "PoolRoute|all", &[]);
    let mut client = rig.client();
    for (plain, encoded) in [("a", "YQ=="), ("bb", "YmI="), ("ccc", "Y2Nj"), ("dddd", "ZGRkZA==")] {
        assert_eq!(client.ask(&format!("ms {encoded} 1 b|v")), "HD");
        assert_eq!(client.get(plain).as_deref(), Some("v"));
        assert!(client.ask(&format!("me {plain}")).starts_with(&format!("ME {encoded} exp=")));
    }
}

#[test]
fn a_client_that_closes_its_side_gets_every_reply() {
    let rig = pool();
    let mut client = rig.client();
    client.send("set k 0 0 1\r\nv\r\n".to_owned() + &"get k\r\n".repeat(3000) + "get unfinish");
    assert_eq!(client.finish(), ("STORED\r\n".to_owned() + &"VALUE k 0 1\r\nv\r\nEND\r\n".repeat(3000)).as_bytes());
}

#[test]
fn writes_without_replies_outlive_their_client() {
    let rig = pool();
    rig.client().set("n", "0");
    rig.client().send("incr n 1 noreply\r\n".repeat(3000));
    wait_until("every increment has landed", || rig.client().get("n").as_deref() == Some("3000"));
}

#[test]
fn quit_comes_after_the_replies_before_it_and_ends_what_follows() {
    let rig = pool();
    let mut client = rig.client();
    client.send("set a 0 0 1\r\nv\r\nquit\r\nset b 0 0 1\r\nv\r\n");
    assert_eq!((client.finish(), rig.client().get("b")), (b"STORED\r\n".to_vec(), None));
}

#[test]
fn one_clients_mistakes_do_not_disturb_another() {
    let rig = Rig::start(1, "PoolRoute|all", &[]);
    let (mut careful, mut stalled, mut careless) = (rig.client(), rig.client(), rig.client());
    careful.set("k", "v");
    stalled.send("set other 0 0 100\r\nhalf");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..300).for_each(|_| _ = careless.ask("ms k 5 Tx|get k|set k 0 0 1|long|mg k v v|incr k 1|ms k"))
        });
        (0..300).for_each(|_| assert_eq!(careful.ask("get k|mg k v"), "VALUE k 0 1|v|END|VA 1|v"));
    });
    assert_eq!(rig.proxy.metric("server_connections_opened_total"), 1);
}

#[test]
fn gets_that_wait_together_are_merged_and_equal_keys_asked_for_once() {
    let rig = Rig::start(1, "PoolRoute|all", &[]);
    let mut clients: Vec<Client> = (0..20).map(|_| rig.client()).collect();
    clients.iter_mut().for_each(|client| client.set("hot", "v"));
    let batches = rig.proxy.metric("server_batch_size_count");
    rig.proxy.process().freeze();
    clients.iter_mut().enumerate().for_each(|(number, client)| client.send(format!("get hot own{number}\r\n")));
    rig.proxy.process().thaw();
    for client in &mut clients {
        assert_eq!(client.read_through(b"END\r\n").unwrap(), b"VALUE hot 0 1\r\nv\r\nEND\r\n");
    }
    assert_eq!(rig.servers[0].stat("cmd_get"), 21);
    assert_eq!(rig.proxy.metric("server_batch_size_count") - batches, 1);
}

#[test]
fn a_get_does_not_join_one_that_is_already_on_the_wire() {
    let rig = Rig::start(1, "PoolRoute|all", &[]);
    let (mut first, mut second) = (rig.client(), rig.client());
    first.set("k", "v");
    rig.servers[0].freeze();
    for (client, sent) in [(&mut first, 1), (&mut second, 2)] {
        client.send("get k\r\n");
        wait_until("the get is sent", || rig.proxy.outstanding() == sent);
    }
    rig.servers[0].thaw();
    assert_eq!((first.line(), second.line()), ("VALUE k 0 1".into(), "VALUE k 0 1".into()));
    assert_eq!(rig.servers[0].stat("cmd_get"), 2);
}

#[test]
fn replies_do_not_wait_for_a_slow_one_behind_them() {
    let rig = Rig::start(
        2,
        r#"{"type": "PrefixSelectorRoute", "policies": {"slow": "PoolRoute|b"}, "wildcard": "PoolRoute|a"}"#,
        &[],
    );
    let mut client = rig.client();
    rig.servers[1].freeze();
    client.send("get quick\r\nget slow\r\n");
    assert_eq!(client.line(), "END");
    assert_eq!(rig.proxy.outstanding(), 1);
}

#[test]
fn ipv6_and_unix_sockets_work_on_both_sides() {
    let folder = tempfile::tempdir().unwrap();
    let socket = |name| folder.path().join(name).display().to_string();
    let servers = [format!("[::1]:{}", free_port()), format!("unix:{}", socket("server"))]
        .map(|address| Memcached::start_at(&address, &[]));
    let routes = format!(
        r#"{{"pools": {{"p": {{"servers": ["{}", "{}"]}}}}, "route": "PoolRoute|p"}}"#,
        servers[0].address, servers[1].address
    );
    let proxy = Proxy::start(&routes, &["--listen-addresses=::1", "--unix-domain-sock", &socket("proxy")]);
    let keys = keys("k", 30);
    Client::connect(&proxy.address.replace("127.0.0.1", "[::1]")).set_all(&keys, "v");
    assert_eq!(Client::connect(&format!("unix:{}", socket("proxy"))).holding(&keys, "v"), 30);
    assert!(servers.iter().all(|server| server.stat("curr_items") > 0));
}

#[test]
fn a_key_with_a_newline_cannot_forge_a_reply() {
    let rig = Rig::start(1, "PoolRoute|all", &[]);
    let mut client = rig.client();
    client.set("x", "x");
    // The key is "b\r\nEN", which memcached would echo undecoded.
    assert_eq!(client.ask("mg Yg0KRU4= k b N30 O1|mg x v"), "HD kYg0KRU4= b O1 W|VA 1|x");
    assert!(client.ask("me Yg0KRU4= b").starts_with("CLIENT_ERROR"));
}

#[test]
fn a_delete_does_not_overtake_a_metaget() {
    let rig = Rig::start(1, "PoolRoute|a", &[]);
    let replies = rig.client().ask("set k 0 0 1|v|metaget k|delete k");
    assert!(replies.starts_with("STORED|META k ") && replies.ends_with("END|DELETED"), "{replies}");
}
