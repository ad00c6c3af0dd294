//! A pool's TLS, login and UDP settings, and the members that DNS or an endpoint gives it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::builder::Builder;
use crate::config::fields::Fields;
use crate::config::item::Item;
use crate::config::plan::{Unusable, check_protocol, wants_tls};
use crate::config::report::Severity;
use crate::config::{Address, Discovery, Identity, Login, Server, Tls, Verify};

const CARET: &str = "the text protocol is spoken in place of \"caret\"; an mcrouter takes both on one port";

pub struct Transport {
    /// The pool's `tls` object.
    own: Option<Arc<Tls>>,
    /// Whether one of mcrouter's fields asks for TLS.
    by_default: bool,
    /// Whether that field overrides what an address says.
    forced: bool,
    login: Option<Arc<Login>>,
    udp_gets: bool,
    /// For requests, and for connecting.
    timeouts: (Duration, Duration),
}

impl Builder<'_> {
    pub(super) fn transport(&mut self, fields: &Fields, timeouts: (Duration, Duration)) -> Transport {
        fields.optional("protocol", |item| {
            let name = item.string()?.to_ascii_lowercase();
            (name == "caret").then(|| item.warn(CARET));
            usable(item, check_protocol(&name))
        });
        let mechanism = |name| fields.optional(name, |item| usable(item, wants_tls(&item.string()?)));
        // mcrouter's public build takes every server to be in another data centre.
        let (forced, _) = (mechanism("security_mech_cross_dc"), mechanism("security_mech_within_dc"));
        let (by_default, use_ssl) = (mechanism("security_mech"), fields.flag("use_ssl", false));
        Transport {
            own: fields.optional("tls", |item| Fields::read(item, |fields| self.tls(fields))).map(Arc::new),
            by_default: forced.or(by_default).unwrap_or(use_ssl),
            forced: forced.is_some(),
            login: fields.optional("auth", |item| Fields::read(item, |fields| self.login(fields))).map(Arc::new),
            udp_gets: fields.flag("udp_gets", false),
            timeouts,
        }
    }

    /// The first line of the file, so that the servers' own file will do.
    fn login(&mut self, fields: &Fields) -> Option<Login> {
        if fields.has("password") {
            fields.item.error(r#"a password does not belong in the route file; put user:password in a "file""#);
        }
        fields.required("file", |item| {
            let path = self.beside_the_file(item)?;
            self.files.logins(&path).map_err(|why| item.error(why)).ok()?.into_iter().next()
        })
    }

    fn tls(&self, fields: &Fields) -> Option<Tls> {
        let file = |name| fields.optional(name, |item| self.readable(item));
        let (ca, cert, key) = (file("ca"), file("cert"), file("key"));
        if fields.has("cert") != fields.has("key") {
            fields.item.error(r#""cert" and "key" go together"#);
        }
        let server_name = fields.optional("server_name", Item::string).map(|name| name.to_string());
        Some(Tls {
            ca,
            identity: cert.zip(key).map(|(cert, key)| Identity { cert, key }),
            server_name,
            verify: Verify::ChainAndName,
        })
    }

    /// A path, which unless it is absolute is beside the route file.
    fn beside_the_file(&self, item: &Item) -> Option<PathBuf> {
        let written = item.string()?;
        Some(if written.starts_with('/') { PathBuf::from(&*written) } else { self.files.resolve(&written) })
    }

    fn readable(&self, item: &Item) -> Option<PathBuf> {
        let path = self.beside_the_file(item)?;
        // A path that a fuzzer made up is never opened.
        if cfg!(fuzzing) {
            return Some(path);
        }
        std::fs::File::open(&path)
            .map_err(|error| item.error(format!("cannot read {}: {error}", path.display())))
            .ok()?;
        Some(path)
    }

    /// The servers that an entry stands for: one, unless it names them through DNS or an endpoint.
    pub(super) fn members(
        &mut self,
        entry: &Item,
        text: &str,
        port: Option<u16>,
        transport: &Transport,
    ) -> Option<Vec<Server>> {
        let (address, says_tls) = match Discovery::parse(text) {
            None => usable(entry, Address::parse(text, port))?,
            Some(discovery) => (Address::Unresolved(usable(entry, discovery.map_err(Into::into))?), None),
        };
        if text.split(':').skip(2).any(|part| part == "caret") {
            entry.warn(CARET);
        }
        let name = match &address {
            Address::Unresolved(Discovery::Addresses { name, .. }) => Some(name.clone()),
            _ => None,
        };
        let tls = match (&transport.own, says_tls.filter(|_| !transport.forced).unwrap_or(transport.by_default)) {
            (Some(own), _) if own.server_name.is_none() && name.is_some() => {
                Some(Arc::new(Tls { server_name: name, ..(**own).clone() }))
            }
            (Some(own), _) => Some(own.clone()),
            (None, true) => Some(self.mcrouters_tls(entry)),
            (None, false) => None,
        };
        let Transport { udp_gets, timeouts: (timeout, connect_timeout), .. } = *transport;
        let server = Server { address, timeout, connect_timeout, tls, login: transport.login.clone(), udp_gets };
        match (&server.address, server.tls.is_some(), udp_gets) {
            (Address::Unix(_), true, _) | (Address::Unix(_), _, true) => {
                entry.error("a Unix socket takes neither TLS nor \"udp_gets\"")
            }
            (_, true, true) => entry.error("\"udp_gets\" would send in the clear what TLS is to protect; choose one"),
            (_, _, true) if server.login.is_some() => entry.error(r#"UDP has no logins; choose "udp_gets" or "auth""#),
            (Address::Unresolved(discovery), ..) => {
                self.discoveries.insert(discovery.clone(), server.clone());
                let found = self.settings.discovered.get(discovery);
                let members = found.map(|found| found.iter().map(|address| server.at(address.clone())).collect());
                return Some(members.unwrap_or(vec![server]));
            }
            _ => return Some(vec![server]),
        }
        None
    }

    fn mcrouters_tls(&mut self, entry: &Item) -> Arc<Tls> {
        if !std::mem::replace(&mut self.warned_of_tls, true) {
            entry.warn(match self.settings.tls.verify {
                Verify::Nothing => r#"as in mcrouter, this TLS does not verify the server; give the pool a "tls" object, which does"#,
                _ => r#"as in mcrouter, this TLS does not check the server's name; give the pool a "tls" object, which does"#,
            });
        }
        self.settings.tls.clone()
    }
}

fn usable<T>(item: &Item, result: Result<T, Unusable>) -> Option<T> {
    let report = |error: Unusable| match error.unsupported {
        true => item.report(Severity::Refusal, error.why),
        false => item.error(error.why),
    };
    result.map_err(report).ok()
}
