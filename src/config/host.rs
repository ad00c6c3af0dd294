//! What a route file can learn about the machine that loads it.

use std::net::IpAddr;

use xxhash_rust::xxh3::xxh3_64;

/// A number that spreads proxies over replicas.
///
/// It comes from the host name as well as the address, because containers on
/// different machines often share an address. Both outlast a restart.
pub fn host_id() -> u32 {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    // The lowest address is IPv4 if there is one; temporary IPv6 addresses come and go.
    let address = (interfaces.iter())
        .filter(|interface| !interface.is_loopback() && !interface.is_link_local())
        .map(if_addrs::Interface::ip)
        .min();
    identify(rustix::system::uname().nodename().to_bytes(), address)
}

fn identify(host_name: &[u8], address: Option<IpAddr>) -> u32 {
    let address = address.map(|ip| ip.to_string()).unwrap_or_default();
    xxh3_64(&[host_name, b" ", address.as_bytes()].concat()) as u32
}

pub(super) fn is_local_ip(ip: IpAddr) -> bool {
    !cfg!(fuzzing) && if_addrs::get_if_addrs().is_ok_and(|all| all.iter().any(|interface| interface.ip() == ip))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn containers_that_share_an_address_get_different_ids() {
        let shared = "172.17.0.2".parse().ok();
        assert_ne!(identify(b"web-1", shared), identify(b"web-2", shared));
    }

    #[test]
    fn hosts_that_share_a_name_get_different_ids() {
        let id = |address: &str| identify(b"localhost", address.parse().ok());
        assert_ne!(id("10.0.0.1"), id("10.0.0.2"));
    }
}
