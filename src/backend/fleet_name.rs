//! The name by which sidecars tell each other of a server: its address, as the route file spells it.

use std::fs;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use super::direct::Direct;
use crate::config::Address;
use crate::protocol::Failure;

/// On the server itself. It expires, so that a name which is no longer used is forgotten.
const KEY: &str = "memrouter:shared:1:name";
const KEPT_FOR: u32 = 3600;
const MAX_SHOWN: usize = 200;

/// This boot of this machine, and the network namespace in it.
static HOST: LazyLock<String> = LazyLock::new(|| {
    let boot = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_else(|_| fastrand::u64(..).to_le_bytes().into());
    let namespace = fs::read_link("/proc/self/ns/net").unwrap_or_default();
    format!("{:016x}", xxhash_rust::xxh3::xxh3_64(&[&boot, namespace.as_os_str().as_encoded_bytes()].concat()))
});

/// A loopback address means another server on each host, so it gets the host's mark.
pub fn of(address: &Address) -> Arc<str> {
    let is_local = match address {
        Address::Tcp { host, .. } => {
            host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback() || ip.is_unspecified())
        }
        Address::Unix(_) => true,
        Address::Unresolved(_) => false,
    };
    if is_local { format!("{address}@{}", *HOST).into() } else { address.to_string().into() }
}

/// Leaves our name on the server if none is there, and gives the one that is there if it differs.
pub async fn compare(direct: &mut Direct, name: &str) -> Result<Option<String>, Failure> {
    let name = name.as_bytes().escape_ascii().to_string();
    let lines =
        direct.ask_all(&format!("add {KEY} 0 {KEPT_FOR} {}\r\n={name}\r\nget {KEY}\r\n", name.len() + 1)).await?;
    let other = lines.iter().find_map(|line| line.strip_prefix(b"=")).filter(|other| *other != name.as_bytes());
    Ok(other.map(|other| other[..other.len().min(MAX_SHOWN)].escape_ascii().to_string()))
}
