//! The answer to one request.

use bytes::Bytes;

use super::{Cause, Code, Failure, Item, MetaReply, Ttl, unix_now};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Stored,
    Deleted,
    Touched,
    NotFound,
    NotStored,
    Exists,
}

impl Status {
    pub(super) const ALL: [Status; 6] =
        [Status::Stored, Status::Deleted, Status::Touched, Status::NotFound, Status::NotStored, Status::Exists];

    pub(super) fn word(self) -> &'static [u8] {
        match self {
            Status::Stored => b"STORED",
            Status::Deleted => b"DELETED",
            Status::Touched => b"TOUCHED",
            Status::NotFound => b"NOT_FOUND",
            Status::NotStored => b"NOT_STORED",
            Status::Exists => b"EXISTS",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Hit(Item),
    Status(Status),
    Number(u64),
    Meta(MetaReply),
    /// The success of a text command that asked with the flag `c`. `number` is a counter's new value, or a touched item's flags.
    Written {
        cas: u64,
        number: u64,
    },
    /// A miss of `lease-get`. The item's `cas` is the token, and its value is empty or stale.
    Lease {
        item: Item,
        granted: bool,
    },
    /// A delete that its server missed and the journal has taken. The client sees `NOT_FOUND`.
    Owed,
    /// The server's objection to the request itself, as a whole line. Another server would say the same.
    Refused(Bytes),
    Failed(Failure),
}

impl Reply {
    pub const MISS: Reply = Reply::Status(Status::NotFound);

    pub const TOO_LARGE: Reply = Reply::Refused(Bytes::from_static(b"SERVER_ERROR object too large for cache"));

    /// Whether a server that is up turned the request down.
    pub fn is_declined(&self) -> bool {
        matches!(self, Reply::Refused(line) if line.starts_with(b"SERVER_ERROR"))
            || self.cause() == Some(Cause::Declined)
    }

    /// Whether a read found its key, or any other command took effect.
    #[inline]
    pub fn is_success(&self) -> bool {
        match self {
            Reply::Hit(_) | Reply::Number(_) | Reply::Written { .. } => true,
            Reply::Status(status) => matches!(status, Status::Stored | Status::Deleted | Status::Touched),
            Reply::Meta(meta) => matches!(meta.code(), Code::Value | Code::Done | Code::Debug),
            Reply::Lease { .. } | Reply::Owed | Reply::Refused(_) | Reply::Failed(_) => false,
        }
    }

    pub fn is_exists(&self) -> bool {
        match self {
            Reply::Meta(meta) => meta.code() == Code::Exists,
            other => matches!(other, Reply::Status(Status::Exists)),
        }
    }

    pub fn is_not_stored(&self) -> bool {
        match self {
            Reply::Meta(meta) => meta.code() == Code::NotStored,
            other => matches!(other, Reply::Status(Status::NotStored)),
        }
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Reply::Refused(_) | Reply::Failed(_))
    }

    pub fn cause(&self) -> Option<Cause> {
        match self {
            Reply::Failed(failure) => Some(failure.cause),
            _ => None,
        }
    }

    /// The item in a hit, or in a meta reply that was asked for `v`, `f` and perhaps `c`.
    pub fn item(&self) -> Option<Item> {
        match self {
            Reply::Hit(item) => Some(item.clone()),
            Reply::Meta(meta) if meta.code() == Code::Value => {
                let ttl = meta.number(b't').map_or(Ttl::FOREVER, |left| Ttl::lasting(left as i64, unix_now()));
                let (client_flags, cas) = (meta.number(b'f').unwrap_or(0) as u32, meta.number(b'c').unwrap_or(0));
                Some(Item::new(meta.value(), client_flags, cas).with_ttl(ttl))
            }
            _ => None,
        }
    }

    /// Changes the CAS in it, if it has one.
    pub fn map_cas(&mut self, change: impl FnOnce(u64) -> u64) {
        match self {
            Reply::Hit(item) => *item = item.with_cas(change(item.cas())),
            Reply::Written { cas, .. } => *cas = change(*cas),
            Reply::Meta(meta) => {
                if let Some(cas) = meta.number(b'c') {
                    *meta = meta.with_flags(|flags| flags.set_number(b'c', change(cas)));
                }
            }
            _ => {}
        }
    }

    /// The bytes that it keeps in memory.
    #[inline]
    pub fn size(&self) -> usize {
        match self {
            Reply::Hit(item) | Reply::Lease { item, .. } => item.len(),
            Reply::Meta(meta) => meta.wire.len(),
            _ => 0,
        }
    }
}

impl From<Failure> for Reply {
    fn from(failure: Failure) -> Reply {
        Reply::Failed(failure)
    }
}
