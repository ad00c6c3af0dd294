//! A twemproxy configuration, as a route file that leaves every key where it is.

mod pool;
#[cfg(test)]
mod tests;
mod yaml;

use serde_json::{Value, json};

use super::Address;
use super::jsonm::escape;
use super::report::suggestion;
use pool::Pool;
pub use yaml::Remark;
use yaml::{Map, Setting, diagnosed};

#[derive(Debug)]
pub struct Imported {
    pub route_file: Value,
    /// Where its one pool listened, unless the route file says that itself.
    pub listen: Option<Address>,
    /// What could not be carried over, one sentence for each.
    pub notes: Vec<Remark>,
}

/// For a file that is not JSON.
pub fn is_twemproxys(name: &str, text: &str) -> bool {
    let has_listen = || text.lines().any(|line| line.trim_start().starts_with("listen:"));
    !["{", "//", "/*"].iter().any(|json| text.trim_start().starts_with(json))
        && (name.ends_with(".yml") || name.ends_with(".yaml") || has_listen())
}

/// Every pool that is for memcached, each behind a listener of its own.
pub fn with_listeners(yaml: &str) -> Result<Imported, Remark> {
    let mut notes = Vec::new();
    let pools =
        yaml::pools(yaml).and_then(|pools| read(pools, &mut notes)).map_err(|mistake| diagnosed(mistake, yaml))?;
    Ok(several(pools, notes))
}

/// One pool gets a `route`, so that flags say where it listens.
pub fn import_twemproxy(yaml: &str, wanted: Option<&str>) -> Result<Imported, String> {
    let told = |mistake| diagnosed(mistake, yaml).to_string();
    let (mut pools, mut notes) = (yaml::pools(yaml).map_err(told)?, Vec::new());
    if let Some(name) = wanted {
        let hint = suggestion(name, pools.keys().map(String::as_str));
        pools = [pools.swap_remove_entry(name).ok_or(format!("no pool named {name:?}{hint}"))?].into();
    }
    let pools = read(pools, &mut notes).map_err(told)?;
    let [pool] = &pools[..] else { return Ok(several(pools, notes)) };
    let mut route_file = pool.routing.clone();
    route_file["pools"] = json!({escape(&pool.name): pool.servers});
    Ok(Imported { route_file, listen: Some(pool.listen.clone()), notes })
}

fn read(written: Map<Map<Setting>>, notes: &mut Vec<Remark>) -> Result<Vec<Pool>, Remark> {
    let mut pools = Vec::new();
    for (name, settings) in written {
        match settings.value.get("redis").map(|redis| &redis.value) {
            Some(Setting::Text(redis)) if redis.eq_ignore_ascii_case("true") => {
                notes.push(settings.remark(format!("pool {name:?} is for Redis, and is left out")));
            }
            _ => pools.push(Pool::read(name, settings, notes)?),
        }
    }
    if pools.is_empty() {
        return Err(notes.pop().unwrap_or(Remark { line: 1, text: "the file has no pool".into() }));
    }
    Ok(pools)
}

fn several(pools: Vec<Pool>, notes: Vec<Remark>) -> Imported {
    let mut route_file = json!({});
    for Pool { name, listen, servers, mut routing } in pools {
        routing["listen"] = escape(&listen.to_string()).into();
        route_file["pools"][escape(&name)] = servers;
        route_file["listeners"][escape(&name)] = routing;
    }
    Imported { route_file, listen: None, notes }
}
