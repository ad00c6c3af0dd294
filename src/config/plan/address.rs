//! Where a server listens, and the ways to spell it.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::str::FromStr;

use super::Discovery;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Address {
    /// `host` is a name or an IP address. IPv6 is in its shortest form, without brackets.
    Tcp {
        host: String,
        port: u16,
    },
    Unix(PathBuf),
    /// Stands in for the members that DNS has yet to name. It is always down.
    Unresolved(Discovery),
}

/// Why an address, or a pool's default for one of its parts, cannot be used.
#[derive(Debug)]
pub(in crate::config) struct Unusable {
    pub why: String,
    /// It is well formed, but asks for something that memrouter does not do.
    pub unsupported: bool,
}

impl Unusable {
    fn unsupported(why: String) -> Self {
        Self { why, unsupported: true }
    }
}

impl<T: Into<String>> From<T> for Unusable {
    fn from(why: T) -> Self {
        Self { why: why.into(), unsupported: false }
    }
}

impl Address {
    /// Reads `host:port[:protocol[:security[:compression]]]` or
    /// `unix:path[:protocol[:security]]`. With an override the port may be left out.
    /// Gives the address, and whether it asks for TLS if it says.
    pub(in crate::config) fn parse(text: &str, port_override: Option<u16>) -> Result<(Self, Option<bool>), Unusable> {
        Self::parse_parts(text, port_override)
            .map_err(|error| Unusable { why: format!("cannot use the address {text:?}: {}", error.why), ..error })
    }

    /// The name that twemproxy gives a server that has none. It leaves out the
    /// default port, as libmemcached does.
    pub(in crate::config) fn ketama_name(&self) -> String {
        match self {
            Self::Tcp { host, port: 11211 } => host.clone(),
            Self::Tcp { host, port } => format!("{host}:{port}"),
            Self::Unix(path) => format!("{}:", path.display()),
            Self::Unresolved(discovery) => discovery.to_string(),
        }
    }

    fn parse_parts(text: &str, port_override: Option<u16>) -> Result<(Self, Option<bool>), Unusable> {
        if let Some(rest) = text.strip_prefix("unix:") {
            let (path, options) = split_part(rest);
            if path.is_empty() || path.contains(char::is_control) {
                return Err("write unix:/path/to/socket".into());
            }
            return Ok((Self::Unix(path.into()), check_options(options)?));
        }
        let (host, rest) = split_host(text)?;
        let (port, options) = split_part(rest);
        let written = port.parse().ok().filter(|&port| port != 0);
        let port = match (port_override, written) {
            (Some(forced), _) if port.is_empty() || written.is_some() => forced,
            (None, Some(port)) => port,
            _ if port.is_empty() => return Err("it has no port; write host:port".into()),
            _ => return Err("the port must be a number from 1 to 65535".into()),
        };
        Ok((Self::Tcp { host, port }, check_options(options)?))
    }
}

fn split_part(text: &str) -> (&str, &str) {
    text.split_once(':').unwrap_or((text, ""))
}

fn split_host(text: &str) -> Result<(String, &str), String> {
    const IPV6: &str = "write an IPv6 address as [::1]:11211";
    if let Some(bracketed) = text.strip_prefix('[') {
        let (host, rest) = bracketed.split_once(']').ok_or(IPV6)?;
        let (ip, zone) = host.split_at(host.find('%').unwrap_or(host.len()));
        // mcrouter takes any host in brackets.
        let is_name = !ip.is_empty() && !ip.contains(':') && is_plain(ip);
        let ip = if is_name { ip.into() } else { ip.parse::<Ipv6Addr>().map_err(|_| IPV6)?.to_string() };
        return match split_part(rest) {
            ("", rest) if is_plain(zone) => Ok((format!("{ip}{zone}"), rest)),
            _ => Err(IPV6.into()),
        };
    }
    let unbracketed = |host: &str| host.parse::<Ipv6Addr>().is_ok();
    match split_part(text) {
        _ if text.starts_with('/') => Err(format!("write a socket as unix:{text}")),
        _ if unbracketed(text) || text.rsplit_once(':').is_some_and(|p| unbracketed(p.0)) => Err(IPV6.into()),
        (host, rest) if !host.is_empty() && is_plain(host) => Ok((host.into(), rest)),
        _ => Err("write host:port".into()),
    }
}

fn is_plain(text: &str) -> bool {
    text.len() <= 255 && !text.contains(|c: char| c.is_whitespace() || c.is_control())
}

fn check_options(options: &str) -> Result<Option<bool>, Unusable> {
    let (protocol, rest) = split_part(options);
    let (security, compression) = split_part(rest);
    if !protocol.is_empty() {
        check_protocol(protocol)?;
    }
    let tls = (!security.is_empty()).then(|| wants_tls(security)).transpose()?;
    match compression {
        // Only Meta's own transports compress, so over text both mean the same.
        "" | "compressed" | "notcompressed" => Ok(tls),
        other => Err(format!("expected \"compressed\" or \"notcompressed\", found {other:?}").into()),
    }
}

pub(in crate::config) fn check_protocol(name: &str) -> Result<(), Unusable> {
    match name {
        "ascii" | "caret" => Ok(()),
        "thrift" | "xdp" => {
            Err(Unusable::unsupported(format!("the {name:?} protocol is not supported; memcached speaks \"ascii\"")))
        }
        _ => Err(format!("unknown protocol {name:?}; expected \"ascii\"").into()),
    }
}

pub(in crate::config) fn wants_tls(security: &str) -> Result<bool, Unusable> {
    match security {
        "plain" => Ok(false),
        "ssl" | "fizz" | "ktls12" => Ok(true),
        "tls_to_plain" => {
            Err(Unusable::unsupported(r#""tls_to_plain" is not supported; memcached takes "ssl""#.into()))
        }
        _ => Err(format!("unknown security {security:?}; expected \"plain\" or \"ssl\"").into()),
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(discovery) = Discovery::parse(text) {
            return Ok(Self::Unresolved(discovery?));
        }
        match Self::parse(text, None).map_err(|error| error.why)? {
            (_, Some(true)) => Err(format!("{text:?} asks for TLS, which needs a route file")),
            (address, _) => Ok(address),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Self::Tcp { host, port } if host.contains(':') => format!("[{host}]:{port}"),
            Self::Tcp { host, port } => format!("{host}:{port}"),
            Self::Unix(path) => format!("unix:{}", path.display()),
            Self::Unresolved(discovery) => discovery.to_string(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_has_one_canonical_form() {
        for (written, canonical) in [
            ("10.0.0.1:11211", "10.0.0.1:11211"),
            ("cache1:11211:ascii:plain:notcompressed", "cache1:11211"),
            ("cache1:11211::plain", "cache1:11211"),
            ("[localhost]:11211", "localhost:11211"),
            ("[10.0.0.1]:11211:caret", "10.0.0.1:11211"),
            ("dns:11211", "dns:11211"),
            ("[0:0:0:0:0:0:0:1]:5000:ascii", "[::1]:5000"),
            ("[fe80::1%eth0]:5000", "[fe80::1%eth0]:5000"),
            ("unix:/run/mc.sock:ascii:plain", "unix:/run/mc.sock"),
        ] {
            let address: Address = written.parse().unwrap();
            assert_eq!(address.to_string(), canonical);
            assert_eq!(canonical.parse(), Ok(address));
        }
    }

    #[test]
    fn a_bad_address_says_what_to_write() {
        for (written, advice) in [
            ("cache1", "no port"),
            ("cache1:0", "1 to 65535"),
            ("cache1:70000", "1 to 65535"),
            (":11211", "host:port"),
            ("::1:11211", "[::1]:11211"),
            ("[::1]11211", "[::1]:11211"),
            ("/run/mc.sock", "unix:/run/mc.sock"),
            ("cache1:11211:ascii:ssl", "TLS"),
            ("cache1:11211:thrift", "\"thrift\" protocol"),
        ] {
            let error = written.parse::<Address>().unwrap_err();
            assert!(error.contains(advice), "{error}");
        }
    }

    #[test]
    fn an_override_replaces_or_supplies_the_port() {
        for written in ["cache1", "cache1:1", "cache1::ascii"] {
            let (address, _) = Address::parse(written, Some(5000)).unwrap();
            assert_eq!(address.to_string(), "cache1:5000");
        }
    }
}
