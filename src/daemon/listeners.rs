//! The sockets that a route file's `listeners` come to.

use std::io;
use std::net::ToSocketAddrs;

use indexmap::IndexSet;

use super::options::{Error, Listen};
use crate::config::{Address, Listening, Plan, SocketAccess};
use crate::frontend::{Endpoint, Listener};

/// One address of one listener.
pub(super) struct Wanted {
    number: usize,
    address: Address,
    /// A name can have several.
    pub endpoints: IndexSet<Endpoint>,
    access: SocketAccess,
}

/// Looks the names up, and checks all that it can without opening a socket.
pub(super) fn wanted(flags: &Listen, plan: &Plan) -> Result<Vec<Wanted>, Error> {
    if !plan.serves_flags() && !flags.is_default() {
        return Err(Error::NoRouteForFlags);
    }
    let mut all: Vec<Wanted> = Vec::new();
    for (number, Listening { addresses, access }) in (1..).zip(&plan.listeners) {
        for address in addresses {
            let failure = |error| Error::Listen(address.to_string(), error);
            let endpoints = resolve(address).map_err(failure)?;
            if let Some(other) = all.iter().find(|other| !other.endpoints.is_disjoint(&endpoints)) {
                return Err(failure(io::Error::other(format!("it is the same as {}", other.address))));
            }
            if plan.servers.iter().any(|server| endpoints.iter().any(|ours| ours.is_reached_at(&server.address))) {
                return Err(failure(io::Error::other("it is also one of the servers")));
            }
            let access = flags.access.or(access).or(&plan.socket_access);
            all.push(Wanted { number, address: address.clone(), endpoints, access });
        }
    }
    Ok(all)
}

impl Wanted {
    /// Listens on each of its endpoints that the machine has, with one of the `old` sockets if it can.
    pub fn bind(&self, old: &mut Vec<Listener>) -> Result<Vec<Listener>, Error> {
        let (mut bound, mut absent) = (Vec::new(), None);
        for endpoint in &self.endpoints {
            let kept = old.extract_if(.., |old| old.endpoint == *endpoint).next();
            match kept.inspect(|_| regrant(endpoint, &self.access)).map_or_else(|| self.open(endpoint), Ok) {
                Ok(listener) => bound.push(listener.numbered(self.number)),
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(self.failure(error)),
                Err(error) => absent = Some(error),
            }
        }
        absent.filter(|_| bound.is_empty()).map_or(Ok(bound), |error| Err(self.failure(error)))
    }

    /// Whether [`Wanted::bind`] would work in a process that holds these endpoints.
    pub fn try_out(&self, held: &[Endpoint]) -> Result<(), Error> {
        let is_ours = |endpoint: &Endpoint| held.iter().any(|held| held.covers(endpoint) || endpoint.covers(held));
        match self.endpoints.iter().find(|endpoint| is_ours(endpoint)) {
            Some(Endpoint::Unix(_)) => Endpoint::check(&self.access).map_err(|error| self.failure(error)),
            Some(Endpoint::Tcp(_)) => Ok(()),
            None => self.bind(&mut Vec::new()).map(|new| new.iter().for_each(|new| new.endpoint.remove_file())),
        }
    }

    fn open(&self, endpoint: &Endpoint) -> io::Result<Listener> {
        Listener::bind(endpoint, true, &self.access)
    }

    fn failure(&self, error: io::Error) -> Error {
        Error::Listen(self.address.to_string(), error)
    }
}

/// For a socket that has clients, and so stays whatever happens.
pub(super) fn regrant(endpoint: &Endpoint, access: &SocketAccess) {
    if let Err(error) = endpoint.grant(access) {
        tracing::error!(%endpoint, %error, "the socket's group and mode stay as they were");
    }
}

fn resolve(address: &Address) -> io::Result<IndexSet<Endpoint>> {
    match address {
        Address::Tcp { host, port } => Ok((host.as_str(), *port).to_socket_addrs()?.map(Endpoint::Tcp).collect()),
        Address::Unix(path) => Ok([Endpoint::Unix(path.clone())].into()),
        Address::Unresolved(_) => Ok(IndexSet::new()),
    }
}
