//! What a client asks for, whichever protocol it speaks.

use std::rc::Rc;

use bytes::Bytes;

use crate::protocol::{Request, Ttl};

/// Starts with a number because clients choose their features by it.
pub const VERSION: &str = concat!("1.6.0 memrouter-", env!("CARGO_PKG_VERSION"));
/// For clients that discover, some of which take nothing but three numbers. As a server, this gets meta commands as they were given.
pub const PLAIN_VERSION: &str = "1.6.17";

#[derive(Debug, PartialEq, Eq)]
pub enum Command {
    /// One key's worth of work for the routes. A get for many keys comes as many of these.
    Route(Rc<Request>, Style),
    /// Bytes to send back in their turn, perhaps none.
    Answer(Bytes),
    /// The group's name, or nothing.
    Stats(Bytes, Style),
    FlushAll(Ttl, Style),
    Version,
    /// `config get cluster`, from a client that discovers its servers.
    Discover,
    /// Read no more, and hang up after these last bytes.
    Close(Bytes),
}

/// How a command's reply is to be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Plain,
    /// `noreply`: nothing, not even an error.
    Silent,
    /// The meta flag `q`: nothing if the outcome is the usual one.
    Quiet,
    /// A key of a text get that more keys follow.
    MoreKeys,
    /// The delete that stands in for a `set` that was too large. The client is told of the size.
    TooLarge,
    Binary(Echo),
}

/// What a binary reply has to repeat of its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Echo {
    pub(super) opaque: u32,
    pub(super) opcode: u8,
    /// Whether the request is the delete that stands in for a set that was too large.
    pub(super) too_large: bool,
}

impl Command {
    pub(super) fn answer(line: &'static str) -> Command {
        Command::Answer(Bytes::from_static(line.as_bytes()))
    }
}
