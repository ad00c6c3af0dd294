//! Another host on this machine: a network namespace at the far end of a veth pair. It needs root.

use std::process::Command;

use super::{Memcached, output_of};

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
        let number = fastrand::u8(1..);
        let (name, net) = (format!("memrouter{number}"), format!("198.18.{number}"));
        run(&format!("ip netns add {name}"));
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
