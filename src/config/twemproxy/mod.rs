//! One pool of a twemproxy configuration, as a route file that leaves every key where it is.

#[cfg(test)]
mod tests;
mod yaml;

use serde_json::{Map, Value, json};

use super::Address;
use super::jsonm::escape;
use super::report::suggestion;
use crate::hash::Algorithm;
use yaml::{Pool, Setting};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Imported {
    pub route_file: String,
    pub listen: Address,
    /// What could not be carried over, one sentence for each.
    pub notes: Vec<String>,
}

/// `pool` may be left out if only one of the file's pools is for memcached.
pub fn import_twemproxy(yaml: &str, pool: Option<&str>) -> Result<Imported, String> {
    let (name, settings) = choose(yaml::pools(yaml)?, pool)?;
    let importer = Importer { settings, notes: Vec::new() };
    (importer.import(&name)).map_err(|why| format!("pool {name:?}: {why}"))
}

fn choose(mut pools: indexmap::IndexMap<String, Pool>, wanted: Option<&str>) -> Result<(String, Pool), String> {
    let is_redis = |pool: &Pool| matches!(pool.get("redis"), Some(Setting::Text(t)) if t == "true");
    if let Some(name) = wanted {
        let hint = suggestion(name, pools.keys().map(String::as_str));
        return match pools.swap_remove_entry(name) {
            Some((_, pool)) if is_redis(&pool) => Err(format!("pool {name:?} is for Redis")),
            Some(found) => Ok(found),
            None => Err(format!("no pool named {name:?}{hint}")),
        };
    }
    pools.retain(|_, pool| !is_redis(pool));
    if pools.len() > 1 {
        let names: Vec<_> = pools.into_keys().collect();
        let names = names.join(", ");
        return Err(format!("each pool needs a proxy of its own; choose one of {names}"));
    }
    pools.pop().ok_or_else(|| "no pool is for memcached".into())
}

struct Member {
    address: Address,
    weight: u32,
    name: String,
}

struct Importer {
    /// Those not yet carried over.
    settings: Pool,
    notes: Vec<String>,
}

impl Importer {
    fn import(mut self, name: &str) -> Result<Imported, String> {
        let listen = self.listen()?;
        let members = self.members()?;
        let servers = members.iter().map(|m| escape(&m.address.to_string()));
        let mut pool = json!({"servers": servers.collect::<Vec<_>>()});
        if let Some(timeout) = self.timeout()? {
            pool["server_timeout"] = timeout.into();
        }
        let hash = self.hash(&members)?;
        let route = match self.take("distribution")?.as_deref() {
            None | Some("ketama") => pool_route(name, "Ketama", with_names(hash, &members)),
            Some("modula") => pool_route(name, "Modula", hash),
            Some("random") => escape(&format!("RandomRoute|Pool|{name}")).into(),
            Some(other) => return Err(format!("unknown distribution {other:?}")),
        };
        self.note_the_rest();
        Ok(Imported {
            route_file: format!("{:#}\n", json!({"pools": {escape(name): pool}, "route": route})),
            listen,
            notes: self.notes,
        })
    }

    fn take(&mut self, key: &str) -> Result<Option<String>, String> {
        match self.settings.shift_remove(key) {
            Some(Setting::Text(text)) => Ok(Some(text)),
            Some(Setting::List(_)) => Err(format!("{key} must not be a list")),
            None => Ok(None),
        }
    }

    fn listen(&mut self) -> Result<Address, String> {
        let written = self.take("listen")?.ok_or("listen is missing")?;
        let Some((path, mode)) = written.rsplit_once(' ') else {
            return address(&written);
        };
        let note = format!("listen: the socket's mode, {mode}, is not carried over");
        self.notes.push(note);
        address(path)
    }

    /// In twemproxy's order, which decides `modula`: by the name's length, then by name.
    fn members(&mut self) -> Result<Vec<Member>, String> {
        let lines = match self.settings.shift_remove("servers") {
            Some(Setting::List(lines)) if !lines.is_empty() => lines,
            _ => return Err("servers must be a list of at least one".into()),
        };
        let members = lines.iter().map(|line| member(line));
        let mut members = members.collect::<Result<Vec<_>, _>>()?;
        members.sort_by_key(|member| (member.name.len(), member.name.clone()));
        match members.array_windows().find(|[a, b]| a.name == b.name) {
            Some([twice, _]) => Err(format!("two servers are named {:?}", twice.name)),
            None => Ok(members),
        }
    }

    fn timeout(&mut self) -> Result<Option<u32>, String> {
        let Some(written) = self.take("timeout")? else {
            let note = "timeout: twemproxy waits for ever without one; here --server-timeout applies";
            self.notes.push(note.into());
            return Ok(None);
        };
        let timeout: u32 = (written.parse()).map_err(|_| format!("bad timeout {written:?}"))?;
        let allowed = timeout.clamp(1, 1_000_000);
        if allowed == timeout {
            return Ok(Some(timeout));
        }
        let note = format!("timeout: {timeout} ms is out of range; --server-timeout applies");
        self.notes.push(note);
        Ok(None)
    }

    /// The fields that `Ketama` and `Modula` share.
    fn hash(&mut self, members: &[Member]) -> Result<Map<String, Value>, String> {
        let mut hash = Map::new();
        match self.take("hash")? {
            Some(name) if Algorithm::NAMES.iter().any(|(known, _)| *known == name) => {
                hash.insert("key_hash".into(), name.into());
            }
            Some(name) if matches!(&*name, "hsieh" | "jenkins") => {
                self.notes.push(format!("hash: {name} is not supported, so keys will move to other servers"))
            }
            Some(name) => return Err(format!("unknown hash {name:?}")),
            None => {}
        }
        if let Some(tag) = self.take("hash_tag")? {
            if tag.len() != 2 {
                return Err(format!("hash_tag must be two characters, not {tag:?}"));
            }
            hash.insert("hash_tag".into(), escape(&tag).into());
        }
        if members.iter().any(|member| member.weight != 1) {
            hash.insert("weights".into(), members.iter().map(|m| m.weight).collect());
        }
        Ok(hash)
    }

    fn note_the_rest(&mut self) {
        for (key, setting) in &self.settings {
            let why = match key.as_str() {
                _ if matches!(setting, Setting::Text(text) if text == "false") => continue,
                "auto_eject_hosts" => "keys are never rehashed onto the other servers; a GutterRoute takes them",
                "server_failure_limit" => "see --timeouts-until-tko",
                "server_retry_timeout" => "a server that is down is probed until it answers",
                "server_connections" => "each worker keeps one connection to each server",
                "preconnect" => "connections open when they are first used",
                _ => "a route file has no such setting",
            };
            self.notes.push(format!("{key}: {why}"));
        }
    }
}

fn pool_route(pool: &str, function: &str, mut hash: Map<String, Value>) -> Value {
    hash.insert("hash_func".into(), function.into());
    json!({"type": "PoolRoute", "pool": escape(pool), "hash": hash})
}

fn with_names(mut hash: Map<String, Value>, members: &[Member]) -> Map<String, Value> {
    if members.iter().any(|m| m.name != m.address.ketama_name()) {
        hash.insert("tags".into(), members.iter().map(|m| escape(&m.name)).collect());
    }
    hash
}

/// `host:port:weight [name]` or `/path:weight [name]`.
fn member(line: &str) -> Result<Member, String> {
    let (server, name) = line.rsplit_once(' ').unwrap_or((line, ""));
    let bad = || format!("bad server {line:?}; expected host:port:weight, then a name if any");
    let (written, weight) = server.rsplit_once(':').ok_or_else(bad)?;
    let address = address(written).map_err(|_| bad())?;
    let weight = weight.parse().ok().filter(|&w| w > 0).ok_or_else(bad)?;
    // The name comes from the address as it was written, not from its canonical form.
    let name = match (name, &address) {
        ("", Address::Tcp { .. }) => written.strip_suffix(":11211").unwrap_or(written).into(),
        ("", Address::Unix(_)) => address.ketama_name(),
        _ => name.into(),
    };
    Ok(Member { address, weight, name })
}

/// twemproxy marks neither a socket's path nor an IPv6 address.
fn address(written: &str) -> Result<Address, String> {
    match written.rsplit_once(':') {
        _ if written.starts_with('/') => format!("unix:{written}").parse(),
        Some((host, port)) if host.contains(':') && !host.starts_with('[') => format!("[{host}]:{port}").parse(),
        _ => written.parse(),
    }
}
