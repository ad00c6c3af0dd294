//! The usual stage: some servers, each behind a wire that can be cut, and a proxy.

use std::fs;
use std::path::Path;

use serde_json::{Map, Value, json};

use super::{Client, Memcached, Proxy, Relay};

pub struct Rig {
    pub proxy: Proxy,
    pub servers: Vec<Memcached>,
    pub wires: Vec<Relay>,
}

pub fn keys(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix}{number}")).collect()
}

/// The route file that sends everything to this pool.
pub fn one_pool(pool: Value) -> String {
    json!({"pools": {"main": pool}, "route": "PoolRoute|main"}).to_string()
}

impl Rig {
    /// `route` may use the pools `a`, `b`, ... of one server each, `all`, `main` (all but the last)
    /// and `gutter` (the last). It is an object, or shorthand without its quotes.
    pub fn start(servers: usize, route: &str, flags: &[&str]) -> Rig {
        Rig::with(servers, flags, |addresses| route_file(addresses, route))
    }

    /// The same over these servers.
    pub fn on(servers: impl Into<Vec<Memcached>>, route: &str, flags: &[&str]) -> Rig {
        Rig::over(servers.into(), flags, |addresses| route_file(addresses, route))
    }

    /// A file from `routes/`, whose servers are 127.0.0.1:11221 and up.
    pub fn from_file(name: &str, flags: &[&str]) -> Rig {
        Rig::from_file_on(Memcached::start, name, flags)
    }

    pub fn from_file_on(server: impl Fn() -> Memcached, name: &str, flags: &[&str]) -> Rig {
        let text = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("routes").join(name)).unwrap();
        let written = |server: usize| format!("\"127.0.0.1:{}\"", 11221 + server);
        let servers = (0..).take_while(|&server| text.contains(&written(server))).count();
        Rig::over((0..servers).map(|_| server()).collect(), flags, |addresses| {
            let text = (0..servers).fold(text.clone(), |text, server| {
                text.replace(&written(server), &json!(addresses[server]).to_string())
            });
            assert!(!text.contains("\"127.0.0.1:112"), "{name} skips a port");
            text
        })
    }

    pub fn with(servers: usize, flags: &[&str], routes: impl FnOnce(&[&str]) -> String) -> Rig {
        Rig::over((0..servers).map(|_| Memcached::start()).collect(), flags, routes)
    }

    pub fn over(servers: Vec<Memcached>, flags: &[&str], routes: impl FnOnce(&[&str]) -> String) -> Rig {
        let wires: Vec<_> = servers.iter().map(|server| Relay::to(&server.address)).collect();
        let addresses: Vec<_> = wires.iter().map(|wire| wire.address.as_str()).collect();
        Rig { proxy: Proxy::start(&routes(&addresses), flags), servers, wires }
    }

    /// The route file for another route over the same servers.
    pub fn routes(&self, route: &str) -> String {
        route_file(&self.wires.iter().map(|wire| wire.address.as_str()).collect::<Vec<_>>(), route)
    }

    /// Another sidecar with the same route file.
    pub fn second_proxy(&self, flags: &[&str]) -> Proxy {
        Proxy::start(&fs::read_to_string(self.proxy.path("routes.json")).unwrap(), flags)
    }

    pub fn client(&self) -> Client {
        self.proxy.client()
    }

    /// A server's address as the proxy knows it.
    pub fn name(&self, server: usize) -> &str {
        &self.wires[server].address
    }

    pub fn cut(&self, server: usize) {
        self.wires[server].cut();
    }

    /// Mends the wire, and returns when the proxy reads from the server again.
    pub fn restore(&self, server: usize) {
        self.wires[server].restore();
        self.proxy.wait_for(self.name(server), "up");
    }

    pub fn owed(&self, server: usize) -> u64 {
        self.proxy.owed(self.name(server))
    }

    /// What each server has for the key, with `-` for nothing.
    pub fn values(&self, key: &str) -> Vec<String> {
        self.servers.iter().map(|server| server.get(key).unwrap_or("-".into())).collect()
    }

    /// Those of the keys that a server holds.
    pub fn held_by(&self, server: usize, keys: &[String]) -> Vec<String> {
        let replies = self.servers[server].client().ask(&format!("get {}", keys.join(" ")));
        replies.split('|').filter_map(|line| Some(line.strip_prefix("VALUE ")?.split(' ').next()?.into())).collect()
    }
}

fn route_file(addresses: &[&str], route: &str) -> String {
    let (main, gutter) = addresses.split_at(addresses.len() - 1);
    let singles = ('a'..).zip(addresses.chunks(1)).map(|(name, servers)| (name.to_string(), servers));
    let groups =
        [("all", addresses), ("main", main), ("gutter", gutter)].map(|(name, servers)| (name.to_owned(), servers));
    let pools: Map<_, _> = singles.chain(groups).map(|(name, servers)| (name, json!({"servers": servers}))).collect();
    let route = if route.starts_with('{') { route.into() } else { json!(route).to_string() };
    format!(r#"{{"pools": {}, "route": {route}}}"#, json!(pools))
}
