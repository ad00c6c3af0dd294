//! Gets over UDP. A relay stands in for a network that loses, reorders and repeats datagrams.

use std::net::{SocketAddr, UdpSocket};

use serde_json::json;

use crate::support::{Client, DEADLINE, Memcached, Proxy, Rig, free_port, keys, one_pool};

fn with_udp() -> Memcached {
    let port = free_port();
    Memcached::start_at(&format!("127.0.0.1:{port}"), &["-U", &port.to_string()])
}

/// A rig whose first server's datagrams pass through the test's hands. The second is a fallback.
struct Meddled {
    rig: Rig,
    near: UdpSocket,
    far: UdpSocket,
}

impl Meddled {
    fn start(route: serde_json::Value) -> Meddled {
        let servers = vec![with_udp(), Memcached::start()];
        let rig = Rig::over(servers, &[crate::SHORT_TIMEOUT], |servers| {
            json!({"pools": {"a": {"servers": [servers[0]], "udp_gets": true}, "b": {"servers": [servers[1]]}}, "route": route}).to_string()
        });
        let (near, far) = (UdpSocket::bind(rig.name(0)).unwrap(), UdpSocket::bind("127.0.0.1:0").unwrap());
        far.connect(&rig.servers[0].address).unwrap();
        [&near, &far].iter().for_each(|socket| socket.set_read_timeout(Some(DEADLINE)).unwrap());
        Meddled { rig, near, far }
    }

    /// Asks for the key. Gives the datagrams of memcached's reply, and where they should go.
    fn intercept(&self, client: &mut Client, key: &str) -> (Vec<Vec<u8>>, SocketAddr) {
        client.send(format!("get {key}\r\n"));
        let mut buffer = [0; 2048];
        let (len, proxy) = self.near.recv_from(&mut buffer).unwrap();
        self.far.send(&buffer[..len]).unwrap();
        let mut datagrams: Vec<Vec<u8>> = Vec::new();
        while datagrams.last().is_none_or(|last| last[3] + 1 < last[5]) {
            let len = self.far.recv(&mut buffer).unwrap();
            datagrams.push(buffer[..len].into());
        }
        (datagrams, proxy)
    }

    fn pass(&self, datagrams: &[Vec<u8>], order: &[usize], proxy: SocketAddr) {
        order.iter().for_each(|&index| _ = self.near.send_to(&datagrams[index], proxy).unwrap());
    }
}

#[test]
fn gets_go_over_udp_and_never_overtake_a_write() {
    let (server, keys, value) = (with_udp(), keys(&"k".repeat(40), 60), "x".repeat(600));
    let proxy = Proxy::start(&one_pool(json!({"servers": [server.address], "udp_gets": true})), &[]);
    let mut client = proxy.client();
    client.set_all(&keys, &value);
    assert_eq!(client.holding(&keys, &value), 60);
    assert_eq!((proxy.metric("udp_gets_total"), proxy.metric("udp_fallbacks_total")), (60, 0));
    for round in 100..400 {
        assert_eq!(client.ask(&format!("set k 0 0 3|{round}|get k")), format!("STORED|VALUE k 0 3|{round}|END"));
    }
}

#[test]
fn a_server_without_udp_is_read_over_tcp() {
    let server = Memcached::start();
    server.client().set("k", "v");
    let proxy = Proxy::start(&one_pool(json!({"servers": [server.address], "udp_gets": true})), &[]);
    assert_eq!((proxy.client().get("k").as_deref(), proxy.metric("udp_fallbacks_total")), (Some("v"), 1));
}

#[test]
fn a_lost_or_reordered_datagram_is_a_miss_that_fills_nothing_and_repeated_loss_ends_udp() {
    let gutter = json!({"type": "GutterRoute", "child": "PoolRoute|a", "gutter": "PoolRoute|b"});
    for route in [gutter, json!({"type": "WarmUpRoute", "cold": "PoolRoute|a", "warm": "PoolRoute|b"})] {
        let (net, value) = (Meddled::start(route), "x".repeat(3000));
        let mut client = net.rig.client();
        net.rig.servers[0].client().set("k", &value);
        for order in [&[0, 2][..], &[1, 0, 2], &[0, 1]] {
            let (datagrams, proxy) = net.intercept(&mut client, "k");
            net.pass(&datagrams, order, proxy);
            assert_eq!(client.line(), "END", "{order:?}");
        }
        assert_eq!((client.get("k"), net.rig.proxy.metric("udp_fallbacks_total")), (Some(value), 1));
        assert!(net.rig.wires[1].connections() == 0 && net.rig.proxy.is(net.rig.name(0), "up"));
    }
}

#[test]
fn a_datagram_from_elsewhere_or_for_an_old_request_is_dropped() {
    let net = Meddled::start(json!("PoolRoute|a"));
    let mut client = net.rig.client();
    client.set("k", "old");
    let (old, proxy) = net.intercept(&mut client, "k");
    net.pass(&old, &[0], proxy);
    client.read_through(b"END\r\n").unwrap();

    client.set("k", "new");
    let (new, proxy) = net.intercept(&mut client, "k");
    let forged = [&new[0][..8], &old[0][8..]].concat();
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(&forged, proxy).unwrap();
    net.pass(&[old[0].clone(), vec![1, 2, 3], new[0].clone()], &[0, 1, 2], proxy);
    assert_eq!(client.read_through(b"END\r\n").unwrap(), b"VALUE k 0 3\r\nnew\r\nEND\r\n");
}

#[test]
fn a_burst_too_large_for_a_sockets_buffer_spills_over_to_tcp() {
    let (server, keys) = (with_udp(), keys("k", 1000));
    let proxy = Proxy::start(&one_pool(json!({"servers": [server.address], "udp_gets": true})), &[]);
    proxy.client().set_all(&keys, "v");
    assert_eq!(proxy.client().ask(&format!("get {}", keys.join(" "))).matches("VALUE").count(), 1000);
    assert!((1..1000).contains(&proxy.metric("udp_gets_total")));
}
