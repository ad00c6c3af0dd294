//! A real twemproxy, to compare with.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::{Client, Process, free_port, wait_until};

pub struct Twemproxy {
    pub address: String,
    pub process: Process,
    /// Its configuration.
    pub yaml: PathBuf,
    _folder: TempDir,
}

impl Twemproxy {
    /// One pool, with `settings` as lines of YAML, and each server as `HOST:PORT:WEIGHT [NAME]`.
    pub fn start(settings: &str, servers: impl IntoIterator<Item = String>) -> Twemproxy {
        let address = format!("127.0.0.1:{}", free_port());
        let servers: String = servers.into_iter().map(|server| format!("    - {server}\n")).collect();
        Twemproxy::with_file(&format!("web:\n  listen: {address}\n  {settings}\n  servers:\n{servers}"), &[address])
    }

    /// Returns when each of `addresses` listens. twemproxy opens its pools by name, and not in the file's order.
    pub fn with_file(text: &str, addresses: &[String]) -> Twemproxy {
        let folder = TempDir::new().unwrap();
        let [yaml, log, pid] = ["nutcracker.yml", "log", "pid"].map(|name| folder.path().join(name));
        fs::write(&yaml, text).unwrap();
        let mut command = Command::new("nutcracker");
        command.env("PATH", std::env::var("PATH").unwrap_or_default() + ":/usr/sbin");
        command.args(["-a", "127.0.0.1", "-s", &free_port().to_string(), "-c"]).arg(&yaml);
        // Debian's defaults for these are paths that only root can write.
        command.arg("-o").arg(log).arg("-p").arg(pid);
        let process = Process::spawn(command.stderr(Stdio::null()));
        wait_until("twemproxy listens", || addresses.iter().all(|address| Client::try_connect(address).is_ok()));
        Twemproxy { address: addresses[0].clone(), process, yaml, _folder: folder }
    }
}
