//! One request's place in its client's queue.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;

use super::order::Role;
use crate::protocol::client::Style;
use crate::protocol::{Op, Reply, Request};

pub struct Slot {
    /// A plain read has one only once something other than a hit has come of it.
    pub request: Option<Rc<Request>>,
    pub progress: Progress,
    pub op: Op,
    pub style: Style,
    pub arrival: Arrival,
    pub digest: u64,
    /// Its part of the client's share of memory.
    pub bytes: u32,
    pub role: Role,
    pub way: Way,
}

/// What is noted of a command as it is parsed.
#[derive(Clone, Copy, Default)]
pub struct Arrival {
    /// When it was read, by its queue's clock.
    pub since: u32,
    pub command: u32,
    /// Whether it is the first that a read of the socket brought.
    pub opens_burst: bool,
    /// Whether it counts towards the hot keys.
    pub is_sampled: bool,
}

/// Which replies the routes have yet to see.
#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    /// None, as it has gone through them.
    Routed,
    /// It went straight to its server.
    Errors,
    ErrorsAndMisses,
    /// The routes have changed since, so anything but a hit has it asked again.
    BeforeReload,
}

pub enum Progress {
    /// To be sent when its turn comes.
    Queued,
    Running,
    /// With its server's reply, which the routes have to see.
    Returned(Box<Reply>),
    /// Answered with this many bytes, for which there was no room.
    Dropped(usize),
    Answered(Box<Reply>),
    /// Answered with these bytes of `relayed`. None is a miss.
    Relayed(Range<u32>),
    /// The proxy's own answer to a command that no route sees.
    Local(Box<Bytes>),
}
