//! One memcached server: its connections, their batches, its health, and what it is owed.
//!
//! ```text
//! up --(errors)--> down --(probe answers, old writes are over)--> replaying --(nothing owed)--> up
//! ```
//!
//! A [`Server`] is shared by all workers and holds the health. Each worker reaches it through a
//! [`Link`] of its own, which batches requests onto one pipelined connection.

mod backoff;
mod batch;
mod connection;
mod debt;
mod dial;
mod direct;
mod early_answer;
mod fail_open;
mod fleet_debts;
mod fleet_name;
mod gather;
mod greeting;
mod link;
mod links;
mod outbox;
mod placeholder;
mod postponed;
mod recovery;
mod redial;
mod reply_to;
mod restart;
mod sent;
mod server;
mod servers;
mod settings;
mod sharing;
mod tally;
mod udp;
mod udp_exchange;
mod unconfirmed;
mod window;
mod window_size;
mod writes;

pub use batch::drop_spares;
pub use direct::Direct;
pub use early_answer::Unconfirmed;
pub use fleet_debts::Debts;
pub use greeting::{Greeted, greet};
pub use link::Link;
pub use links::Links;
pub use recovery::{deliver_for_fleet, flush_for_fleet};
pub use reply_to::{ReplyTo, Slots};
pub use restart::Run;
pub use server::Server;
pub use servers::{OldWrites, Servers};
pub use settings::{Keepalive, Settings};
#[cfg(test)]
pub use sharing::{Debt, Sharing};
pub use sharing::{Inbox, Notice, Reach};
