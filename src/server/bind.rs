//! Where the proxy listens, and for how many clients.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::path::{Path, PathBuf};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::{AdminAddress, Error, Options};
use crate::config::{Address, Plan};
use crate::frontend::{Admission, Endpoint, Listener};

const LOOPBACK: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
/// Descriptors for the journal, the admin address and the runtime.
const OWN_DESCRIPTORS: usize = 32;

/// At least one of the ports, the path and the descriptor.
#[derive(Clone, Debug, Default)]
pub struct Listen {
    /// Loopback if empty.
    pub addresses: Vec<IpAddr>,
    pub ports: Vec<u16>,
    pub socket_path: Option<PathBuf>,
    pub descriptor: Option<RawFd>,
}

impl Listen {
    pub(super) fn bind(&self) -> Result<Vec<Listener>, Error> {
        let mut listeners = Vec::new();
        if let Some(descriptor) = self.descriptor {
            let adopted = inherit(descriptor).and_then(Listener::adopt);
            listeners.push(adopted.map_err(|error| Error::Listen(format!("descriptor {descriptor}"), error))?);
        }
        let addresses = if self.addresses.is_empty() { &LOOPBACK[..] } else { &self.addresses };
        let tcp = self
            .ports
            .iter()
            .flat_map(|&port| addresses.iter().map(move |&ip| Endpoint::Tcp(SocketAddr::new(ip, port))));
        for endpoint in tcp.chain(self.socket_path.clone().map(Endpoint::Unix)) {
            let is_extra = self.addresses.is_empty() && matches!(endpoint, Endpoint::Tcp(SocketAddr::V6(_)));
            match Listener::bind(&endpoint, !addresses.iter().any(IpAddr::is_ipv4)) {
                Ok(listener) => listeners.push(listener),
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

/// Takes ownership of a socket that the parent process passed on.
pub(super) fn inherit(descriptor: RawFd) -> io::Result<OwnedFd> {
    let target = std::fs::read_link(Path::new("/proc/self/fd").join(descriptor.to_string())).unwrap_or_default();
    let not_ours = || {
        // SAFETY: the descriptor is open, as its link shows, and is only looked at.
        let flags = rustix::io::fcntl_getfd(unsafe { std::os::fd::BorrowedFd::borrow_raw(descriptor) });
        flags.is_ok_and(|flags| !flags.contains(rustix::io::FdFlags::CLOEXEC))
    };
    if !(target.to_string_lossy().starts_with("socket:") && not_ours()) {
        return Err(io::Error::other("no socket was passed under that number"));
    }
    // SAFETY: it is open, and nothing in this process owns it: all that we open is close-on-exec.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor) })
}

pub(super) fn admin(address: AdminAddress) -> Result<Option<TcpListener>, Error> {
    let bind =
        |address| TcpListener::bind(address).and_then(|listener| listener.set_nonblocking(true).map(|()| listener));
    let listener = match address {
        AdminAddress::Off => None,
        AdminAddress::Given(address) => {
            Some(bind(address).map_err(|error| Error::Listen(format!("{address} (--admin-addr)"), error))?)
        }
        AdminAddress::Default(address) => {
            let warn = |error: &io::Error| tracing::warn!(%address, %error, "no metrics are served; choose another --admin-addr");
            bind(address).inspect_err(warn).ok()
        }
    };
    if let Some(address) = listener.as_ref().and_then(|listener| listener.local_addr().ok()) {
        tracing::info!(%address, "serving metrics");
    }
    Ok(listener)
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

/// A proxy that is its own server would pass each request round until its queue is full.
pub(super) fn refuse_loops(listeners: &[Listener], plan: &Plan) -> Result<(), Error> {
    let is_ours = |server: &Address, endpoint: &Endpoint| match (server, endpoint) {
        (Address::Unix(server), Endpoint::Unix(ours)) => server == ours,
        (Address::Tcp { host, port }, Endpoint::Tcp(ours)) if *port == ours.port() => {
            let ip = if host == "localhost" { Ok(LOOPBACK[0]) } else { host.parse::<IpAddr>() };
            ip.is_ok_and(|ip| ip == ours.ip() || ip.is_loopback() && ours.ip().is_unspecified())
        }
        _ => false,
    };
    let looped =
        plan.servers.iter().find(|server| listeners.iter().any(|ours| is_ours(&server.address, &ours.endpoint)));
    looped.map_or(Ok(()), |server| Err(Error::Loop(server.address.to_string())))
}

pub(super) fn announce(listeners: &[Listener], listen: &Listen) {
    let addresses: Vec<String> = listeners.iter().map(|listener| listener.endpoint.to_string()).collect();
    let addresses = addresses.join(",");
    if listen.addresses.is_empty() && !listen.ports.is_empty() {
        tracing::info!(addresses, "listening on loopback only; --listen-addresses opens it to other hosts");
    } else {
        tracing::info!(addresses, "listening");
    }
}
