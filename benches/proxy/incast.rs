//! Wide gets over a poor link, with and without the window. It needs root for a network namespace.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::quantile;
use crate::support::{Host, Proxy, keys, one_pool};

const KEYS: usize = 200;

pub fn run() {
    let host = Host::new();
    let servers: Vec<_> = (0..16).map(|number| host.memcached(11211 + number, &["-t", "1"])).collect();
    let routes = one_pool(json!({"servers": servers.iter().map(|server| &server.address).collect::<Vec<_>>()}));
    Proxy::start(&routes, &[]).client().set_all(&keys("k", KEYS), &"x".repeat(2000));

    host.run("tc qdisc add dev far root tbf rate 200mbit burst 16k limit 32k");
    each_window("a 32 KB queue", &routes);
    host.run("tc qdisc delete dev far root");
    host.drop_packets("numgen random mod 100 == 0");
    each_window("1% loss", &routes);
}

fn each_window(link: &str, routes: &str) {
    let get = format!("get {}", keys("k", KEYS).join(" "));
    for (window, flag) in [("off", "--window-max=0"), ("the default", "--window-max=16384"), ("8", "--window-max=8")] {
        let proxy = Proxy::start(routes, &[flag, "--server-timeout=1000"]);
        let (mut client, mut milliseconds, mut hits, started) = (proxy.client(), vec![], 0, Instant::now());
        while started.elapsed() < Duration::from_secs(6) {
            let sent = Instant::now();
            hits += client.ask(&get).matches("VALUE ").count();
            milliseconds.push(sent.elapsed().as_secs_f64() * 1e3);
        }
        let (gets, [p50, p99]) = (milliseconds.len(), [0.5, 0.99].map(|share| quantile(milliseconds.clone(), share)));
        let lost = gets * KEYS - hits;
        println!("{link:14} window {window:12} {gets:5} gets, p50 {p50:6.1} ms, p99 {p99:6.1} ms, {lost} keys lost");
    }
}
