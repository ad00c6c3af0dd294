//! CPU for each request. As on a web server, the proxy shares CPU 0 with the load; the servers have CPU 1.

use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use crate::load::{HOT, LARGE, MULTIGET, Outcome, PIPELINED, SINGLE, WEB, Workload};
use crate::quantile;
use crate::support::{Authority, Memcached, Process, Proxy, Twemproxy, free_port, one_pool, output_of};

const RUN: Duration = Duration::from_secs(1);

struct Contender<'a> {
    name: String,
    address: &'a str,
    process: &'a Process,
}

fn contender<'a>(name: &str, proxy: &'a Proxy) -> Contender<'a> {
    Contender { name: name.into(), address: &proxy.address, process: proxy.process() }
}

fn rival<'a>(name: &str, twemproxy: &'a Twemproxy) -> Contender<'a> {
    Contender { name: name.into(), address: &twemproxy.address, process: &twemproxy.process }
}

fn twemproxy(servers: &[Memcached]) -> Twemproxy {
    Twemproxy::start("timeout: 60000", servers.iter().map(|server| format!("{}:1", server.address)))
}

/// Holds this process, and those that it starts from now on, to these CPUs.
fn keep_to(cpus: &str) {
    let (status, output) = output_of(Command::new("taskset").args(["-pc", cpus, &std::process::id().to_string()]));
    assert_eq!(status, 0, "{output}");
}

fn start_servers(count: usize, flags: impl Fn(&str) -> Vec<String>) -> Vec<Memcached> {
    keep_to("1");
    let start = |_| {
        let port = free_port().to_string();
        let flags = flags(&port);
        let flags: Vec<&str> = ["-t", "1", "-m", "512"].into_iter().chain(flags.iter().map(String::as_str)).collect();
        Memcached::start_at(&format!("127.0.0.1:{port}"), &flags)
    };
    let servers = (0..count).map(start).collect();
    keep_to("0");
    servers
}

fn addresses(servers: &[Memcached]) -> Vec<&str> {
    servers.iter().map(|server| server.address.as_str()).collect()
}

/// The contenders take turns. Prints their medians, and gives each one's CPU over the first's.
fn race(workload: Workload, contenders: &[Contender]) -> Vec<f64> {
    let rounds = std::env::var("ROUNDS").map_or(5, |rounds| rounds.parse().expect("ROUNDS is a number"));
    contenders.iter().for_each(|contender| workload.fill(contender.address));
    let round = |_| contenders.iter().map(|one| workload.run(one.address, one.process, RUN)).collect();
    let rounds: Vec<Vec<Outcome>> = (0..rounds).map(round).collect();
    let report = |(index, contender): (usize, &Contender)| {
        let median = |of: fn(&Outcome) -> f64| quantile(rounds.iter().map(|round| of(&round[index])), 0.5);
        // Within a round, so that a machine whose speed drifts does not favour either side.
        let ratio = quantile(rounds.iter().map(|round| round[index].cpu_us / round[0].cpu_us), 0.5);
        println!(
            "{:10} {:22} {:9.0} requests/s {:7.2} µs CPU ({ratio:5.2}x) {:7.0} µs p99",
            workload.name,
            contender.name,
            median(|outcome| outcome.per_second),
            median(|outcome| outcome.cpu_us),
            median(|outcome| outcome.p99_us)
        );
        ratio
    };
    contenders.iter().enumerate().map(report).collect()
}

pub fn beside_twemproxy() {
    let servers = start_servers(4, |_| vec![]);
    let ours = Proxy::start(&one_pool(json!({"servers": addresses(&servers)})), &[]);
    let theirs = twemproxy(&servers);
    let both = [contender("memrouter", &ours), rival("twemproxy", &theirs)];
    for workload in [SINGLE, WEB, PIPELINED, MULTIGET, HOT, LARGE] {
        race(workload, &both);
    }
}

pub fn of_client_sockets() {
    let servers = start_servers(4, |_| vec![]);
    let proxy = Proxy::start(&one_pool(json!({"servers": addresses(&servers)})), &["--unix-domain-sock=socket"]);
    let unix = format!("unix:{}", proxy.path("socket").display());
    let both = [contender("TCP", &proxy), Contender { address: &unix, ..contender("Unix socket", &proxy) }];
    for workload in [SINGLE, WEB, MULTIGET, LARGE] {
        race(workload, &both);
    }
}

pub fn of_features() {
    let authority = Authority::new();
    let identity = authority.issue("cache");
    let plain = start_servers(5, |port| vec!["-U".into(), port.into()]);
    let secure = start_servers(4, |_| vec!["-Z".into(), "-o".into(), identity.for_memcached()]);
    let (main, gutter) = (addresses(&plain[..4]), addresses(&plain[4..]));
    let over = |route: Value| {
        json!({"pools": {"main": {"servers": main}, "gutter": {"servers": gutter}}, "route": route}).to_string()
    };
    let proxies = [
        ("plain pool", over(json!("PoolRoute|main"))),
        ("gutter", over(json!({"type": "GutterRoute", "child": "PoolRoute|main", "gutter": "PoolRoute|gutter"}))),
        ("leases", over(json!("LeaseRoute|PoolRoute|main"))),
        ("transparent leases", over(json!({"type": "LeaseRoute", "child": "PoolRoute|main", "transparent": true}))),
        ("TLS", one_pool(json!({"servers": addresses(&secure), "tls": {"ca": authority.ca, "server_name": "cache"}}))),
        ("UDP gets", one_pool(json!({"servers": main, "udp_gets": true}))),
    ];
    let mut proxies: Vec<_> = proxies.iter().map(|(name, routes)| (*name, Proxy::start(routes, &[]))).collect();
    proxies.push(("no window", Proxy::start(&over(json!("PoolRoute|main")), &["--window-max=0"])));
    let contenders: Vec<_> = proxies.iter().map(|(name, proxy)| contender(name, proxy)).collect();
    for workload in [WEB, MULTIGET] {
        race(workload, &contenders);
    }
}

pub fn at_scale() {
    let servers = start_servers(400, |_| vec![]);
    let pool = |size: usize| one_pool(json!({"servers": addresses(&servers[..size])}));
    let compare = |contenders: [Contender; 2]| [WEB, PIPELINED].map(|workload| race(workload, &contenders));
    for size in [4, 40, 400] {
        let (ours, theirs) = (Proxy::start(&pool(size), &[]), twemproxy(&servers[..size]));
        compare([contender(&format!("{size} servers"), &ours), rival("twemproxy", &theirs)]);
    }
    let one = Proxy::start(&pool(4), &[]);
    keep_to("0,1");
    let two = Proxy::start(&pool(4), &["--num-proxies=2"]);
    keep_to("0");
    compare([contender("1 worker", &one), contender("2 workers", &two)]);
}
