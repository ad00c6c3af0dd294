//! Why a request got no answer from a server.

use std::borrow::Cow;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Timeout,
    ConnectTimeout,
    ConnectError,
    /// The server is out, or has yet to catch up on this key.
    Down,
    /// Too much is already waiting for the server.
    Busy,
    /// The connection broke, or a proxy that we take for a server could not reach its own.
    Remote,
    /// The server is up, and did not do this: it is out of memory or of connections, say, or it lost its
    /// replies. It is still the key's home, so no other server may take a write in its place.
    Declined,
    /// A UDP reply did not come whole. It says nothing about the server or the key.
    Lost,
    /// A route turned the request down.
    Local,
    /// A delete that a server missed could not be recorded.
    Journal,
    BadKey,
    NoRoute,
    /// Only an `ErrorRoute` gives these.
    TryAgain,
    Shutdown,
    Deadline,
    Other,
}

impl Cause {
    pub const COUNT: usize = Cause::Other as usize + 1;

    /// Those that are counted for each server.
    pub const OF_SERVERS: [Cause; 7] = [
        Cause::Timeout,
        Cause::ConnectTimeout,
        Cause::ConnectError,
        Cause::Down,
        Cause::Busy,
        Cause::Remote,
        Cause::Lost,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Cause::Timeout => "timeout",
            Cause::ConnectTimeout => "connect_timeout",
            Cause::ConnectError => "connect_error",
            Cause::Down => "down",
            Cause::Busy => "busy",
            Cause::Remote | Cause::Declined => "remote_error",
            Cause::Lost => "udp_loss",
            Cause::Local => "local_error",
            Cause::Journal => "journal_error",
            Cause::BadKey => "bad_key",
            Cause::NoRoute => "no_route",
            Cause::TryAgain | Cause::Shutdown | Cause::Deadline | Cause::Other => "other",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub cause: Cause,
    /// What follows `SERVER_ERROR`. One line.
    message: Cow<'static, str>,
}

impl Failure {
    pub const TIMEOUT: Failure = Failure::fixed(Cause::Timeout, "the server did not answer in time");
    pub const CLOSED: Failure = Failure::fixed(Cause::Remote, "the server closed the connection");
    pub const NONSENSE: Failure = Failure::fixed(Cause::Remote, "the server's reply does not fit the request");
    pub const DOWN: Failure = Failure::fixed(Cause::Down, "the server is down");
    pub const BUSY: Failure = Failure::fixed(Cause::Busy, "too many requests are waiting for the server");
    pub const BAD_KEY: Failure =
        Failure::fixed(Cause::BadKey, "the key or its flags are too long for memcached after routing");

    pub const fn fixed(cause: Cause, message: &'static str) -> Failure {
        Failure { cause, message: Cow::Borrowed(message) }
    }

    pub fn new(cause: Cause, message: impl ToString) -> Failure {
        Failure { cause, message: message.to_string().replace(char::is_control, " ").into() }
    }

    pub fn quoting(cause: Cause, line: &[u8]) -> Failure {
        Failure::new(cause, format!("the server said: {}", line[..line.len().min(200)].escape_ascii()))
    }

    pub fn message(&self) -> &str {
        &self.message
    }

    pub fn is_out_of_memory(&self) -> bool {
        self.cause == Cause::Declined && self.message.to_ascii_lowercase().starts_with("out of memory")
    }

    /// Whether the fault is the request's or the route file's, so that a miss would hide a mistake.
    pub fn is_mistake(&self) -> bool {
        matches!(self.cause, Cause::BadKey | Cause::NoRoute)
    }
}
