//! A server as the routes above it know it. How a request is adapted to memcached is in `server`.

use std::cell::Cell;
use std::rc::Rc;

use crate::backend::{Link, ReplyTo};
use crate::protocol::{Class, Key, Reply, Request, Ttl};

/// How many seconds a lease lasts where no `LeaseRoute` says.
pub const DEFAULT_LEASE: Ttl = Ttl(10);

pub struct Leaf {
    pub link: Rc<Link>,
    pub keep_routing_prefix: bool,
    /// Whether deletes that it misses are owed to it.
    pub journal: bool,
    /// The reply that the next request has had already, by going straight to the link.
    pub returned: Cell<Option<Reply>>,
}

impl Leaf {
    /// The key as the server has it.
    pub fn key_of(&self, request: &Request) -> Key {
        match &request.prefix {
            Some(prefix) if self.keep_routing_prefix => Key::joined(&[prefix, &request.key]),
            _ => request.key.clone(),
        }
    }

    /// Sends a command that memcached knows, as it is.
    #[inline]
    pub fn forward(&self, request: Rc<Request>, to: ReplyTo) {
        if self.journal && request.op.class() == Class::Delete {
            self.link.send_or_owe(request, to);
        } else {
            self.link.send(request, to);
        }
    }
}

/// What the routes above a server ask of it.
#[derive(Clone, Copy, Default)]
pub struct ServerTraits {
    /// It can answer for keys that another server answers for too, so its CAS values need a tag.
    pub stands_in: bool,
    /// It holds placeholders of leases.
    pub placeholders: bool,
    /// It holds deleted values that are kept as stale.
    pub stale_values: bool,
}

impl ServerTraits {
    pub fn add(&mut self, other: ServerTraits) {
        self.stands_in |= other.stands_in;
        self.placeholders |= other.placeholders;
        self.stale_values |= other.stale_values;
    }
}
