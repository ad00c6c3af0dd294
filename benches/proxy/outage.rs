//! What an outage costs: owing deletes, replaying them, and the latency of the servers that are well.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::load::WEB;
use crate::support::{Memcached, Proxy, keys};
use crate::{megabytes, quantile};

fn stage() -> (Memcached, Memcached, Proxy) {
    let (sick, well) = (Memcached::start(), Memcached::start());
    let routes = json!({
        "pools": {"sick": {"servers": [sick.address]}, "well": {"servers": [well.address]}},
        "route": {"type": "PrefixSelectorRoute", "policies": {"sick:": "PoolRoute|sick"}, "wildcard": "PoolRoute|well"},
    });
    (sick, well, Proxy::start(&routes.to_string(), &["--server-timeout=1000"]))
}

pub fn run() {
    [100_000, 1_000_000].into_iter().for_each(replay);
    one_delete_at_a_time();
    beside_a_frozen_server();
}

fn replay(deletes: usize) {
    let (mut sick, _well, proxy) = stage();
    let (mut client, keys) = (proxy.client(), keys("sick:user:profile:", deletes));
    sick.kill();
    let started = Instant::now();
    for keys in keys.chunks(10_000) {
        assert_eq!(client.count(keys, |key| format!("delete {key}"), "NOT_FOUND"), keys.len());
    }
    let rate = deletes as f64 / started.elapsed().as_secs_f64();
    assert_eq!(proxy.owed(&sick.address), deletes as u64);

    sick.start_again();
    let started = Instant::now();
    proxy.wait_for(&sick.address, "up");
    let (took, peak) = (started.elapsed(), megabytes(proxy.process().memory("VmHWM")));
    assert!(sick.stat("delete_misses") >= deletes as u64);
    println!("{deletes:7} deletes: {rate:.0} acknowledged a second, server back in {took:.2?}, peak {peak:.0} MB");
}

fn one_delete_at_a_time() {
    let (mut sick, _well, proxy) = stage();
    sick.kill();
    for clients in [1, 64] {
        let started = Instant::now();
        std::thread::scope(|scope| {
            for number in 0..clients {
                let mut client = proxy.client();
                scope.spawn(move || {
                    for key in keys(&format!("sick:{clients}:{number}:"), 500) {
                        assert_eq!(client.ask(&format!("delete {key}")), "NOT_FOUND");
                    }
                });
            }
        });
        let rate = f64::from(clients * 500) / started.elapsed().as_secs_f64();
        println!("{clients:2} clients that wait for each delete: {rate:.0} acknowledged a second");
    }
}

/// The sick server is sent the same reads and deletes whether it is frozen or not.
fn beside_a_frozen_server() {
    let (sick, _well, proxy) = stage();
    WEB.fill(&proxy.address);
    let (done, mut p99s) = (AtomicBool::new(false), [vec![], vec![]]);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = proxy.client();
            for number in (0_u64..).take_while(|_| !done.load(Ordering::Relaxed)) {
                client.ask(&format!("get sick:{number}|delete sick:{number}"));
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        let p99 = || WEB.run(&proxy.address, proxy.process(), Duration::from_secs(2)).p99_us;
        for _ in 0..3 {
            p99s[0].push(p99());
            sick.freeze();
            p99s[1].push(p99());
            sick.thaw();
            proxy.wait_for(&sick.address, "up");
        }
        done.store(true, Ordering::Relaxed);
    });
    let [well, frozen] = p99s.map(|p99s| quantile(p99s, 0.5));
    println!("a healthy server's p99: {well:.0} µs, and {frozen:.0} µs while another is frozen");
}
