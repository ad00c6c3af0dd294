//! An address that clients connect to.

use std::fs::{self, Permissions};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsFd;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use nix::unistd::Group;
use serde::{Deserialize, Serialize};
use socket2::SockRef;

use crate::config::{Address, SocketAccess, SocketMode};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Endpoint {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl Endpoint {
    /// Our own end of a socket.
    pub fn of(socket: &impl AsFd) -> io::Result<Endpoint> {
        let address = SockRef::from(socket).local_addr()?;
        Ok(address
            .as_socket()
            .map_or_else(|| Endpoint::Unix(address.as_pathname().unwrap_or(Path::new("")).into()), Endpoint::Tcp))
    }

    /// Whether a listener here takes the clients that connect to `other`.
    pub fn covers(&self, other: &Endpoint) -> bool {
        match (self, other) {
            (Endpoint::Tcp(own), Endpoint::Tcp(other)) if own.ip().is_unspecified() => {
                own.port() == other.port() && own.is_ipv4() == other.is_ipv4()
            }
            _ => self == other,
        }
    }

    /// Whether a server at that address would be this listener.
    pub fn is_reached_at(&self, server: &Address) -> bool {
        match (server, self) {
            (Address::Unix(server), Endpoint::Unix(ours)) => server == ours,
            (Address::Tcp { host, port }, Endpoint::Tcp(ours)) if *port == ours.port() => {
                let ip = if host == "localhost" { Ok(Ipv4Addr::LOCALHOST.into()) } else { host.parse::<IpAddr>() };
                ip.is_ok_and(|ip| ip == ours.ip() || ip.is_loopback() && ours.ip().is_unspecified())
            }
            _ => false,
        }
    }

    /// Whether the group that [`Endpoint::grant`] would set exists.
    pub fn check(access: &SocketAccess) -> io::Result<()> {
        access.group.iter().try_for_each(|group| group_id(group).map(drop))
    }

    /// Sets the group and the mode of a Unix socket.
    pub fn grant(&self, access: &SocketAccess) -> io::Result<()> {
        let Endpoint::Unix(path) = self else { return Ok(()) };
        if let Some(group) = &access.group {
            let cannot =
                |why: io::Error| io::Error::new(why.kind(), format!("cannot give it to the group {group:?}: {why}"));
            group_id(group).and_then(|id| chown(path, None, Some(id))).map_err(cannot)?;
        }
        access.mode.map_or(Ok(()), |SocketMode(mode)| fs::set_permissions(path, Permissions::from_mode(mode)))
    }

    pub fn remove_file(&self) {
        if let Endpoint::Unix(path) = self {
            fs::remove_file(path).ok();
        }
    }
}

fn group_id(group: &str) -> io::Result<u32> {
    let named = || Ok(Group::from_name(group)?.ok_or(io::Error::other("there is no such group"))?.gid.as_raw());
    group.parse().or_else(|_| named())
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Endpoint::Tcp(address) => address.fmt(f),
            Endpoint::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}
