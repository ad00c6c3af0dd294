//! What the shared journal needs of the sidecar that it runs in. Servers go by their names in the fleet.

use std::sync::Arc;

use crate::backend::Debts;
use crate::protocol::Failure;

/// Debts of this sidecar to one server.
pub struct Owed {
    pub server: Arc<str>,
    pub keys: Vec<Box<[u8]>>,
    /// The journal's count of debts, from before they were posted.
    pub mark: u64,
    /// Whether it owes more, and does not know what.
    pub is_incomplete: bool,
}

pub trait Sidecar {
    /// Whether the server is in the route file.
    fn knows(&self, server: &str) -> bool;

    fn is_up(&self, server: &str) -> bool;

    /// Has a server that is down probed without delay, and says how many probes have failed so far.
    fn probe(&self, server: &str) -> u64;

    /// Says what the fleet owes to a server, and so what must not be read.
    fn exclude(&self, server: &str, debts: Debts);

    /// Names the servers that have a list and are not in the route file, in case a reload adds one.
    fn note_others(&self, servers: Vec<Arc<str>>);

    /// Has writes clear the gutter, for as long as something that is stored there now can last.
    fn note_gutter_use(&self);

    async fn owed(&self) -> Result<Vec<Owed>, Failure>;

    fn strike_off(&self, delivered: Owed);

    /// Waits until the server can run no write that a sidecar has given up on, and deletes the keys.
    async fn deliver(&self, server: &str, keys: &[Box<[u8]>]) -> Result<(), Failure>;

    async fn flush(&self, server: &str) -> Result<(), Failure>;
}
