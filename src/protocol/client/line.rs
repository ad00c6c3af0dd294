//! What text and meta command lines have in common, and memcached's words for a bad one.

use std::rc::Rc;

use super::command::{Command, Style};
use crate::protocol::{Request, words};

pub const ERROR: &str = "ERROR\r\n";
pub const BAD_FORMAT: &str = "CLIENT_ERROR bad command line format\r\n";
pub const BAD_EXPTIME: &str = "CLIENT_ERROR invalid exptime argument\r\n";
pub const TOO_LARGE: &str = "SERVER_ERROR object too large for cache\r\n";

/// What a line turns out to be.
pub enum Line {
    Whole(Command),
    /// A data block of this length follows.
    Store(Rc<Request>, Style, usize),
}

impl Line {
    /// An error that `noreply` hides, as it does in memcached.
    pub fn error(line: &'static str, style: Style) -> Line {
        Line::Whole(Command::answer(if style == Style::Silent { "" } else { line }))
    }
}

/// The length of a data block, as far as memcached accepts one.
pub fn block_len(word: &[u8]) -> Option<usize> {
    words::signed(word).filter(|len| (0..=i32::MAX - 2).contains(len)).map(|len| len as usize)
}
