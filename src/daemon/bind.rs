//! Where the proxy listens, and for how many clients.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::os::fd::RawFd;
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_rustls::rustls::ServerConfig;

use super::options::{AdminAddress, Error, Listen, ListenTls, Options};
use super::upgrade_state::{UpgradeState, inherit};
use crate::config::Plan;
use crate::frontend::{Admission, Endpoint, Listener};
use crate::net::tls;

const LOOPBACK: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
/// Descriptors for the journal, the admin address and the runtime.
const OWN_DESCRIPTORS: usize = 32;

/// Everything that the proxy listens on.
pub(super) struct Sockets {
    /// Never empty.
    pub listeners: Arc<Vec<Listener>>,
    pub admin: Option<TcpListener>,
}

impl Sockets {
    pub fn bind(options: &Options) -> Result<Sockets, Error> {
        Ok(Sockets { listeners: Arc::new(options.listen.bind()?), admin: admin(options.admin)? })
    }

    pub fn inherit(options: &Options, state: &UpgradeState) -> Result<Sockets, Error> {
        let certificates = options.listen.certificates()?;
        let adopt = |&(descriptor, tls): &(RawFd, bool)| {
            Ok(Listener::adopt(inherit(descriptor)?)?.with_tls(certificates.clone().filter(|_| tls)))
        };
        let listeners = Arc::new(state.listeners.iter().map(adopt).collect::<io::Result<_>>()?);
        Ok(Sockets { listeners, admin: state.admin.map(inherit).transpose()?.map(TcpListener::from) })
    }

    pub fn announce(&self, listen: &Listen) {
        if let Some(address) = self.admin.as_ref().and_then(|listener| listener.local_addr().ok()) {
            tracing::info!("the status page and metrics are at http://{address}/");
        }
        let name =
            |listener: &Listener| format!("{}{}", if listener.tls.is_some() { "tls:" } else { "" }, listener.endpoint);
        let addresses = self.listeners.iter().map(name).collect::<Vec<_>>().join(",");
        if listen.addresses.is_empty() && (!listen.ports.is_empty() || listen.tls.is_some()) {
            tracing::info!(addresses, "listening on loopback only; --listen-addresses opens it to other hosts");
        } else {
            tracing::info!(addresses, "listening");
        }
    }
}

impl Listen {
    pub(super) fn certificates(&self) -> Result<Option<Arc<tls::Following<ServerConfig>>>, Error> {
        let load = |settings: ListenTls| {
            tls::server(settings.identity, settings.ca, settings.requires_certificate).map(Arc::new)
        };
        self.tls.clone().map(load).transpose().map_err(Error::Tls)
    }

    fn bind(&self) -> Result<Vec<Listener>, Error> {
        let (mut listeners, certificates) = (Vec::new(), self.certificates()?);
        if let Some(descriptor) = self.descriptor {
            let adopted = inherit(descriptor).and_then(Listener::adopt);
            listeners.push(adopted.map_err(|error| Error::Listen(format!("descriptor {descriptor}"), error))?);
        }
        let addresses = if self.addresses.is_empty() { &LOOPBACK[..] } else { &self.addresses };
        let plain = self.ports.iter().map(|port| (*port, false));
        let ports = plain.chain(self.tls.iter().flat_map(|tls| &tls.ports).map(|port| (*port, true)));
        let tcp = ports
            .flat_map(|(port, tls)| addresses.iter().map(move |&ip| (Endpoint::Tcp(SocketAddr::new(ip, port)), tls)));
        for (endpoint, tls) in tcp.chain(self.socket_path.clone().map(|path| (Endpoint::Unix(path), false))) {
            let is_extra = self.addresses.is_empty() && matches!(endpoint, Endpoint::Tcp(SocketAddr::V6(_)));
            match Listener::bind(&endpoint, !addresses.iter().any(IpAddr::is_ipv4)) {
                Ok(listener) => listeners.push(listener.with_tls(certificates.clone().filter(|_| tls))),
                // The machine may have no IPv6, and nobody asked for it.
                Err(error) if is_extra && error.kind() != io::ErrorKind::AddrInUse => {}
                Err(error) => return Err(Error::Listen(endpoint.to_string(), error)),
            }
        }
        Ok(listeners)
    }

    pub(super) fn remove_socket_file(&self) {
        self.socket_path.iter().for_each(|path| _ = std::fs::remove_file(path));
    }
}

fn admin(address: AdminAddress) -> Result<Option<TcpListener>, Error> {
    let bind =
        |address| TcpListener::bind(address).and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
    Ok(match address {
        AdminAddress::Off => None,
        AdminAddress::Given(address) => {
            Some(bind(address).map_err(|error| Error::Listen(format!("{address} (--admin-addr)"), error))?)
        }
        AdminAddress::Default(address) => {
            let warn = |error: &io::Error| tracing::warn!(%address, %error, "no metrics are served; choose another --admin-addr");
            bind(address).inspect_err(warn).ok()
        }
    })
}

/// Raises the limit on descriptors as far as it goes, and keeps clients from taking those that
/// the servers need.
pub(super) fn admission(options: &Options, plan: &Plan) -> Admission {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    let limit = getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize);
    let reserved = OWN_DESCRIPTORS + (plan.servers.len() + 2) * (options.backend.workers + 2);
    let room = limit.saturating_sub(reserved).max(limit / 4);
    match options.max_clients {
        Some(clients) if clients <= room => Admission::new(clients, true),
        _ => Admission::new(room, false),
    }
}
