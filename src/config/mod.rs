//! Route file to a checked, immutable [`Plan`].

mod host;
mod plan;
mod problem;
mod settings;

use std::path::PathBuf;

use serde_json::json;

pub use host::host_id;
pub use plan::*;
pub use problem::{Problem, Problems};
pub use settings::Settings;

/// Where a route file comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    File(PathBuf),
    /// Its imports are relative to the working directory.
    Text(String),
}

/// Reads and checks a route file, without touching the network.
pub fn load(_source: &Source, _settings: &Settings) -> Result<Plan, Problems> {
    unimplemented!("the plan builder")
}

/// The route file that `--servers` and `--gutter` stand for.
pub fn from_servers(servers: &[Address], gutter: &[Address]) -> Source {
    let pool = |addresses: &[Address]| {
        let escaped = |address: &Address| address.to_string().replace('%', "\\%");
        json!({"servers": addresses.iter().map(escaped).collect::<Vec<_>>()})
    };
    let file = if gutter.is_empty() {
        json!({"pools": {"main": pool(servers)}, "route": "PoolRoute|main"})
    } else {
        json!({
            "pools": {"main": pool(servers), "gutter": pool(gutter)},
            "route": {"type": "GutterRoute", "child": "PoolRoute|main", "gutter": "PoolRoute|gutter"},
        })
    };
    Source::Text(format!("{file:#}"))
}
