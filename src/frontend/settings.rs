//! What the command line says about clients.

use std::sync::Arc;

use super::budget::Budget;

#[derive(Clone)]
pub struct Settings {
    pub max_value: usize,
    /// The most requests that one client may have unanswered.
    pub max_outstanding: usize,
    /// Whether a read that fails looks like a miss.
    pub miss_on_errors: bool,
    /// Whether every failure is reported in the same words.
    pub group_errors: bool,
    /// Whether the routes are told each client's address.
    pub retain_source_ip: bool,
    pub budget: Arc<Budget>,
}
