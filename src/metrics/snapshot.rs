//! Everything that is known about the proxy at one moment.

use std::time::Duration;

use super::{ServerCounters, WorkerCounters};

#[derive(Debug, Default)]
pub struct Snapshot {
    /// All the workers' counters, added up.
    pub totals: WorkerCounters,
    pub workers: usize,
    pub servers: Vec<ServerSnapshot>,
    pub memory_bytes: u64,
    pub memory_max_bytes: u64,
    pub memory_waiting_clients: u64,
    pub journal_bytes: u64,
    pub journal_max_bytes: u64,
    pub journal_durable: bool,
    /// Each memcached of the shared journal, and whether it can be reached.
    pub shared_journal: Vec<(String, bool)>,
    /// One for each pool with `resize`.
    pub resizes: Vec<ResizeSnapshot>,
    pub local_cache: LocalCacheSnapshot,
    pub reloads: Reloads,
    /// Unix seconds.
    pub started: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Up,
    Down,
    /// It answers, and is being sent the deletes that it missed. Nothing is read from it yet.
    Replaying,
}

impl Health {
    pub const ALL: [Health; 3] = [Health::Up, Health::Down, Health::Replaying];

    pub fn name(self) -> &'static str {
        match self {
            Health::Up => "up",
            Health::Down => "down",
            Health::Replaying => "replaying",
        }
    }
}

#[derive(Debug)]
pub struct ServerSnapshot {
    pub name: String,
    /// `None` until it has answered.
    pub version: Option<String>,
    pub warnings: Vec<Warning>,
    pub timeout: Duration,
    pub health: Health,
    /// Failures since its last answer.
    pub strikes: u32,
    /// Whether it went down by refusing connections, not by being slow.
    pub unreachable: bool,
    pub owed: u64,
    pub overflowed: bool,
    pub replayed: u64,
    pub fleet: FleetSnapshot,
    /// `None` until it has been used, so that a large pool costs series only for the part in use.
    pub counters: Option<Box<ServerCounters>>,
}

/// What all sidecars together owe to a server.
#[derive(Debug)]
pub struct FleetSnapshot {
    pub owed: u64,
    /// For how long none of it has been delivered.
    pub age: Duration,
    pub excludes_all: bool,
    pub flushes: u64,
}

/// Of all local caches together.
#[derive(Debug, Default, serde::Serialize)]
pub struct LocalCacheSnapshot {
    pub items: u64,
    pub bytes: u64,
    pub max_bytes: u64,
}

#[derive(Debug, Default, serde::Serialize)]
pub struct ResizeSnapshot {
    pub pool: String,
    /// 0 while its placement is not changing.
    pub step: u8,
    /// The share of its keys that move.
    pub moving: f64,
    /// Until the last step ends, if nothing holds it up.
    pub seconds_left: u64,
    /// The servers that can be switched off then.
    pub leaving: Vec<String>,
    /// What has kept the step from ending on time.
    pub held_up_by: Option<String>,
    /// Whether the route file has another placement than the one in force.
    pub has_next: bool,
}

/// Something about a server that an operator should mend.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Warning {
    pub kind: WarningKind,
    /// The rest of a sentence that starts with the server's name.
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WarningKind {
    NoCas,
    NoMeta,
    Extstore,
    ItemSize,
    Refusing,
    OtherName,
}

impl WarningKind {
    pub fn name(self) -> &'static str {
        match self {
            WarningKind::NoCas => "no_cas",
            WarningKind::NoMeta => "no_meta",
            WarningKind::Extstore => "extstore",
            WarningKind::ItemSize => "item_size",
            WarningKind::Refusing => "refusing",
            WarningKind::OtherName => "other_name",
        }
    }
}

/// Times are Unix seconds.
#[derive(Clone, Debug, Default)]
pub struct Reloads {
    pub successes: u64,
    pub failures: u64,
    pub last_attempt: u64,
    pub last_success: u64,
    /// Why the last attempt failed, if it did.
    pub error: Option<String>,
}
