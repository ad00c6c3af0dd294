//! Clients and servers that ask too much, under a cap on memory.

use std::io::{Read, Write};
use std::net::TcpListener;

use serde_json::json;

use crate::SHORT_TIMEOUT;
use crate::support::{Client, Memcached, Proxy, Rig, http_get, keys, one_pool, wait_until};

const MIB: u64 = 1 << 20;
const BUSY: &str = "SERVER_ERROR too many requests are waiting for the server";

/// One server and a proxy that may not have more than 3 GB of address space.
fn capped(shell: &str, flags: &[&str]) -> (Memcached, Proxy) {
    let server = Memcached::start_with(&["-m", "512"]);
    let mut proxy = Proxy::new(&one_server(&server.address), flags).under(&format!("ulimit -v 3000000; {shell}"));
    proxy.launch();
    (server, proxy)
}

fn one_server(address: &str) -> String {
    one_pool(json!({"servers": [address]}))
}

/// The margin is less than one of the allocator's large pages.
fn wait_for_memory_back(proxy: &Proxy, before: u64) {
    wait_until("the memory is given back", || proxy.process().memory("RssAnon") < before + 4 * MIB);
}

#[test]
fn a_get_of_twenty_thousand_keys_is_ordinary() {
    let (rig, keys) = (Rig::start(3, "PoolRoute|all", &[]), keys(&"k".repeat(240), 20_000));
    let mut client = rig.client();
    client.set_all(&keys, "v");
    let expected: String = keys.iter().map(|key| format!("VALUE {key} 0 1|v|")).collect();
    assert!(client.ask(&format!("get {}", keys.join(" "))) == expected + "END");
}

#[test]
fn a_line_that_never_ends_is_refused() {
    let rig = Rig::start(1, "PoolRoute|a", &[]);
    for (start, length) in [("set ", 17 << 10), ("get ", 9 << 20)] {
        let mut client = rig.client();
        client.socket().write_all((start.to_owned() + &"k ".repeat(length / 2)).as_bytes()).ok();
        assert_eq!(client.line(), "CLIENT_ERROR line too long");
    }
}

#[test]
fn an_oversize_set_is_refused_at_once_and_removes_the_old_value() {
    let rig = Rig::start(1, "PoolRoute|a", &["--max-value-mb=1"]);
    let mut client = rig.client();
    client.set_all(&keys("k", 2), "old");
    let value = "x".repeat((1 << 20) + 1);
    let too_large = "SERVER_ERROR object too large for cache";
    assert_eq!(
        client.ask(&format!("set k0 0 0 {0}|{value}|append k1 0 0 {0}|{value}|get k0 k1", value.len())),
        format!("{too_large}|{too_large}|VALUE k1 0 3|old|END")
    );
    client.send("set k1 0 0 2000000000\r\n");
    assert_eq!(client.line(), too_large);
}

#[test]
fn clients_that_never_read_cost_little_and_one_that_reads_gets_every_byte() {
    let (_server, proxy) = capped(":", &[]);
    let (mut good, value, keys) = (proxy.client(), "x".repeat(500_000), keys("big", 200));
    let at_rest = proxy.process().memory("RssAnon");
    good.set_all(&keys, &value);
    let asked: Vec<&str> = keys.iter().map(String::as_str).cycle().take(4000).collect();
    let greedy = [
        asked.iter().map(|key| format!("get {key}\r\n")).collect(),
        format!("get {}\r\n", asked.join(" ")),
        asked.iter().map(|key| format!("mg {key} v\r\n")).collect(),
        format!("set huge 0 0 2000000000\r\n{value}"),
        format!("get {}", "k ".repeat(3_000_000)),
    ];
    let mut clients = greedy.map(|requests| {
        let mut client = proxy.client();
        client.send(requests);
        client
    });
    (0..50).for_each(|_| good.set("small", "v"));

    let block = |key: &str| format!("VALUE {key} 0 500000\r\n{value}\r\n");
    for key in &asked[..600] {
        let mut read = vec![0; block(key).len()];
        clients[1].0.read_exact(&mut read).unwrap();
        assert!(read == block(key).as_bytes());
    }
    assert!(proxy.process().memory("VmHWM") < 256 * MIB, "{}", proxy.process().memory("VmHWM"));
    drop(clients);
    wait_for_memory_back(&proxy, at_rest);
}

#[test]
fn values_fetched_again_for_a_slow_reader_keep_their_place_before_its_writes() {
    let (_server, proxy) = capped(":", &[]);
    let (mut client, value) = (proxy.client(), "x".repeat(500_000));
    client.set("k", &value);
    let replies = client.ask(&format!("{}set k 0 0 3|new|get k", "get k|".repeat(100)));
    assert!(replies == format!("VALUE k 0 500000|{value}|END|").repeat(100) + "STORED|VALUE k 0 3|new|END");
}

#[test]
fn a_burst_of_sets_to_a_stalled_server_is_bounded_and_given_back() {
    let (server, proxy) = capped(":", &[SHORT_TIMEOUT]);
    let (at_rest, value) = (proxy.process().memory("RssAnon"), "x".repeat(900_000));
    server.freeze();
    std::thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| {
                let replies = proxy.client().ask(&vec![format!("set k 0 0 900000|{value}"); 25].join("|"));
                assert_eq!(replies.matches("SERVER_ERROR").count(), 25);
            });
        }
    });
    assert!(proxy.process().memory("VmHWM") < 256 * MIB, "{}", proxy.process().memory("VmHWM"));
    wait_for_memory_back(&proxy, at_rest);
}

#[test]
fn requests_beyond_a_servers_limit_are_refused_at_once() {
    let (server, proxy) = capped(":", &["--target-max-inflight-requests=3", "--target-max-pending-requests=2"]);
    server.freeze();
    let mut waiting = proxy.client();
    waiting.send("get a b c d e\r\n");
    wait_until("five are outstanding", || proxy.client().stat("", "destination_inflight_reqs") == "5");
    assert_eq!(proxy.client().ask("touch k 0"), BUSY);
}

#[test]
fn a_hundred_thousand_requests_may_wait_for_a_server_or_for_the_window() {
    for (window, outstanding, waiting) in [("--window-max=0", 100_000, 0), ("--window-max=8", 4, 100_000)] {
        let rig = Rig::start(1, "AllAsyncRoute|PoolRoute|a", &[window]);
        rig.servers[0].freeze();
        assert_eq!(rig.client().ask(&format!("get{}", " k".repeat(outstanding + waiting + 7))), "END");
        let busy = format!("server_errors_total{{server=\"{}\",kind=\"busy\"}}", rig.name(0));
        assert_eq!([&busy, "window_waiting_requests"].map(|name| rig.proxy.metric(name)), [7, waiting as u64]);
    }
}

#[test]
fn values_beyond_a_servers_limit_are_refused_at_once() {
    let (server, proxy) = capped(":", &[]);
    let set = [b"set k 0 0 30000000\r\n", &vec![b'x'; 30_000_000][..], b"\r\n"].concat();
    server.freeze();
    let mut clients = [(); 5].map(|()| proxy.client());
    clients.iter_mut().for_each(|client| client.send(&set));
    wait_until("five are outstanding", || proxy.outstanding() == 5);
    assert_eq!(proxy.client().ask("set k 0 0 1|v"), BUSY);
}

#[test]
fn a_client_is_not_read_while_it_has_its_fill_outstanding() {
    let (get, set) =
        (format!("get {}\r\n", keys("k", 200).join(" ")), format!("set k 0 0 900000\r\n{}\r\n", "x".repeat(900_000)));
    let cases: [(&[&str], _, _, _); 3] = [
        (&[], get.clone(), 128, "END"),
        (&["--max-client-outstanding-reqs=5"], get, 5, "END"),
        (&[], set.repeat(8), 3, "STORED"),
    ];
    for (flags, requests, most, reply) in cases {
        let (server, proxy) = capped(":", flags);
        let mut client = proxy.client();
        server.freeze();
        std::thread::scope(|scope| {
            scope.spawn(|| client.send(requests));
            wait_until("the limit is reached", || proxy.outstanding() >= most);
            // Each answer to another client shows that the worker has had a turn to read on.
            (0..50).for_each(|_| _ = proxy.client().ask("version"));
            let outstanding = proxy.outstanding();
            server.thaw();
            assert_eq!(outstanding, most);
        });
        assert_eq!(client.line(), reply);
    }
}

#[test]
fn copies_beyond_a_shadows_limit_are_dropped() {
    let shadows = json!([{"target": "PoolRoute|b", "index_range": [0, 1], "key_fraction_range": [0, 1]}]);
    let route = json!({"type": "PoolRoute", "pool": "a", "shadows": shadows});
    let rig = Rig::start(2, &route.to_string(), &["--target-max-shadow-requests=3"]);
    rig.servers[1].freeze();
    rig.client().set_all(&keys("k", 10), "v");
    assert_eq!(rig.proxy.metric("shadow_requests_dropped_total"), 7);
}

#[test]
fn only_so_many_gets_wait_for_a_fill() {
    let lease = json!({
        "name": "lease", "type": "LeaseRoute", "child": "PoolRoute|a",
        "transparent": true, "lease_ttl": 600, "wait_ms": 600_000,
    });
    // `gets` is answered at once, so that one client can leave any number waiting.
    let route = json!({
        "type": "OperationSelectorRoute", "default_policy": lease,
        "operation_policies": {"gets": "AllAsyncRoute|lease"},
    });
    let rig = Rig::start(1, &route.to_string(), &[]);
    assert_eq!(rig.client().get("k"), None);
    rig.client().ask(&format!("gets{}", " k".repeat(65_536)));
    wait_until("they are all waiting", || rig.proxy.metric("lease_waits_total") == 65_536);
    assert_eq!((rig.client().get("k"), rig.proxy.metric("lease_waits_total")), (None, 65_536));
}

#[test]
fn big_values_are_joined_a_few_at_a_time() {
    let chunks_apart =
        json!({"type": "PrefixSelectorRoute", "policies": {"k:": "PoolRoute|b"}, "wildcard": "PoolRoute|a"});
    let flags = ["--big-value-split-threshold=500000", "--big-value-batch-size=1", "--big-value-hide-reply-flag"];
    let rig = Rig::start(2, &chunks_apart.to_string(), &flags);
    let (mut client, value) = (rig.client(), "x".repeat(4_000_000));
    client.set("k", &value);
    rig.servers[1].freeze();
    client.send("get k\r\n".repeat(32));
    wait_until("the joins have begun", || rig.proxy.metric("requests_total{command=\"get\"}") == 32);
    // Each answer to another client shows that the worker has had a turn to start more.
    (0..50).for_each(|_| _ = rig.client().get("other"));
    assert_eq!(rig.proxy.outstanding(), 32 * MIB / 4_000_000);

    rig.servers[1].thaw();
    let expected = format!("VALUE k 0 4000000\r\n{value}\r\nEND\r\n");
    let mut read = vec![0; expected.len()];
    for _ in 0..32 {
        client.0.read_exact(&mut read).unwrap();
        assert!(read == expected.as_bytes());
    }
}

#[test]
fn only_so_much_is_delayed_by_injected_latency() {
    let slow = json!({"type": "LatencyInjectionRoute", "child": "PoolRoute|a", "before_latency_ms": 600_000});
    let rig = Rig::start(1, &json!({"type": "AllAsyncRoute", "children": [slow]}).to_string(), &[]);
    let (mut client, value) = (rig.client(), "x".repeat(30_000_000));
    (0..5).for_each(|_| _ = client.ask(&format!("set big 0 0 30000000|{value}")));
    client.ask("set k 0 0 1|v");
    wait_until("the last is stored", || rig.servers[0].has("k"));
    assert_eq!(rig.servers[0].stat("cmd_set"), 1);
}

#[test]
fn a_server_that_answers_nonsense_gives_a_miss_and_never_another_keys_value() {
    let endless = "x".repeat(100_000);
    for nonsense in [
        "VALUE other 0 1\r\nv\r\nEND\r\n",
        "VALUE k 0 4000000000\r\n",
        "VALUE k 0 1\r\nlong\r\n",
        "STORED\r\n",
        "ERROR\r\n",
        &endless,
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Proxy::start(&one_server(&listener.local_addr().unwrap().to_string()), &[]);
        let mut client = proxy.client();
        client.send("get k\r\n");
        let (mut server, _) = listener.accept().unwrap();
        server.read_exact(&mut [0; 7]).unwrap();
        server.write_all(nonsense.as_bytes()).ok();
        assert_eq!((client.line(), proxy.metric("server_errors_total")), ("END".into(), 1), "{nonsense:.30}");
    }
}

#[test]
fn a_thousand_clients_are_served_through_a_hundred_descriptors() {
    let (_server, proxy) = capped("ulimit -n 100", &[]);
    let ask = |_| {
        let mut client = proxy.client();
        client.send("set k 0 0 1\r\nv\r\n");
        client
    };
    let clients: Vec<Client> = (0..1000).map(ask).collect();
    assert!(clients.into_iter().all(|client| client.finish() == b"STORED\r\n"));
}

#[test]
fn a_client_beyond_max_conns_is_told_so() {
    let rig = Rig::start(1, "PoolRoute|a", &["--max-conns=2"]);
    let mut admitted = [rig.client(), rig.client()];
    admitted.iter_mut().for_each(|client| client.set("k", "v"));
    assert_eq!(rig.client().line(), "SERVER_ERROR too many connections; see --max-conns");
    drop(admitted);
    wait_until("there is room again", || rig.client().try_ask("get j").is_ok_and(|reply| reply == "END"));
}

#[test]
fn an_idle_connection_costs_at_most_two_kibibytes() {
    let (_server, proxy) = capped(":", &[]);
    let used = |_| {
        let mut client = proxy.client();
        client.ask("get a b c|set a 0 0 1|v");
        client
    };
    let _warm: Vec<Client> = (0..200).map(used).collect();
    let before = proxy.process().memory("RssAnon");
    let _idle: Vec<Client> = (0..3000).map(used).collect();
    let each = proxy.process().memory("RssAnon").saturating_sub(before) / 3000;
    assert!(each <= 2048, "{each}");
}

#[test]
fn huge_pages_are_refused() {
    assert_eq!(Rig::start(1, "PoolRoute|a", &[]).proxy.process().status("THP_enabled"), 0);
}

#[test]
fn the_admin_address_refuses_writes_and_huge_requests() {
    let rig = Rig::start(1, "PoolRoute|a", &[]);
    let mut client = Client::connect(&rig.proxy.admin);
    client.send("POST /metrics HTTP/1.0\r\n\r\n");
    assert!(client.line().contains("405"));
    assert!(!matches!(http_get(&rig.proxy.admin, &format!("/metrics?{}", "x".repeat(100_000))), Ok((200, _))));
    assert_eq!(rig.proxy.metric("build_info"), 1);
}

#[test]
fn the_admin_address_takes_sixty_four_connections_and_closes_those_that_say_nothing() {
    let rig = Rig::start(1, "PoolRoute|a", &[]);
    let silent: Vec<Client> = (0..70).map(|_| Client::connect(&rig.proxy.admin)).collect();
    assert!(!matches!(http_get(&rig.proxy.admin, "/readyz"), Ok((200, _))));
    wait_until("there is room again", || matches!(http_get(&rig.proxy.admin, "/readyz"), Ok((200, _))));
    drop(silent);
}

#[test]
fn eight_may_watch_and_one_that_has_gone_gives_up_its_place() {
    let rig = Rig::start(1, "PoolRoute|a", &[]);
    let watch = || {
        let mut watcher = Client::connect(&rig.proxy.admin);
        // With bytes left unparsed, the HTTP server does not look for the end of the connection.
        watcher.send("GET /watch HTTP/1.1\r\n\r\nx");
        (watcher.line().contains(" 200 "), watcher)
    };
    let watchers = [(); 9].map(|()| watch());
    assert_eq!(watchers.iter().position(|(admitted, _)| !admitted), Some(8));
    drop(watchers);
    wait_until("there is room again", || watch().0);
}
