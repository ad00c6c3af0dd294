//! The demo's processes: a pool, a gutter and the proxy, all on loopback.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::cli::flags::{DEFAULT_ADMIN, DEFAULT_PORT};
use crate::cli::outcome::Failure;

/// Stops its processes when it is dropped.
pub struct Rig {
    pub pool: [SocketAddr; 3],
    pub proxy: SocketAddr,
    pub admin: SocketAddr,
    /// The pool's first server comes first.
    processes: Vec<Child>,
    journal: TempDir,
}

impl Rig {
    pub async fn start() -> Result<Rig, Failure> {
        let [a, b, c, gutter, proxy, admin] = free_addresses([0, 0, 0, 0, DEFAULT_PORT, DEFAULT_ADMIN.port()])?;
        let mut rig = Rig { pool: [a, b, c], proxy, admin, processes: Vec::new(), journal: TempDir::new()? };
        for server in [a, b, c, gutter] {
            let mut memcached = Command::new("memcached");
            // It insists on a user when started by root, and ignores the flag otherwise.
            memcached.args(["-u", "nobody", "-l", "127.0.0.1", "-U", "0", "-t", "1", "-p", &server.port().to_string()]);
            rig.launch(memcached, server).await?;
        }
        let mut memrouter = Command::new(std::env::current_exe()?);
        memrouter.env_clear().args(["--servers", &format!("{a},{b},{c}"), "--gutter", &gutter.to_string()]);
        memrouter.args(["--listen-addresses", "127.0.0.1", "-p", &proxy.port().to_string(), "--server-timeout", "500"]);
        memrouter.args(["--admin-addr", &admin.to_string(), "--async-dir"]).arg(rig.journal.path());
        rig.launch(memrouter, admin).await?;
        Ok(rig)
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
        self.metric(&format!("memrouter_server_{name}{{server=\"{}\"{more_labels}}}", self.pool[0])).await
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
