//! Commands from a client, and the replies to it.
//!
//! A command that memcached would refuse is answered here, with memcached's words, and never
//! enters a connection that other clients share.

mod binary;
mod meta;
mod parser;
mod text;
mod write;

pub use parser::{Parser, Position};
pub use write::{write_done, write_reply, write_stats};

use std::rc::Rc;

use bytes::Bytes;

use super::{Request, Ttl};

/// Starts with a number because clients choose their features by it.
pub const VERSION: &str = concat!("1.6.0 memrouter-", env!("CARGO_PKG_VERSION"));

#[derive(Debug, PartialEq, Eq)]
pub enum Command {
    /// One key's worth of work for the routes. A get for many keys comes as many of these.
    Route(Rc<Request>, Style),
    /// Bytes to send back in their turn, perhaps none.
    Answer(Bytes),
    /// The group's name, or nothing.
    Stats(Bytes, Style),
    FlushAll(Ttl, Style),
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
    Binary(binary::Echo),
}

impl Command {
    fn answer(line: &'static str) -> Command {
        Command::Answer(Bytes::from_static(line.as_bytes()))
    }
}

const ERROR: &str = "ERROR\r\n";
const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format\r\n";
const BAD_EXPTIME: &str = "CLIENT_ERROR invalid exptime argument\r\n";
const TOO_LARGE: &str = "SERVER_ERROR object too large for cache\r\n";

/// What a line turns out to be.
enum Line {
    Whole(Command),
    /// A data block of this length follows.
    Store(Rc<Request>, Style, usize),
}

impl Line {
    /// An error that `noreply` hides, as it does in memcached.
    fn error(line: &'static str, style: Style) -> Line {
        Line::Whole(Command::answer(if style == Style::Silent { "" } else { line }))
    }
}

/// The length of a data block, as far as memcached accepts one.
fn block_len(word: &[u8]) -> Option<usize> {
    super::words::signed(word).filter(|len| (0..=i32::MAX - 2).contains(len)).map(|len| len as usize)
}
