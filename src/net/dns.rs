//! Looking up names. Nothing is cached, and no lookup runs on a worker's thread for long.

use std::io;
use std::net::{IpAddr, SocketAddr};

use dns_lookup::{AddrFamily, AddrInfoHints, LookupErrorKind, SockType};
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};

/// The system's resolver, unless a name server is given.
#[derive(Clone, Copy, Debug, Default)]
pub struct Dns(pub Option<SocketAddr>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub fn of(address: IpAddr) -> Family {
        if address.is_ipv4() { Family::V4 } else { Family::V6 }
    }
}

impl Dns {
    pub async fn addresses(self, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        if self.0.is_none() || host.parse::<IpAddr>().is_ok() {
            return Ok(tokio::net::lookup_host((host, port)).await?.collect());
        }
        // Boxed, or every connection's task would carry the resolver's state.
        let found = Box::pin(async { self.resolver()?.lookup_ip(host).await.map_err(io::Error::other) }).await?;
        Ok(found.iter().map(|ip| SocketAddr::new(ip, port)).collect())
    }

    /// A lookup of both families hides the failure of one. Here an empty list means that there are none.
    pub async fn addresses_of(self, host: &str, family: Family) -> io::Result<Vec<IpAddr>> {
        if self.0.is_none() || host.parse::<IpAddr>().is_ok() {
            let host = host.to_owned();
            return tokio::task::spawn_blocking(move || ask_system(&host, family)).await?;
        }
        let kind = if family == Family::V4 { RecordType::A } else { RecordType::AAAA };
        match self.resolver()?.lookup(host, kind).await {
            Ok(found) => Ok(found.answers().iter().filter_map(|record| record.data.ip_addr()).collect()),
            Err(error) if error.is_no_records_found() && !error.is_nx_domain() => Ok(Vec::new()),
            Err(error) => Err(io::Error::other(error)),
        }
    }

    /// The host and port of each SRV record.
    pub async fn services(self, name: &str) -> io::Result<Vec<(String, u16)>> {
        let found = self.resolver()?.srv_lookup(name).await.map_err(io::Error::other)?;
        let services = found.answers().iter().filter_map(|record| match &record.data {
            RData::SRV(service) if !service.target.is_root() => Some(service),
            _ => None,
        });
        Ok(services
            .map(|service| (service.target.to_lowercase().to_ascii().trim_end_matches('.').into(), service.port))
            .collect())
    }

    fn resolver(self) -> io::Result<TokioResolver> {
        let mut builder = match self.0 {
            None => TokioResolver::builder_tokio().map_err(io::Error::other)?,
            Some(address) => {
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                server.connections.iter_mut().for_each(|connection| connection.port = address.port());
                TokioResolver::builder_with_config(
                    ResolverConfig::from_name_servers(vec![server]),
                    TokioRuntimeProvider::default(),
                )
            }
        };
        builder.options_mut().ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        builder.build().map_err(io::Error::other)
    }
}

fn ask_system(host: &str, family: Family) -> io::Result<Vec<IpAddr>> {
    let address = if family == Family::V4 { AddrFamily::Inet } else { AddrFamily::Inet6 };
    let hints =
        AddrInfoHints { address: address.into(), socktype: SockType::Stream.into(), ..AddrInfoHints::default() };
    match dns_lookup::getaddrinfo(Some(host), None, Some(hints)) {
        Ok(found) => found.map(|found| Ok(found?.sockaddr.ip())).collect(),
        Err(error) if matches!(error.kind(), LookupErrorKind::NoName | LookupErrorKind::NoData) => Ok(Vec::new()),
        Err(error) => Err(error.into()),
    }
}
