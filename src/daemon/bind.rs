//! Where the proxy listens, and for how many clients.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::os::fd::{AsFd, RawFd};
use std::sync::Arc;

use indexmap::IndexSet;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_rustls::rustls::ServerConfig;

use super::options::{AdminAddress, Error, Listen, ListenTls, Options};
use super::upgrade_state::{UpgradeState, inherit};
use crate::config::{Address, Listening, Plan, SocketAccess};
use crate::frontend::{Admission, Endpoint, Listener};
use crate::net::tls;

const LOOPBACK: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
/// Descriptors for the journal, the admin address and the runtime.
const OWN_DESCRIPTORS: usize = 32;

/// Everything that the proxy listens on.
pub(super) struct Sockets {
    /// Those that flags ask for come first.
    pub listeners: Arc<Vec<Listener>>,
    pub admin: Option<TcpListener>,
    /// Those of the process before this one that the route file no longer has.
    closed: Vec<Endpoint>,
}

impl Sockets {
    pub fn bind(options: &Options, plan: &Plan) -> Result<Sockets, Error> {
        let mut listeners = options.listen.bind(plan)?;
        for (number, address, access) in named(options, plan) {
            let bound = bind_named(address, &access, &mut Vec::new())?;
            listeners.extend(bound.into_iter().map(|listener| listener.numbered(number)));
        }
        Ok(Sockets { listeners: Arc::new(listeners), admin: admin(options.admin)?, closed: Vec::new() })
    }

    /// Those that flags asked for, in the process before this one.
    pub fn inherited(options: &Options, state: &UpgradeState) -> Result<Vec<Listener>, Error> {
        let certificates = options.listen.certificates()?;
        let adopt = |&(descriptor, tls): &(RawFd, bool)| {
            Ok(Listener::adopt(inherit(descriptor)?)?.with_tls(certificates.clone().filter(|_| tls)))
        };
        state.listeners.iter().map(adopt).collect()
    }

    /// Adds the route file's listeners to the `inherited`. One that cannot be opened is left out, since giving up now
    /// would drop every client.
    pub fn take_over(
        options: &Options,
        plan: &Plan,
        mut listeners: Vec<Listener>,
        state: &UpgradeState,
    ) -> Result<Sockets, Error> {
        let old = state.named_listeners.iter().map(|&descriptor| Listener::adopt(inherit(descriptor)?));
        let mut old = old.collect::<io::Result<Vec<_>>>()?;
        let wanted: Vec<_> =
            named(options, plan).flat_map(|(_, address, _)| resolve(address).unwrap_or_default()).collect();
        let closed: Vec<_> =
            old.extract_if(.., |old| !wanted.contains(&old.endpoint)).map(|old| old.endpoint).collect();
        closed.iter().for_each(Endpoint::remove_file);
        for (number, address, access) in named(options, plan) {
            match bind_named(address, &access, &mut old) {
                Ok(bound) => listeners.extend(bound.into_iter().map(|listener| listener.numbered(number))),
                Err(error) => tracing::error!("{error}"),
            }
        }
        let closed = closed.into_iter().chain(old.into_iter().map(|unused| unused.endpoint)).collect();
        let admin = state.admin.map(inherit).transpose()?.map(TcpListener::from);
        Ok(Sockets { listeners: Arc::new(listeners), admin, closed })
    }

    /// The number of the listener that an inherited client came through, unless that has been closed.
    pub fn listener_of(&self, client: &impl AsFd) -> Option<usize> {
        let Ok(ours) = Endpoint::of(client) else { return Some(0) };
        match self.listeners.iter().find(|listener| listener.endpoint.covers(&ours)) {
            None if self.closed.iter().any(|closed| closed.covers(&ours)) => None,
            listener => Some(listener.map_or(0, |listener| listener.number)),
        }
    }

    pub fn announce(&self, listen: &Listen, plan: &Plan) {
        if let Some(address) = self.admin.as_ref().and_then(|listener| listener.local_addr().ok()) {
            tracing::info!("the status page and metrics are at http://{address}/");
        }
        let name =
            |listener: &Listener| format!("{}{}", if listener.tls.is_some() { "tls:" } else { "" }, listener.endpoint);
        for (number, listener, _) in plan.entrances() {
            let own = self.listeners.iter().filter(|each| each.number == number);
            let addresses = own.map(name).collect::<Vec<_>>().join(",");
            if number > 0 {
                tracing::info!(addresses, listener, "listening");
            } else if listen.addresses.is_empty() && (!listen.ports().is_empty() || listen.tls.is_some()) {
                tracing::info!(addresses, "listening on loopback only; --listen-addresses opens it to other hosts");
            } else {
                tracing::info!(addresses, "listening");
            }
        }
    }

    /// Not that of `--listen-sock-fd`, which is its giver's.
    pub fn remove_files(&self, listen: &Listen) {
        listen.socket_path.iter().for_each(|path| _ = std::fs::remove_file(path));
        self.listeners
            .iter()
            .filter(|listener| listener.number > 0)
            .for_each(|listener| listener.endpoint.remove_file());
    }
}

/// Each address in the route file's `listeners`, with its listener's number.
fn named<'a>(options: &'a Options, plan: &'a Plan) -> impl Iterator<Item = (usize, &'a Address, SocketAccess)> {
    (1..).zip(&plan.listeners).flat_map(|(number, Listening { addresses, access })| {
        let access = options.listen.access.or(access).or(&plan.socket_access);
        addresses.iter().map(move |address| (number, address, access.clone()))
    })
}

fn resolve(address: &Address) -> io::Result<IndexSet<Endpoint>> {
    match address {
        Address::Tcp { host, port } => Ok((host.as_str(), *port).to_socket_addrs()?.map(Endpoint::Tcp).collect()),
        Address::Unix(path) => Ok([Endpoint::Unix(path.clone())].into()),
        Address::Unresolved(_) => Ok(IndexSet::new()),
    }
}

/// Listens on each address that a name has and the machine has too, with one of the `old` sockets if it can.
fn bind_named(address: &Address, access: &SocketAccess, old: &mut Vec<Listener>) -> Result<Vec<Listener>, Error> {
    let failure = |error| Error::Listen(address.to_string(), error);
    let (mut bound, mut absent) = (Vec::new(), None);
    for endpoint in resolve(address).map_err(failure)? {
        let kept = old.extract_if(.., |old| old.endpoint == endpoint).next();
        match kept.map_or_else(|| Listener::bind(&endpoint, true, access), |kept| endpoint.grant(access).map(|()| kept))
        {
            Ok(listener) => bound.push(listener),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(failure(error)),
            Err(error) => absent = Some(error),
        }
    }
    absent.filter(|_| bound.is_empty()).map_or(Ok(bound), |error| Err(failure(error)))
}

impl Listen {
    pub(super) fn certificates(&self) -> Result<Option<Arc<tls::Following<ServerConfig>>>, Error> {
        let load = |settings: ListenTls| {
            tls::server(settings.identity, settings.ca, settings.requires_certificate).map(Arc::new)
        };
        self.tls.clone().map(load).transpose().map_err(Error::Tls)
    }

    fn bind(&self, plan: &Plan) -> Result<Vec<Listener>, Error> {
        if !plan.serves_flags() {
            return if self.is_default() { Ok(Vec::new()) } else { Err(Error::NoRouteForFlags) };
        }
        let access = self.access.or(&plan.socket_access);
        let (mut listeners, certificates) = (Vec::new(), self.certificates()?);
        if let Some(descriptor) = self.descriptor {
            let adopted = inherit(descriptor).and_then(Listener::adopt);
            listeners.push(adopted.map_err(|error| Error::Listen(format!("descriptor {descriptor}"), error))?);
        }
        let addresses = if self.addresses.is_empty() { &LOOPBACK[..] } else { &self.addresses };
        let plain = self.ports().iter().map(|port| (*port, false));
        let ports = plain.chain(self.tls.iter().flat_map(|tls| &tls.ports).map(|port| (*port, true)));
        let tcp = ports
            .flat_map(|(port, tls)| addresses.iter().map(move |&ip| (Endpoint::Tcp(SocketAddr::new(ip, port)), tls)));
        for (endpoint, tls) in tcp.chain(self.socket_path.clone().map(|path| (Endpoint::Unix(path), false))) {
            let is_extra = self.addresses.is_empty() && matches!(endpoint, Endpoint::Tcp(SocketAddr::V6(_)));
            match Listener::bind(&endpoint, !addresses.iter().any(IpAddr::is_ipv4), &access) {
                Ok(listener) => listeners.push(listener.with_tls(certificates.clone().filter(|_| tls))),
                // The machine may have no IPv6, and nobody asked for it.
                Err(error) if is_extra && error.kind() != io::ErrorKind::AddrInUse => {}
                Err(error) => return Err(Error::Listen(endpoint.to_string(), error)),
            }
        }
        Ok(listeners)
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
    let reserved =
        OWN_DESCRIPTORS + 4 * plan.listeners.len() + (plan.servers.len() + 2) * (options.backend.workers + 2);
    let room = limit.saturating_sub(reserved).max(limit / 4);
    match options.max_clients {
        Some(clients) if clients <= room => Admission::new(clients, true),
        _ => Admission::new(room, false),
    }
}
