//! Where the proxy listens, and for how many clients.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::os::fd::{AsFd, RawFd};
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_rustls::rustls::ServerConfig;

use super::listeners;
use super::options::{AdminAddress, DEFAULT_PORT, Error, Listen, ListenTls, Options};
use super::upgrade_state::{UpgradeState, inherit};
use crate::config::Plan;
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
    /// After an upgrade, the endpoints that the route file has or had. Their clients are never taken for a flag's.
    named: Vec<Endpoint>,
}

impl Sockets {
    pub fn bind(options: &Options, plan: &Plan) -> Result<Sockets, Error> {
        let mut listeners = options.listen.bind(plan)?;
        for wanted in listeners::wanted(&options.listen, plan)? {
            listeners.extend(wanted.bind(&mut Vec::new())?);
        }
        Ok(Sockets { listeners: Arc::new(listeners), admin: admin(options.admin)?, named: Vec::new() })
    }

    /// Those that flags asked for, in the process before this one.
    pub fn inherited(options: &Options, state: &UpgradeState) -> Result<Vec<Listener>, Error> {
        let certificates = options.listen.certificates()?;
        let adopt = |&(descriptor, tls): &(RawFd, bool)| {
            Ok(Listener::adopt(inherit(descriptor)?)?.with_tls(certificates.clone().filter(|_| tls)))
        };
        state.listeners.iter().map(adopt).collect()
    }

    /// Keeps, opens and closes sockets as the plan says. The trial run has checked that it can. If one fails all the
    /// same it is left out, since giving up now would drop every client.
    pub fn take_over(
        options: &Options,
        plan: &Plan,
        of_flags: Vec<Listener>,
        state: &UpgradeState,
    ) -> Result<Sockets, Error> {
        let old = state.named_listeners.iter().map(|&descriptor| Listener::adopt(inherit(descriptor)?));
        let (mut old, mut listeners) = (old.collect::<io::Result<Vec<_>>>()?, Vec::new());
        if plan.serves_flags() {
            listeners = of_flags
        } else {
            old.extend(of_flags)
        }
        let log = |error: Error| tracing::error!("{error}");
        let wanted = listeners::wanted(&options.listen, plan).map_err(log).unwrap_or_default();
        let is_wanted = |old: &Listener| wanted.iter().any(|wanted| wanted.endpoints.contains(&old.endpoint));
        let closed: Vec<_> = old.extract_if(.., |old| !is_wanted(old)).map(|old| old.endpoint).collect();
        closed.iter().for_each(Endpoint::remove_file);
        if listeners.is_empty() {
            listeners = options.listen.bind(plan).map_err(log).unwrap_or_default();
        } else if let Some(path) = &options.listen.socket_path {
            listeners::regrant(&Endpoint::Unix(path.clone()), &options.listen.access.or(&plan.socket_access));
        }
        listeners.extend(wanted.iter().flat_map(|wanted| wanted.bind(&mut old).map_err(log).unwrap_or_default()));
        let named = closed.into_iter().chain(wanted.into_iter().flat_map(|wanted| wanted.endpoints)).collect();
        let admin = state.admin.map(inherit).transpose()?.map(TcpListener::from);
        Ok(Sockets { listeners: Arc::new(listeners), admin, named })
    }

    /// For the trial run of an upgrade, beside a process that holds these endpoints.
    pub fn try_out(options: &Options, plan: &Plan, held: &[Endpoint]) -> Result<(), Error> {
        let default =
            Endpoint::Tcp(SocketAddr::new(*options.listen.addresses.first().unwrap_or(&LOOPBACK[0]), DEFAULT_PORT));
        if !held.is_empty() && options.listen.is_default() && !held.iter().any(|held| held.covers(&default)) {
            options.listen.bind(plan)?;
        }
        listeners::wanted(&options.listen, plan)?.iter().try_for_each(|wanted| wanted.try_out(held))
    }

    /// The number of the listener that an inherited client came through, unless that has been closed.
    pub fn listener_of(&self, client: &impl AsFd) -> Option<usize> {
        let Ok(ours) = Endpoint::of(client) else { return Some(0) };
        match self.listeners.iter().find(|listener| listener.endpoint.covers(&ours)) {
            None if self.named.iter().any(|named| named.covers(&ours)) => None,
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

impl Listen {
    pub(super) fn certificates(&self) -> Result<Option<Arc<tls::Following<ServerConfig>>>, Error> {
        let load = |settings: ListenTls| {
            tls::server(settings.identity, settings.ca, settings.requires_certificate).map(Arc::new)
        };
        self.tls.clone().map(load).transpose().map_err(Error::Tls)
    }

    fn bind(&self, plan: &Plan) -> Result<Vec<Listener>, Error> {
        if !plan.serves_flags() {
            return Ok(Vec::new());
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
