//! What a subcommand gives its user: lines of output, or a failure and its status.

use std::fmt::Display;
use std::io::{self, Write};

/// mcrouter's status for a bad command line or a route file that fails validation.
pub const INVALID: u8 = 3;

/// Why the program ends with a failure.
pub struct Failure {
    pub status: u8,
    pub message: String,
}

impl Failure {
    pub fn invalid(message: impl Display) -> Failure {
        Failure { status: INVALID, message: message.to_string() }
    }
}

impl<E: Display> From<E> for Failure {
    fn from(error: E) -> Failure {
        Failure { status: 1, message: error.to_string() }
    }
}

/// Prints a line. A reader that has gone, as `head` does, is no error.
pub fn say(line: impl Display) {
    writeln!(io::stdout(), "{line}").ok();
}
