//! How a pool's servers are found and spoken to.

use std::fmt;
use std::path::PathBuf;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tls {
    /// `None` for the system's roots.
    pub ca: Option<PathBuf>,
    pub identity: Option<Identity>,
    /// The name on the server's certificate, if it is not the server's host.
    pub server_name: Option<String>,
    pub verify: Verify,
}

/// A certificate chain and its private key.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub cert: PathBuf,
    pub key: PathBuf,
}

/// What is checked of a server's certificate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Verify {
    #[default]
    Nothing,
    Chain,
    ChainAndName,
}

/// An entry of a pool that stands for whichever servers DNS or a configuration endpoint names.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Discovery {
    Addresses {
        name: String,
        port: u16,
    },
    Services {
        name: String,
    },
    /// ElastiCache's or Memorystore's.
    Endpoint {
        host: String,
        port: u16,
    },
}

impl Discovery {
    /// `None` if the text is an ordinary address; a host may be called `dns`.
    pub(in crate::config) fn parse(text: &str) -> Option<Result<Self, &'static str>> {
        let (scheme, rest) = text.split_once(':')?;
        if !matches!(scheme, "dns" | "dnssrv" | "discover") || rest.split(':').next()?.parse::<u16>().is_ok() {
            return None;
        }
        let is_name = |name: &str| {
            (1..=255).contains(&name.len()) && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        let with_port = rest.split_once(':').and_then(|(name, port)| Some((name, port.parse().ok()?)));
        Some(match (scheme, with_port) {
            ("dns", Some((name, port @ 1..))) if is_name(name) => Ok(Self::Addresses { name: name.into(), port }),
            ("dns", _) => Err("write dns:name:port"),
            ("discover", Some((host, port @ 1..))) if is_name(host) => Ok(Self::Endpoint { host: host.into(), port }),
            ("discover", _) => Err("write discover:host:port"),
            _ if is_name(rest) => Ok(Self::Services { name: rest.into() }),
            _ => Err("write dnssrv:name, with no port"),
        })
    }
}

impl fmt::Display for Discovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Addresses { name, port } => write!(f, "dns:{name}:{port}"),
            Self::Services { name } => write!(f, "dnssrv:{name}"),
            Self::Endpoint { host, port } => write!(f, "discover:{host}:{port}"),
        }
    }
}
