//! Gets over UDP, beside a link's TCP connection.
//!
//! A get goes this way only while nothing but gets is outstanding on the link, so it never
//! overtakes a write. A reply that does not come whole and in order fails its read, and says
//! nothing about the server's health. After repeated loss the gets go over TCP, which does.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::outbox::Outbox;

/// A loss adds this to a score, and a whole reply takes one off.
const LOSS: u32 = 20;
/// Three losses close together, or one in twenty for long, reach this.
const TOO_LOSSY: u32 = 50;
const TCP_FOR: Duration = Duration::from_secs(30);
/// A larger burst would overflow a socket's buffer at Linux's default size, so the rest go over TCP.
const MAX_OUTSTANDING: usize = 64;

#[derive(Default)]
pub struct Udp {
    pub outbox: Outbox,
    /// Where the writes go. A name can come to mean another machine, and the gets must follow.
    pub tcp_peer: Cell<Option<SocketAddr>>,
    /// What a get must not overtake. A lone `mg` counts too, which costs only a few gets over TCP.
    changes: Cell<usize>,
    losses: Cell<u32>,
    tcp_until: Cell<Option<Instant>>,
}

impl Udp {
    pub fn behind(changes: usize) -> Udp {
        Udp { changes: Cell::new(changes), ..Udp::default() }
    }

    /// Whether a get should go this way, with so many requests outstanding on the link.
    pub fn takes(&self, outstanding: usize) -> bool {
        self.changes.get() == 0 && outstanding <= MAX_OUTSTANDING && self.is_trusted()
    }

    pub fn note_changes(&self, more: isize) {
        self.changes.update(|changes| changes.saturating_add_signed(more));
    }

    pub fn note_reply(&self) {
        self.losses.update(|losses| losses.saturating_sub(1));
    }

    /// Returns whether there have been too many.
    pub fn note_loss(&self) -> bool {
        self.losses.update(|losses| losses + LOSS);
        self.losses.get() >= TOO_LOSSY
    }

    /// Has the gets go over TCP for a while, and returns whether that is news.
    pub fn distrust(&self) -> bool {
        let was_trusted = self.is_trusted();
        self.tcp_until.set(Some(Instant::now() + TCP_FOR));
        self.losses.set(0);
        was_trusted
    }

    fn is_trusted(&self) -> bool {
        self.tcp_until.get().is_none_or(|until| until <= Instant::now())
    }
}
