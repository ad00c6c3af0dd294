//! One of twemproxy's pools, in the words of a route file.

use serde_json::{Value, json};

use super::yaml::{Map, OnLine, Remark, Setting};
use crate::config::jsonm::escape;
use crate::config::report::suggestion;
use crate::config::{Address, SocketMode};
use crate::hash::Algorithm;

/// twemproxy cuts a longer name short when it makes the points of the circle, each release at another length.
const LONGEST_NAME: usize = 260;
/// The settings that say where keys go.
const PLACING: [&str; 3] = ["hash", "hash_tag", "distribution"];

pub struct Pool {
    pub name: String,
    pub listen: Address,
    /// Its entry in `pools`.
    pub servers: Value,
    /// An object with its `route`, and its `socket_mode` if it has one.
    pub routing: Value,
}

struct Member {
    address: Address,
    weight: u32,
    name: String,
    line: usize,
}

/// Those that have not been carried over yet.
struct Settings(OnLine<Map<Setting>>);

impl Pool {
    pub fn read(name: String, settings: OnLine<Map<Setting>>, notes: &mut Vec<Remark>) -> Result<Pool, Remark> {
        let (mut settings, first_note) = (Settings(settings), notes.len());
        let named = |remark: Remark| Remark { text: format!("pool {name:?}: {}", remark.text), ..remark };
        let pool = settings.carry_over(&name, notes).map_err(named);
        notes[first_note..].iter_mut().for_each(|note| *note = named(note.clone()));
        pool
    }
}

impl Settings {
    fn carry_over(&mut self, name: &str, notes: &mut Vec<Remark>) -> Result<Pool, Remark> {
        let ((listen, mode), members) = (self.listen()?, self.members()?);
        let mut servers = json!({"servers": members.iter().map(|m| escape(&m.address.to_string())).collect::<Value>()});
        if let Some(timeout) = self.timeout(notes)? {
            servers["server_timeout"] = timeout.into();
        }
        let mut routing = json!({"route": self.route(name, &members)?});
        if let Some(mode) = mode {
            routing["socket_mode"] = mode.into();
        }
        self.note_the_rest(notes)?;
        Ok(Pool { name: name.into(), listen, servers, routing })
    }

    fn take(&mut self, key: &str) -> Result<Option<OnLine<String>>, Remark> {
        let Some(setting) = self.0.value.shift_remove(key) else { return Ok(None) };
        match &setting.value {
            Setting::Text(text) if text.is_empty() => Err(setting.remark(format!("{key} has no value"))),
            Setting::Text(text) => Ok(Some(OnLine { line: setting.line, value: text.clone() })),
            Setting::List(_) => Err(setting.remark(format!("{key} must not be a list"))),
        }
    }

    fn missing(&self, key: &str) -> Remark {
        let misspelt = self.0.value.iter().find(|(written, _)| !suggestion(written, [key]).is_empty());
        match misspelt {
            Some((written, setting)) => setting.remark(format!("unknown setting {written:?}; did you mean {key:?}?")),
            None => self.0.remark(format!("{key} is missing")),
        }
    }

    fn choice(&mut self, key: &str, names: &[&'static str]) -> Result<Option<&'static str>, Remark> {
        let Some(written) = self.take(key)? else { return Ok(None) };
        let known = names.iter().find(|name| name.eq_ignore_ascii_case(&written.value));
        let unknown = || format!("unknown {key} {:?}; expected one of {}", written.value, names.join(", "));
        known.map(|name| Some(*name)).ok_or_else(|| written.remark(unknown()))
    }

    /// A socket's path may be followed by its mode, where 0 stands for none.
    fn listen(&mut self) -> Result<(Address, Option<String>), Remark> {
        let written = self.take("listen")?.ok_or_else(|| self.missing("listen"))?;
        let with_mode = written.value.rsplit_once(' ').filter(|_| written.value.starts_with('/'));
        let (place, mode) = with_mode.unwrap_or((&written.value, "0"));
        let SocketMode(mode) = mode.parse().map_err(|why: String| written.remark(why))?;
        let address = address(place.trim_end()).map_err(|why| written.remark(why))?;
        Ok((address, (mode != 0).then(|| format!("{mode:04o}"))))
    }

    /// In twemproxy's order, which decides `modula`: by the name's length, then by name.
    fn members(&mut self) -> Result<Vec<Member>, Remark> {
        let setting = self.0.value.shift_remove("servers").ok_or_else(|| self.missing("servers"))?;
        let mut members = match &setting.value {
            Setting::List(lines) if !lines.is_empty() => lines.iter().map(member).collect::<Result<Vec<_>, _>>()?,
            _ => {
                return Err(
                    setting.remark("servers must be a list of at least one, each on a line that starts with \"- \"")
                );
            }
        };
        members.sort_by_key(|member| (member.name.len(), member.name.clone()));
        match members.array_windows().find(|[a, b]| a.name == b.name) {
            Some([_, twice]) => {
                Err(Remark { line: twice.line, text: format!("two servers are named {:?}", twice.name) })
            }
            None => Ok(members),
        }
    }

    fn timeout(&mut self, notes: &mut Vec<Remark>) -> Result<Option<u32>, Remark> {
        let Some(written) = self.take("timeout")? else {
            notes.push(self.0.remark("timeout: twemproxy waits for ever without one; here --server-timeout applies"));
            return Ok(None);
        };
        let bad = || written.remark(format!("timeout must be a whole number of milliseconds, not {:?}", written.value));
        let timeout = written.value.strip_suffix(".0").unwrap_or(&written.value).parse::<u32>().map_err(|_| bad())?;
        if !(1..=1_000_000).contains(&timeout) {
            notes.push(written.remark(format!("timeout: {timeout} ms is out of range; --server-timeout applies")));
            return Ok(None);
        }
        Ok(Some(timeout))
    }

    fn route(&mut self, pool: &str, members: &[Member]) -> Result<Value, Remark> {
        let mut hash = json!({});
        if let Some(name) = self.choice("hash", &Algorithm::NAMES.map(|(name, _)| name))? {
            hash["key_hash"] = name.into();
        }
        if let Some(tag) = self.take("hash_tag")? {
            if tag.value.len() != 2 {
                return Err(tag.remark(format!("hash_tag must be two characters, not {:?}", tag.value)));
            }
            hash["hash_tag"] = escape(&tag.value).into();
        }
        if members.iter().any(|member| member.weight != 1) {
            hash["weights"] = members.iter().map(|m| m.weight).collect();
        }
        match self.choice("distribution", &["ketama", "modula", "random"])? {
            Some("random") => return Ok(escape(&format!("RandomRoute|Pool|{pool}")).into()),
            Some("modula") => hash["hash_func"] = "Modula".into(),
            _ => {
                if let Some(long) = members.iter().find(|member| member.name.len() > LONGEST_NAME) {
                    let text = format!("keys would move, as twemproxy cuts a name of over {LONGEST_NAME} bytes short");
                    return Err(Remark { line: long.line, text });
                }
                hash["hash_func"] = "Ketama".into();
                if members.iter().any(|m| m.name != m.address.ketama_name()) {
                    hash["tags"] = members.iter().map(|m| escape(&m.name)).collect();
                }
            }
        }
        Ok(json!({"type": "PoolRoute", "pool": escape(pool), "hash": hash}))
    }

    fn note_the_rest(&self, notes: &mut Vec<Remark>) -> Result<(), Remark> {
        for (key, setting) in &self.0.value {
            let why = match key.as_str() {
                _ if key.contains("hash") || !suggestion(key, PLACING).is_empty() => {
                    let hint = suggestion(key, PLACING);
                    return Err(setting.remark(format!("keys could move without the unknown setting {key:?}{hint}")));
                }
                _ if matches!(&setting.value, Setting::Text(text) if text.eq_ignore_ascii_case("false")) => continue,
                "auto_eject_hosts" => "a failed server's keys miss, unless you add a GutterRoute for them",
                "server_failure_limit" => "see --timeouts-until-tko",
                "server_retry_timeout" => "a server that is down is probed until it answers",
                "server_connections" => "each worker keeps one connection to each server",
                "client_connections" => "see --max-conns, which counts the clients of all pools",
                "preconnect" => "connections open when they are first used",
                _ => "a route file has no such setting",
            };
            notes.push(setting.remark(format!("{key} is ignored: {why}")));
        }
        Ok(())
    }
}

/// `host:port:weight [name]` or `/path:weight [name]`.
fn member(written: &OnLine<String>) -> Result<Member, Remark> {
    let text = &written.value;
    let (server, name) = text.rsplit_once(' ').map_or((&**text, None), |(server, name)| (server, Some(name)));
    let bad = || match text.contains(" - ") {
        true => written.remark("the server on the next line is indented further than this one"),
        false => written.remark(format!("bad server {text:?}; expected host:port:weight, then a name if any")),
    };
    let (place, weight) = server.rsplit_once(':').ok_or_else(bad)?;
    let address = address(place).map_err(|_| bad())?;
    let weight = weight.parse().ok().filter(|&w| w > 0).ok_or_else(bad)?;
    // The name comes from the address as it was written, not from its canonical form.
    let name = match (name, &address) {
        (None, Address::Tcp { .. }) => place.strip_suffix(":11211").unwrap_or(place).into(),
        (None, _) => address.ketama_name(),
        (Some(name), _) => name.into(),
    };
    Ok(Member { address, weight, name, line: written.line })
}

/// twemproxy marks neither a socket's path nor an IPv6 address.
fn address(written: &str) -> Result<Address, String> {
    match written.rsplit_once(':') {
        _ if written.starts_with('/') => format!("unix:{written}").parse(),
        Some((host, port)) if host.contains(':') && !host.starts_with('[') => format!("[{host}]:{port}").parse(),
        _ => written.parse(),
    }
}
