//! What sidecars settle between them, off the request path: the shared journal, a pool's placement while it is
//! [resized](resize), and the members that a configuration [`endpoint`] names.
//!
//! A sidecar posts each debt to a *list* for its server, in a pool of one to three memcached. The others
//! poll the lists, stop reading those keys, and deliver the deletes if they can. Each server of that pool
//! is a [`member`], and holds a whole journal of its own. `docs/reference/shared-journal.md` has the protocol.

mod command;
mod delivery;
pub mod endpoint;
mod format;
mod list;
mod listing;
mod local;
mod member;
mod pool;
mod posting;
mod resize;
mod running;
mod shared_journal;
mod sidecar;

pub use listing::read_debts;
pub use resize::{Carry, Resizes};
pub use shared_journal::SharedJournal;

#[cfg(fuzzing)]
pub mod formats {
    pub use super::command::*;
    pub use super::format::*;
    pub use super::list::*;
}

#[cfg(test)]
mod tests;
