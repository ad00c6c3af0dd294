//! The proxy as its users meet it: a real process, in front of real memcached.

#[path = "../support/mod.rs"]
mod support;

mod admin;
mod binary;
mod command_line;
mod differential;
mod discovery;
mod dns;
mod examples;
mod failover_policies;
mod journal;
mod leases;
mod limits;
mod listeners;
mod local_cache;
mod logins;
mod memory;
mod old_copies;
mod outage;
mod own_replies;
mod placement;
mod protocol;
mod regions;
mod reload;
mod replica_route;
mod replicas;
mod resize;
mod route_files;
mod routes;
mod server_errors;
mod server_settings;
mod shared_journal;
mod shared_replicas;
mod splitting;
mod staging;
mod stats;
mod tls;
mod udp;
mod upgrade;
mod variables;
mod window;

const GUTTER: &str = r#"{"type": "GutterRoute", "child": "PoolRoute|main", "gutter": "PoolRoute|gutter", "ttl": 600}"#;

/// For tests that freeze a server. It is long enough that a healthy one never reaches it.
const SHORT_TIMEOUT: &str = "--server-timeout=2000";
