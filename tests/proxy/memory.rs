//! `--max-memory-mb`: what all clients hold together.

use std::io::Read;
use std::time::Duration;

use serde_json::json;

use crate::support::{Client, Memcached, Proxy, keys, one_pool, wait_until};

const MIB: u64 = 1 << 20;
const CLIENTS: usize = 100;
/// Outside the budget: the workers' read buffers, what each client may hold unasked, and the allocator's slack.
const MARGIN: u64 = 32 * MIB;

fn with_budget(mib: u64) -> ([Memcached; 2], Proxy) {
    let servers = [(); 2].map(|()| Memcached::start_with(&["-m", "256", "-I", "16m"]));
    let pool = one_pool(json!({"servers": [servers[0].address, servers[1].address]}));
    (servers, Proxy::start(&pool, &[&format!("--max-memory-mb={mib}"), "--num-proxies=2"]))
}

/// Runs them all at once, and checks the proxy's peak against its budget.
fn crowd(proxy: &Proxy, client: impl Fn(usize, Client) + Sync) {
    let (at_rest, client) = (proxy.process().memory("VmRSS"), &client);
    std::thread::scope(|scope| (0..CLIENTS).for_each(|number| _ = scope.spawn(move || client(number, proxy.client()))));
    let grown = proxy.process().memory("VmHWM") - at_rest;
    println!("it grew by {} MiB", grown / MIB);
    assert!(grown < proxy.metric("memory_max_bytes") + MARGIN, "it grew by {} MiB", grown / MIB);
    wait_until("the budget is given back", || proxy.metric("memory_bytes") == 0);
    assert_eq!([proxy.metric("client_connections_stalled_total"), proxy.server_errors()], [0, 0]);
}

fn expect(client: &mut Client, pieces: &[&str]) {
    for piece in pieces {
        let mut read = vec![0; piece.len()];
        client.0.read_exact(&mut read).unwrap();
        assert!(read == piece.as_bytes(), "expected {piece:.50}, got {:.50}", String::from_utf8_lossy(&read));
    }
}

#[test]
fn many_clients_that_each_ask_for_much_get_every_byte_inside_the_budget() {
    let ((_servers, proxy), keys) = (with_budget(32), keys("big", 40));
    let values: Vec<String> = keys.iter().map(|key| format!("{key:x<10}").repeat(50_000)).collect();
    keys.iter().zip(&values).for_each(|(key, value)| proxy.client().set(key, value));
    crowd(&proxy, |number, mut client| {
        let asked = || keys.iter().zip(&values).cycle().skip(number).take(keys.len());
        let each = |command: fn(&str) -> String| asked().map(|(key, _)| command(key)).collect::<String>();
        client.send(match number % 3 {
            0 => format!("get{}\r\n", each(|key| format!(" {key}"))),
            1 => each(|key| format!("get {key}\r\n")),
            _ => each(|key| format!("mg {key} v\r\n")),
        });
        for (key, value) in asked() {
            let head = if number % 3 == 2 { "VA 500000\r\n".into() } else { format!("VALUE {key} 0 500000\r\n") };
            expect(&mut client, &[&head, value, if number % 3 == 1 { "\r\nEND\r\n" } else { "\r\n" }]);
            // A client that has something to do with each value.
            std::thread::sleep(Duration::from_millis(10));
        }
    });
}

#[test]
fn many_clients_that_each_store_much_stay_inside_the_budget() {
    let ((_servers, proxy), value) = (with_budget(16), "x".repeat(2_000_000));
    crowd(&proxy, |number, mut client| client.set_all(&keys(&format!("k{}", number % 10), 3), &value));
}

#[test]
fn a_value_that_is_larger_than_the_budget_passes() {
    let ((_servers, proxy), value) = (with_budget(1), "x".repeat(8_000_000));
    std::thread::scope(|scope| {
        for key in ["a", "b", "c"] {
            scope.spawn(|| {
                let mut client = proxy.client();
                client.set(key, &value);
                assert!(client.get(key).as_ref() == Some(&value));
            });
        }
    });
}

#[test]
fn clients_that_read_and_replace_large_values_in_one_pipeline_do_not_wait_for_themselves() {
    let ((_servers, proxy), value) = (with_budget(1), "x".repeat(1_500_000));
    std::thread::scope(|scope| {
        for key in keys("k", 8) {
            let (mut client, value) = (proxy.client(), &value);
            scope.spawn(move || {
                client.set(&key, value);
                let replies = client.ask(&vec![format!("get {key} {key}|set {key} 0 0 1500000|{value}"); 4].join("|"));
                let hit = format!("VALUE {key} 0 1500000|{value}|");
                assert!(replies == vec![format!("{hit}{hit}END|STORED"); 4].join("|"));
            });
        }
    });
}

#[test]
fn a_client_that_keeps_memory_from_others_is_disconnected_and_small_requests_never_wait() {
    let ((_servers, proxy), value) = (with_budget(1), "x".repeat(8_000_000));
    let [mut stalled, mut waiting, mut small] = [(); 3].map(|()| proxy.client());
    small.set("big", &value);
    assert!(small.get("big").is_some());
    stalled.socket().set_recv_buffer_size(4096).unwrap();
    stalled.send("get big big big\r\n");
    assert_eq!(stalled.line(), "VALUE big 0 8000000");

    waiting.send("get big\r\n");
    wait_until("a client waits for memory", || proxy.metric("memory_waiting_clients") == 1);
    assert_eq!(small.ask("get k|set k 0 0 1|v|get k"), "END|STORED|VALUE k 0 1|v|END");
    assert_eq!(proxy.metric("client_connections_stalled_total"), 0);

    expect(&mut waiting, &["VALUE big 0 8000000\r\n", &value, "\r\nEND\r\n"]);
    assert_eq!(proxy.metric("client_connections_stalled_total"), 1);
    assert!(proxy.log().contains("disconnecting a client that has stalled"));
}

#[test]
fn a_read_that_is_fetched_again_does_not_change_the_lifetime_of_a_later_value() {
    let ((_servers, proxy), value) = (with_budget(64), "x".repeat(1_000_000));
    let mut client = proxy.client();
    client.set("k", &value);
    client.set("big", &value);
    let replies = client.ask(&format!("get{}|mg k v T3600|ms k 1 T600|y", " big".repeat(20)));
    assert!(replies.ends_with(&format!("END|VA 1000000|{value}|HD")) && client.ttl("k") <= 600);
}
