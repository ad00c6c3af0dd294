//! Which commands a server is sent.

use crate::protocol::{Cause, Failure, Op, Request};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    /// memcached 1.6.18 or later.
    Current,
    /// Anything else that knows the meta commands. It may be a proxy that routes `ms` apart from
    /// `set`, so it gets each command as the client gave it.
    Meta,
    /// twemproxy, mcrouter, or memcached before 1.6.10.
    #[default]
    Text,
}

impl Dialect {
    /// Fails for a request that the server would hang up on.
    pub fn check(self, request: &Request) -> Result<(), &'static Failure> {
        match self {
            Dialect::Text if request.op.is_meta() => {
                Err(const { &Failure::fixed(Cause::Declined, "the server does not know the meta commands") })
            }
            Dialect::Text if request.key.contains(&b'\r') => {
                Err(const { &Failure::fixed(Cause::BadKey, "the server takes no carriage return in a key") })
            }
            _ => Ok(()),
        }
    }

    /// The command that goes on the wire.
    ///
    /// The other stores stay text, because an `ms` that finds no memory removes the old value whatever
    /// its mode, and that may be another client's lock.
    #[inline]
    pub(super) fn command(self, request: &Request) -> Op {
        match (request.op, self) {
            (Op::Set, Dialect::Current) => Op::Ms,
            (Op::Delete, Dialect::Current) => Op::Md,
            // Newer servers take `delete noreply` for a delete that wants no reply.
            (Op::Delete, Dialect::Meta) if &request.key[..] == b"noreply" => Op::Md,
            (Op::Delete, Dialect::Text) if &request.key[..] == b"noreply" => Op::Touch,
            (op, _) => op,
        }
    }

    /// Whether its fences differ from each other. If not, only the last one due proves anything.
    pub fn numbers_fences(self) -> bool {
        self == Dialect::Current
    }
}
