//! The journal's limits, and what happens at them.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub max_bytes: u64,
    pub overflow: Overflow,
    /// How long debts outlive their server's place in the route file.
    pub keep: Duration,
}

/// What to do about a delete that there is no room to record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overflow {
    Refuse,
    /// Forget the server's debts, and flush it when it returns.
    Flush,
}
