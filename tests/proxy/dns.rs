//! Names, against a real name server.

use std::fs;
use std::net::{TcpStream, UdpSocket};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::SeqCst};

use serde_json::json;
use tempfile::TempDir;

use crate::support::{Memcached, Process, Proxy, free_port, keys, one_pool, wait_until};

struct Dnsmasq {
    process: Option<Process>,
    port: u16,
    folder: TempDir,
}

impl Dnsmasq {
    /// Not yet running.
    fn new() -> Dnsmasq {
        Dnsmasq { process: None, port: free_port(), folder: TempDir::new().unwrap() }
    }

    /// Starts afresh with these records, and asks nobody else.
    fn serve(&mut self, records: &[String]) {
        self.process = None;
        let settings = self.folder.path().join("dnsmasq.conf");
        let fixed = "no-resolv\nno-hosts\nlocal=/#/\nbind-interfaces\nlisten-address=127.0.0.1";
        fs::write(&settings, format!("{fixed}\nport={}\n{}\n", self.port, records.join("\n"))).unwrap();
        self.process = Some(Process::spawn(
            Command::new("dnsmasq").arg("--no-daemon").arg("-C").arg(settings).stderr(Stdio::null()),
        ));
        wait_until("dnsmasq listens", || TcpStream::connect(("127.0.0.1", self.port)).is_ok());
    }

    fn proxy(&self, entry: &str) -> Proxy {
        self.proxy_for(&one_pool(json!({"servers": [entry]})))
    }

    fn proxy_for(&self, routes: &str) -> Proxy {
        let flags =
            [&format!("--dns-server=127.0.0.1:{}", self.port), "--dns-interval=20", "-v=2", "--disable-reload-configs"];
        Proxy::start(routes, &flags)
    }
}

/// Servers on one port of 127.0.0.11, .12 and .13.
fn hosts() -> (u16, [Memcached; 3]) {
    let port = free_port();
    (port, [11, 12, 13].map(|host| Memcached::start_at(&format!("127.0.0.{host}:{port}"), &[])))
}

fn addresses(hosts: &[u8]) -> Vec<String> {
    hosts.iter().map(|host| format!("host-record=cache.test,127.0.0.{host}")).collect()
}

#[track_caller]
fn wait_for_members(proxy: &Proxy, count: u64) {
    wait_until("the pool has its members", || {
        !proxy.page("/metrics").contains("server=\"dns") && proxy.metric("server_state") == count
    });
}

#[test]
fn a_name_that_does_not_resolve_is_a_server_that_is_down_and_a_moved_one_is_followed() {
    let (mut dns, (port, mut servers)) = (Dnsmasq::new(), hosts());
    dns.serve(&[]);
    let name = format!("cache.test:{port}");
    let proxy = dns.proxy(&name);
    assert!(proxy.client().ask("set k 0 0 1|v").contains("cannot connect to cache.test"));
    for (index, host) in [(0, 11), (1, 12)] {
        dns.serve(&addresses(&[host]));
        wait_until("the write lands", || proxy.client().ask("set k 0 0 1|v") == "STORED");
        assert!(servers[index].has("k"));
        servers[index].kill();
    }
}

#[test]
fn a_pool_follows_its_addresses_and_only_a_removed_servers_keys_move() {
    let (mut dns, (port, servers), keys) = (Dnsmasq::new(), hosts(), keys("k", 300));
    dns.serve(&addresses(&[11, 12, 13]));
    let first = dns.proxy(&format!("dns:cache.test:{port}"));
    first.client().set_all(&keys, "v");
    dns.serve(&addresses(&[13, 11, 12]));
    assert_eq!(
        dns.proxy(&format!("dns:cache.test:{port}")).client().holding(&keys, "v"),
        300,
        "the order does not matter"
    );

    first.write("routes.json", "a file that is not read again");
    dns.serve(&addresses(&[13, 11]));
    wait_for_members(&first, 2);
    assert_eq!(first.client().holding(&keys, "v") as u64, 300 - servers[1].stat("curr_items"));
}

#[test]
fn an_empty_or_failed_answer_keeps_the_last_good_members() {
    let (mut dns, (port, _servers), keys) = (Dnsmasq::new(), hosts(), keys("k", 50));
    dns.serve(&addresses(&[11, 12]));
    let proxy = dns.proxy(&format!("dns:cache.test:{port}"));
    proxy.client().set_all(&keys, "v");
    for silent in [false, true] {
        if silent {
            dns.process = None
        } else {
            dns.serve(&[])
        }
        let lookups = || proxy.log().matches("DNS named no server").count();
        let before = lookups();
        wait_until("a lookup has come to nothing", || lookups() > before);
        assert_eq!(proxy.client().holding(&keys, "v"), 50);
    }
}

/// Passes questions on to dnsmasq, but answers SERVFAIL to those of the type in `failing`, and counts these.
fn failing_name_server(dns: &Dnsmasq, failing: Arc<AtomicU16>, failures: Arc<AtomicU64>) -> u16 {
    let [near, far] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    far.connect(("127.0.0.1", dns.port)).unwrap();
    far.set_read_timeout(Some(std::time::Duration::from_secs(1))).unwrap();
    let port = near.local_addr().unwrap().port();
    std::thread::spawn(move || {
        let mut message = [0; 1500];
        while let Ok((mut len, asker)) = near.recv_from(&mut message) {
            let name_end = 12 + message[12..].iter().position(|&byte| byte == 0).unwrap();
            if u16::from_be_bytes([message[name_end + 1], message[name_end + 2]]) == failing.load(SeqCst) {
                (message[2], message[3]) = (0x81, 0x82);
                failures.fetch_add(1, SeqCst);
            } else {
                let Ok(answered) = far.send(&message[..len]).and_then(|_| far.recv(&mut message)) else { continue };
                len = answered;
            }
            near.send_to(&message[..len], asker).ok();
        }
    });
    port
}

#[test]
fn a_family_of_addresses_whose_lookup_fails_keeps_its_members_and_one_that_is_gone_does_not() {
    let (mut dns, (port, _servers), keys) = (Dnsmasq::new(), hosts(), keys("k", 100));
    let _v6 = Memcached::start_at(&format!("[::1]:{port}"), &[]);
    dns.serve(&[addresses(&[11, 12]), vec!["host-record=cache.test,::1".into()]].concat());
    let (failing, failures) = (Arc::new(AtomicU16::new(0)), Arc::new(AtomicU64::new(0)));
    let server = format!("--dns-server=127.0.0.1:{}", failing_name_server(&dns, failing.clone(), failures.clone()));
    let routes = one_pool(json!({"servers": [format!("dns:cache.test:{port}")]}));
    let proxy = Proxy::start(&routes, &[&server, "--dns-interval=20"]);
    wait_for_members(&proxy, 3);
    proxy.client().set_all(&keys, "v");
    let (a, aaaa) = (1, 28);
    for record_type in [aaaa, a] {
        failing.store(record_type, SeqCst);
        let before = failures.load(SeqCst);
        wait_until("several lookups have failed", || failures.load(SeqCst) > before + 10);
        assert_eq!((proxy.metric("server_state"), proxy.client().holding(&keys, "v")), (3, 100));
    }
    failing.store(0, SeqCst);
    dns.serve(&addresses(&[11, 12]));
    wait_for_members(&proxy, 2);
}

#[test]
fn the_systems_resolver_names_members_too() {
    let server = Memcached::start();
    let proxy = Proxy::start(&one_pool(json!({"servers": [format!("dns:localhost:{}", server.port())]})), &[]);
    assert!(proxy.is(&server.address, "up"));
}

#[test]
fn srv_records_name_the_members_even_if_there_were_none_at_the_start() {
    let (mut dns, servers) = (Dnsmasq::new(), [(); 2].map(|()| Memcached::start()));
    dns.serve(&[]);
    let proxy = dns.proxy("dnssrv:_memcache._tcp.cache.test");
    let replies = proxy.client().ask("get k|delete k");
    assert!(replies.starts_with("END|SERVER_ERROR"), "a delete that can never be delivered is not promised: {replies}");
    let records =
        servers.iter().map(|server| format!("srv-host=_memcache._tcp.cache.test,cache.test,{}", server.port()));
    dns.serve(&records.chain(addresses(&[1])).collect::<Vec<_>>());
    wait_for_members(&proxy, 2);
    proxy.client().set_all(&keys("k", 100), "v");
    assert!(servers.iter().all(|server| server.stat("curr_items") > 0));
}

#[test]
fn a_gutter_does_not_take_writes_for_a_pool_whose_servers_are_unknown() {
    let (mut dns, gutter) = (Dnsmasq::new(), Memcached::start());
    dns.serve(&[]);
    let pools = json!({"main": {"servers": ["dns:cache.test:9"]}, "gutter": {"servers": [gutter.address]}});
    let proxy = dns.proxy_for(&format!(r#"{{"pools": {pools}, "route": {}}}"#, crate::GUTTER));
    assert_eq!(proxy.client().ask("set k 0 0 1|v|delete k").matches("SERVER_ERROR DNS has named no").count(), 2);
}

#[test]
fn udp_gets_follow_the_writes_when_a_name_moves() {
    let (mut dns, port) = (Dnsmasq::new(), free_port().to_string());
    let servers = [11, 12].map(|host| Memcached::start_at(&format!("127.0.0.{host}:{port}"), &["-U", &port]));
    dns.serve(&addresses(&[11]));
    let routes = one_pool(json!({"servers": [format!("cache.test:{port}")], "udp_gets": true}));
    let mut proxy = dns.proxy_for(&routes);
    proxy.flags.push("--reset-inactive-connection-interval=20".into());
    proxy.stop();
    proxy.launch();
    let mut client = proxy.client();
    client.set("k", "old");
    assert_eq!(client.get("k").as_deref(), Some("old"));
    dns.serve(&addresses(&[12]));
    wait_until("the connection is closed", || proxy.metric("server_connections{") == 0);
    client.set("k", "new");
    assert_eq!([client.get("k"), client.get("k"), servers[0].get("k")].map(Option::unwrap), ["new", "new", "old"]);
}

#[test]
fn a_shared_journal_follows_its_addresses_and_has_the_debts_to_a_discovered_server() {
    let (mut dns, (port, mut servers)) = (Dnsmasq::new(), hosts());
    let records = |shared: u8| [addresses(&[11]), vec![format!("host-record=shared.test,127.0.0.{shared}")]].concat();
    dns.serve(&records(12));
    let pool = |name: &str| json!({"servers": [format!("dns:{name}.test:{port}")]});
    let routes = json!({"pools": {"main": pool("cache"), "shared": pool("shared")}, "shared_journal": "shared", "route": "PoolRoute|main"});
    let proxy = dns.proxy_for(&routes.to_string());
    servers[0].kill();
    assert_eq!(proxy.client().ask("delete k"), "NOT_FOUND");
    let has_debt = |shared: &Memcached| {
        let listing = crate::support::memrouter(&["journal", "fleet", "--shared-journal", &shared.address]).1;
        listing.contains(&format!("127.0.0.11:{port}@")) && listing.contains(": 1 deletes owed")
    };
    assert!(has_debt(&servers[1]) && !has_debt(&servers[2]));
    dns.serve(&records(13));
    wait_until("the new server has the debt", || has_debt(&servers[2]));
}
