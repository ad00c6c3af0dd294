//! The demo's processes: a pool, a gutter, a shared journal and two sidecars, all on loopback.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::wire::Wire;
use crate::cli::flags::DEFAULT_ADMIN;
use crate::cli::outcome::Failure;
use crate::daemon::DEFAULT_PORT;

/// The pool's first server. Each sidecar has a [`Wire`] to it under this name, in a folder of its own.
pub const VICTIM: &str = "unix:cache-1";

/// Stops its processes when it is dropped.
pub struct Rig {
    /// Behind the wires.
    pub victim: SocketAddr,
    pub proxy: SocketAddr,
    pub admin: SocketAddr,
    pub second_proxy: SocketAddr,
    wires: Vec<Wire>,
    /// The pool's first server comes first.
    processes: Vec<Child>,
    folders: TempDir,
}

impl Rig {
    pub async fn start() -> Result<Rig, Failure> {
        let [a, b, c, gutter, shared, second_proxy, proxy, admin] =
            free_addresses([0, 0, 0, 0, 0, 0, DEFAULT_PORT, DEFAULT_ADMIN.port()])?;
        let (wires, processes, folders) = (Vec::new(), Vec::new(), TempDir::new()?);
        let mut rig = Rig { victim: a, proxy, admin, second_proxy, wires, processes, folders };
        for server in [a, b, c, gutter, shared] {
            let mut memcached = Command::new("memcached");
            // It insists on a user when started by root, and ignores the flag otherwise.
            memcached.args(["-u", "nobody", "-l", "127.0.0.1", "-U", "0", "-t", "1", "-p", &server.port().to_string()]);
            rig.launch(memcached, server).await?;
        }
        for (address, admin) in [(proxy, admin.to_string()), (second_proxy, "off".into())] {
            let (mut memrouter, port) = (Command::new(std::env::current_exe()?), address.port().to_string());
            let folder = rig.folders.path().join(&port);
            std::fs::create_dir(&folder)?;
            rig.wires.push(Wire::new(&folder.join(VICTIM.trim_start_matches("unix:")), a)?);
            memrouter.env_clear().current_dir(folder).args(["--servers", &format!("{VICTIM},{b},{c}")]);
            memrouter.args(["--gutter", &gutter.to_string(), "--shared-journal", &shared.to_string()]);
            memrouter.args(["--listen-addresses", "127.0.0.1", "-p", &port, "--server-timeout", "500"]);
            memrouter.args(["--admin-addr", &admin, "--async-dir", "journal"]);
            rig.launch(memrouter, address).await?;
        }
        Ok(rig)
    }

    pub fn cut_off_second_proxy(&mut self) {
        self.wires.truncate(1);
    }

    async fn launch(&mut self, mut command: Command, address: SocketAddr) -> Result<(), Failure> {
        let name = command.get_program().to_string_lossy().into_owned();
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let child = self.processes.push_mut(child.map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => format!("{name} is not installed; on Debian, `apt-get install memcached`"),
            _ => format!("cannot run {name}: {error}"),
        })?);
        while TcpStream::connect(address).await.is_err() {
            if let Some(status) = child.try_wait()? {
                return Err(format!("{name} did not start ({status})").into());
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        Ok(())
    }

    /// Suspends or resumes the pool's first server.
    pub fn freeze(&self, frozen: bool) -> io::Result<()> {
        Ok(kill_process(Pid::from_child(&self.processes[0]), if frozen { Signal::STOP } else { Signal::CONT })?)
    }

    /// A metric of the pool's first server.
    pub async fn of_victim(&self, name: &str, more_labels: &str) -> Result<u64, Failure> {
        self.metric(&format!("memrouter_server_{name}{{server=\"{VICTIM}\"{more_labels}}}")).await
    }

    pub async fn metric(&self, series: &str) -> Result<u64, Failure> {
        let (mut stream, mut page) = (TcpStream::connect(self.admin).await?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await?;
        stream.read_to_string(&mut page).await?;
        let value = page.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok());
        Ok(value.ok_or_else(|| format!("the proxy has no metric {series}"))?)
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        for child in self.processes.iter_mut().rev() {
            child.kill().and_then(|()| child.wait()).ok();
        }
    }
}

/// Each wanted port if it is free, and otherwise any.
fn free_addresses<const N: usize>(wanted: [u16; N]) -> io::Result<[SocketAddr; N]> {
    let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
    let held = wanted.iter().map(|&port| bind(port).or_else(|_| bind(0))).collect::<io::Result<Vec<_>>>()?;
    let addresses = held.iter().map(TcpListener::local_addr).collect::<io::Result<Vec<_>>>()?;
    Ok(std::array::from_fn(|index| addresses[index]))
}
