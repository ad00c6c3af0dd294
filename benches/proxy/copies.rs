//! The routes that keep or move copies: what a local cache spares, a frozen replica costs, and a sweep disturbs.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::load::HOT;
use crate::quantile;
use crate::support::{Client, Memcached, Proxy, keys, one_pool, wait_until};

pub fn local_cache() {
    let servers = [(); 4].map(|()| Memcached::start());
    let pools = json!({"main": {"servers": servers.each_ref().map(|server| &server.address)}});
    let routes = json!({"pools": pools, "route": {"type": "LocalCacheRoute", "child": "PoolRoute|main"}});
    let proxy = Proxy::start(&routes.to_string(), &[]);
    HOT.fill(&proxy.address);
    HOT.run(&proxy.address, proxy.process(), Duration::from_secs(5));
    let (asked, read) = (servers.iter().map(|server| server.stat("cmd_get")).sum::<u64>(), proxy.metric("hits_total"));
    println!("hot: the servers were asked for {:.1}% of {read} keys", 100.0 * asked as f64 / read as f64);
}

/// Microseconds for each of the gets that one client makes until it is told to stop.
fn waits(client: &mut Client, key: &str, mut goes_on: impl FnMut() -> bool) -> Vec<f64> {
    let get = || {
        let started = Instant::now();
        assert!(client.get(key).is_some());
        Some(started.elapsed().as_secs_f64() * 1e6).filter(|_| goes_on())
    };
    std::iter::from_fn(get).collect()
}

fn for_a_while(length: Duration) -> impl FnMut() -> bool {
    let until = Instant::now() + length;
    move || Instant::now() < until
}

pub fn frozen_replica() {
    let servers = [(); 2].map(|()| Memcached::start());
    let pools = json!({"main": {"servers": servers.each_ref().map(|server| &server.address)}});
    for prefer in ["nearest", "first"] {
        let route = json!({"type": "ReplicaRoute", "children": "Pool|main", "prefer": prefer});
        let proxy = Proxy::start(&json!({"pools": pools, "route": route}).to_string(), &["--server-timeout=1000"]);
        proxy.client().set("k", "v");
        let mut all = Vec::new();
        for frozen in servers.iter().cycle().take(6) {
            std::thread::scope(|scope| {
                let read =
                    |mut client| scope.spawn(move || waits(&mut client, "k", for_a_while(Duration::from_secs(3))));
                let readers = [(); 4].map(|()| read(proxy.client()));
                std::thread::sleep(Duration::from_millis(500));
                frozen.freeze();
                all.extend(readers.into_iter().flat_map(|reader| reader.join().unwrap()));
            });
            frozen.thaw();
            proxy.wait_for(&frozen.address, "up");
        }
        let (hedges, longest) = (proxy.metric("replica_hedges_total"), quantile(all.iter().copied(), 1.0) / 1000.0);
        println!("{prefer}: {} reads through six freezes, {hedges} hedged, the longest {longest:.1} ms", all.len());
    }
}

/// The server that is swept holds two million keys, and gains half of them.
pub fn sweep() {
    let [old, new] = [(); 2].map(|()| Memcached::start_with(&["-m", "1024"]));
    let routes = |servers: &[&String]| one_pool(json!({"servers": servers, "resize": true}));
    let (proxy, mut client) = (Proxy::start(&routes(&[&old.address]), &[]), new.client());
    keys("user:profile:", 2_000_000).chunks(10_000).for_each(|keys| client.set_all(keys, &"v".repeat(100)));
    client.set("memrouter:shared:probe", "v");
    // Its hash table is still growing.
    wait_until("the server is at rest", || new.stat("hash_is_expanding") == 0);
    let before = waits(&mut client, "memrouter:shared:probe", for_a_while(Duration::from_secs(3)));

    let (started, mut second) = (Instant::now(), for_a_while(Duration::ZERO));
    proxy.reload(&routes(&[&old.address, &new.address]));
    let during = waits(&mut client, "memrouter:shared:probe", || {
        second() || {
            second = for_a_while(Duration::from_millis(100));
            !proxy.log().contains("swept a server")
        }
    });
    let [before, during] =
        [before, during].map(|waits| [0.5, 0.99].map(|share| quantile(waits.iter().copied(), share).round()));
    println!(
        "swept in {:.1?}, leaving {} keys; a get's median and p99: {before:?} µs before, {during:?} µs during",
        started.elapsed(),
        new.stat("curr_items")
    );
}
