//! Another host on this machine: a network namespace at the far end of a veth pair. It needs root.

use std::process::Command;

use super::{Memcached, Proxy, output_of};

pub struct Host {
    name: String,
    pub ip: String,
}

fn run(command: &str) -> String {
    let (status, output) = output_of(Command::new("sh").args(["-ec", command]));
    assert_eq!(status, 0, "{command}: {output}");
    output
}

impl Host {
    pub fn new() -> Host {
        // From the range that is set aside for network tests.
        let is_new =
            |number: &u8| output_of(Command::new("ip").args(["netns", "add", &format!("memrouter{number}")])).0 == 0;
        let number = (0..100).map(|_| fastrand::u8(1..)).find(is_new).expect("`ip netns add` needs root");
        let (name, net) = (format!("memrouter{number}"), format!("198.18.{number}"));
        let host = Host { ip: format!("{net}.2"), name: name.clone() };
        run(&format!(
            "ip link add {name} type veth peer name far netns {name}
             ip address add {net}.1/24 dev {name}; ip link set {name} up
             ip -n {name} address add {net}.2/24 dev far; ip -n {name} link set far up"
        ));
        host
    }

    pub fn memcached(&self, port: u16, flags: &[&str]) -> Memcached {
        Memcached::start_under(&["ip", "netns", "exec", &self.name], &format!("{}:{port}", self.ip), flags)
    }

    /// Not yet running.
    pub fn proxy(&self, routes: &str, flags: &[&str]) -> Proxy {
        let mut proxy = Proxy::new(routes, flags);
        proxy.command.splice(..0, ["ip", "netns", "exec", &self.name].map(String::from));
        (proxy.address, proxy.admin) = (format!("{}:11211", self.ip), format!("{}:9442", self.ip));
        proxy
    }

    /// This machine's address, on the link to it.
    pub fn near_ip(&self) -> String {
        format!("{}1", &self.ip[..self.ip.len() - 1])
    }

    /// Lets it reach another of this machine's addresses, over links that can be cut.
    pub fn add_route(&self, ip: &str) {
        self.run(&format!("ip route add {ip} via {}", self.near_ip()));
        let direction = |set: &str, hook: &str, port: &str| {
            format!(
                "add set ip links {set}_port {{ type inet_service; }}; \
                 add chain ip links {hook} {{ type filter hook {hook} priority 0; }}; \
                 add rule ip links {hook} tcp {port} @{set}_port drop"
            )
        };
        self.run(&format!(
            "nft 'add table ip links; {}; {}'",
            direction("to", "output", "dport"),
            direction("from", "input", "sport")
        ));
    }

    /// Drops its packets `to` or `from` a port.
    pub fn cut_link(&self, port: u16, directions: &[&str]) {
        self.change_links("add", port, directions);
    }

    pub fn mend_link(&self, port: u16) {
        // Only an element that is there can be deleted.
        self.change_links("add delete", port, &["to", "from"]);
    }

    fn change_links(&self, verbs: &str, port: u16, directions: &[&str]) {
        let each = |verb| directions.iter().map(move |set| format!("{verb} element ip links {set}_port {{ {port} }};"));
        self.run(&format!("nft '{}'", verbs.split(' ').flat_map(each).collect::<String>()));
    }

    pub fn run(&self, command: &str) -> String {
        run(&format!("ip netns exec {} {command}", self.name))
    }

    /// Drops the packets that arrive and match an nftables expression; with none, all of them.
    pub fn drop_packets(&self, matching: &str) {
        self.run(&format!("nft 'add table ip fault; add chain ip fault in {{ type filter hook input priority 0; }}; add rule ip fault in {matching} drop'"));
    }

    pub fn restore(&self) {
        self.run("nft flush ruleset");
    }

    /// What this machine's kernel still holds for it, on any connection.
    pub fn unsent_bytes(&self) -> u64 {
        let sockets = run(&format!("ss -Htn dst {}", self.ip));
        sockets.lines().map(|line| line.split_whitespace().nth(2).unwrap().parse::<u64>().unwrap()).sum()
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        output_of(Command::new("sh").args(["-c", &format!("ip link delete {0}; ip netns delete {0}", self.name)]));
    }
}
