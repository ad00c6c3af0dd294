//! Memory, descriptors and idle CPU: at rest, and over a long run with faults.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::megabytes;
use crate::support::{Memcached, Proxy, Rig, keys, one_pool};

pub fn at_rest() {
    let server = Memcached::start_with(&["-m", "256"]);
    let flags = ["--reconfiguration-delay-ms=500"];
    let proxy = Proxy::start(&one_pool(json!({"servers": [server.address]})), &flags);
    let resident = || proxy.process().memory("VmRSS");
    proxy.client().set("k", "v");
    let (before, cpu_before) = (resident(), proxy.process().cpu_time());
    sleep(Duration::from_secs(5));
    let idle = (proxy.process().cpu_time() - cpu_before).as_secs_f64() / 5.0;
    println!("at rest: {:.1} MB, {:.3}% of a core", megabytes(before), idle * 100.0);

    let mut clients: Vec<_> = (0..10_000).map(|_| proxy.client()).collect();
    clients.iter_mut().for_each(|client| assert!(client.get("k").is_some()));
    println!("10,000 idle connections: {} bytes each", (resident() - before) / 10_000);
    drop(clients);

    never_reading(&proxy);
    many_readers(&server);
    large_files();
}

fn never_reading(proxy: &Proxy) {
    proxy.client().set("big", &"x".repeat(500_000));
    let requests = [
        "get big\r\n".repeat(4000),
        format!("get{}\r\n", " big".repeat(4000)),
        "x".repeat(8000),
        "set k 0 0 2000000000\r\n".into(),
    ];
    let clients = requests.map(|request| {
        let mut client = proxy.client();
        client.send(request);
        client
    });
    sleep(Duration::from_secs(3));
    let peak = megabytes(proxy.process().memory("VmHWM"));
    drop(clients);
    sleep(Duration::from_secs(8));
    let after = megabytes(proxy.process().memory("VmRSS"));
    println!("four clients that never read or never finish: peak {peak:.0} MB, and {after:.0} MB once they have gone");
}

fn many_readers(server: &Memcached) {
    let (keys, value) = (keys("big", 60), "x".repeat(500_000));
    server.client().set_all(&keys, &value);
    for flags in [&[][..], &["--max-memory-mb=32"]] {
        let proxy = Proxy::start(&one_pool(json!({"servers": [server.address]})), flags);
        let read_slowly = || {
            let mut client = proxy.client();
            client.send(format!("get {}\r\n", keys.join(" ")));
            for _ in &keys {
                assert!(client.line().starts_with("VALUE") && client.line() == value);
                sleep(Duration::from_millis(50));
            }
        };
        std::thread::scope(|scope| (0..100).for_each(|_| _ = scope.spawn(read_slowly)));
        let peak = megabytes(proxy.process().memory("VmHWM"));
        println!("100 clients that each read 30 MB at 10 MB a second, with {flags:?}: peak {peak:.0} MB");
    }
}

fn large_files() {
    let servers: Vec<_> = (0..10_000).map(|number| format!("127.1.{}.{}:9", number / 250, number % 250 + 1)).collect();
    for hash in ["Ch3", "Ring"] {
        let route = json!({"type": "PoolRoute", "pool": "main", "hash": hash});
        let mut proxy = Proxy::new(&json!({"pools": {"main": {"servers": servers}}, "route": route}).to_string(), &[]);
        let started = Instant::now();
        proxy.launch();
        let (took, process) = (started.elapsed(), proxy.process());
        let (resident, descriptors) = (megabytes(process.memory("VmRSS")), process.descriptors());
        println!("10,000 servers under {hash}: serving in {took:.2?}, {resident:.0} MB, {descriptors} descriptors");
    }
}

/// Ten minutes of clients that come and go, with a fault and a reload every few seconds.
pub fn soak() {
    let route = |ttl: usize| {
        let gutter =
            json!({"type": "GutterRoute", "child": "PoolRoute|main", "gutter": "PoolRoute|gutter", "ttl": ttl});
        json!({"type": "LeaseRoute", "child": gutter, "transparent": true, "wait_ms": 5}).to_string()
    };
    let rig = Rig::start(4, &route(5), &["--num-proxies=2", "--server-timeout=500"]);
    let (done, requests, started) = (AtomicBool::new(false), AtomicU64::new(0), Instant::now());
    let visit = || {
        let mut client = rig.client();
        for _ in 0..20 {
            let keys = keys(&format!("k{}:", fastrand::u32(..2000)), 20);
            let value = "x".repeat(1 << fastrand::u32(..14));
            let sets: String = keys.iter().map(|key| format!("|set {key} 0 60 {}|{value}", value.len())).collect();
            client.ask(&format!("get {}{sets}|delete {}", keys.join(" "), keys[0]));
            requests.fetch_add(41, Relaxed);
            sleep(Duration::from_millis(20));
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| std::iter::from_fn(|| (!done.load(Relaxed)).then(visit)).count());
        }
        let mut faults = 0;
        for minute in 1..=10 {
            while started.elapsed() < Duration::from_secs(60 * minute) {
                faults += 1;
                let server = faults % 4;
                if fastrand::bool() {
                    rig.cut(server)
                } else {
                    rig.servers[server].freeze()
                }
                rig.proxy.reload(&rig.routes(&route(5 + faults % 2)));
                sleep(Duration::from_secs(1));
                rig.servers[server].thaw();
                rig.restore(server);
                sleep(Duration::from_secs(1));
            }
            let (process, requests) = (rig.proxy.process(), requests.load(Relaxed));
            let (resident, descriptors) = (megabytes(process.memory("VmRSS")), process.descriptors());
            println!(
                "minute {minute:2}: {resident:.1} MB, {descriptors} descriptors, {faults} faults, {requests} keys"
            );
        }
        done.store(true, Relaxed);
    });
}
