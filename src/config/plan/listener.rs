//! Where a route file says to listen.

use std::str::FromStr;

use super::Address;

/// One of the file's `listeners`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listening {
    /// At least one, and none that DNS or an endpoint fills in.
    pub addresses: Vec<Address>,
    pub access: SocketAccess,
}

/// Who may connect to a Unix socket. What is not set follows from the process's umask and group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SocketAccess {
    pub mode: Option<SocketMode>,
    /// A name or a number.
    pub group: Option<String>,
}

impl SocketAccess {
    pub fn or(&self, other: &SocketAccess) -> SocketAccess {
        SocketAccess { mode: self.mode.or(other.mode), group: self.group.clone().or(other.group.clone()) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SocketMode(pub u32);

impl FromStr for SocketMode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mode = u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o777);
        mode.map(SocketMode).ok_or(format!("a socket's mode is an octal number such as 0660, not {text:?}"))
    }
}
