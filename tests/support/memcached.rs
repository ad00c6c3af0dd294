//! A real memcached.

use std::process::{Command, Stdio};

use super::{Client, Process, free_port, wait_until};

pub struct Memcached {
    pub process: Process,
    pub address: String,
    command: Vec<String>,
}

impl Memcached {
    pub fn start() -> Memcached {
        Memcached::start_with(&[])
    }

    pub fn start_with(flags: &[&str]) -> Memcached {
        Memcached::start_at(&format!("127.0.0.1:{}", free_port()), flags)
    }

    /// `host:port` or `unix:path`.
    pub fn start_at(address: &str, flags: &[&str]) -> Memcached {
        Memcached::start_under(&[], address, flags)
    }

    /// `runner` is a command that runs another, such as `taskset`.
    pub fn start_under(runner: &[&str], address: &str, flags: &[&str]) -> Memcached {
        let place = match (address.strip_prefix("unix:"), address.rsplit_once(':').unwrap()) {
            (Some(path), _) => vec!["-s", path],
            (None, (host, port)) => vec!["-l", host.trim_matches(['[', ']']), "-p", port],
        };
        // `-u` is needed by root and ignored for anyone else. Two threads let connections race.
        let words = [runner, &["memcached", "-u", "root", "-t", "2"], &place, flags].concat();
        let command: Vec<String> = words.into_iter().map(String::from).collect();
        Memcached { process: launch(address, &command), address: address.into(), command }
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.address)
    }

    pub fn port(&self) -> u16 {
        self.address.rsplit(':').next().unwrap().parse().unwrap()
    }

    pub fn freeze(&self) {
        self.process.freeze();
    }

    pub fn thaw(&self) {
        self.process.thaw();
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    pub fn start_again(&mut self) {
        self.process.kill();
        self.process = launch(&self.address, &self.command);
    }

    pub fn get(&self, key: &str) -> Option<String> {
        self.client().get(key)
    }

    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    pub fn stat(&self, name: &str) -> u64 {
        self.client().stat("", name).parse().unwrap()
    }
}

fn launch(address: &str, command: &[String]) -> Process {
    let mut process = Process::spawn(Command::new(&command[0]).args(&command[1..]).stdout(Stdio::null()));
    wait_until("memcached listens", || {
        assert!(!process.has_ended(), "memcached did not start on {address}");
        Client::try_connect(address).is_ok()
    });
    process
}
