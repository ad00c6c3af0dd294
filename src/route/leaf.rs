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
    /// Whether the proxy has keys of its own, which no client may touch on any server.
    pub reserves_keys: bool,
    /// The reply that the next request has had already, by going straight to the link.
    pub returned: Cell<Option<Reply>>,
}

impl Leaf {
    pub fn twin(&self) -> Leaf {
        Leaf { link: self.link.clone(), returned: Cell::new(None), ..*self }
    }

    pub fn has_returned(&self) -> bool {
        let reply = self.returned.take();
        let has_one = reply.is_some();
        self.returned.set(reply);
        has_one
    }

    /// The key as the server has it.
    pub fn key_of(&self, request: &Request) -> Key {
        match &request.prefix {
            Some(prefix) if self.keep_routing_prefix => Key::joined(&[prefix, &request.key]),
            _ => request.key.clone(),
        }
    }

    #[inline]
    pub fn is_reserved(&self, key: &[u8]) -> bool {
        self.reserves_keys && key.starts_with(Key::RESERVED)
    }

    /// Sends a command that memcached knows, as it is.
    #[inline]
    pub fn forward(&self, request: Rc<Request>, to: ReplyTo) {
        if self.is_reserved(&request.key) {
            refuse_reserved(to);
        } else if self.journal && request.op.class() == Class::Delete {
            self.link.send_or_owe(request, to);
        } else {
            self.link.send(request, to);
        }
    }
}

#[cold]
pub fn refuse_reserved(to: ReplyTo) {
    to.send(Reply::Refused("CLIENT_ERROR keys that start with memrouter:shared: are the proxy's own".into()));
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
