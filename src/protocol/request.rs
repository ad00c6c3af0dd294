//! One command on one key.

use std::rc::Rc;

use bytes::Bytes;

use super::meta::{MAX_FLAG_BYTES, MAX_WORDS};
use super::{Class, Flags, Item, Key, Op, Reply, Status, Ttl, unix_now};

/// Fields that the command does not have are zero or empty.
// The order is fixed so that what every request needs shares two cache lines.
#[derive(Clone, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Request {
    pub op: Op,
    /// The text command that routes see. It outlasts a translation of `op`, so that a step taken
    /// for a request goes where the request itself would have gone.
    pub routed_as: Op,
    /// Whether it is a failover or a shadow of what the client asked for.
    pub diverted: bool,
    /// Whether it has come through a `KeyParseRoute`.
    pub is_key_parsed: bool,
    /// The item's lifetime; for `lease-get`, the lease's.
    pub ttl: Ttl,
    pub key: Key,
    /// A meta command's flags. `q` is among them only on an `ma` with `N`. A text command has some when it asks for more than text
    /// can say, and is then sent as a meta command.
    pub meta: Flags,
    pub origin: Origin,
    /// The routing prefix, once it has been taken off the key.
    pub prefix: Option<Rc<[u8]>>,
    pub client_flags: u32,
    /// The CAS of `cas`, the token of `lease-set`, or the amount of `incr` and `decr`.
    pub number: u64,
    pub value: Bytes,
}

/// The client's command that a request is, or is a step of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    /// The connection, among those of its worker. The top bits are the number of its listener.
    pub client: u32,
    /// The same for all the keys of one get.
    pub command: u32,
}

const SERIAL_BITS: u32 = 22;
/// Besides number 0.
pub const MAX_LISTENERS: usize = (1 << (u32::BITS - SERIAL_BITS)) - 1;

impl Origin {
    pub fn client_id(listener: usize, serial: u32) -> u32 {
        (listener as u32) << SERIAL_BITS | serial & ((1 << SERIAL_BITS) - 1)
    }

    #[inline]
    pub fn listener_of(client: u32) -> usize {
        (client >> SERIAL_BITS) as usize
    }

    /// For a request that is only traced.
    pub fn on_listener(listener: usize) -> Origin {
        Origin { client: Origin::client_id(listener, 0), command: 0 }
    }
}

impl Request {
    #[inline]
    pub fn new(op: Op, key: Key) -> Request {
        Request {
            op,
            routed_as: op.text_equivalent(),
            key,
            prefix: None,
            client_flags: 0,
            ttl: Ttl::FOREVER,
            number: 0,
            value: Bytes::new(),
            meta: Flags::default(),
            diverted: false,
            is_key_parsed: false,
            origin: Origin::default(),
        }
    }

    /// A meta command, in base64 if the key needs it.
    pub fn meta(op: Op, key: Key, mut flags: Flags) -> Request {
        if !key.is_spellable() {
            flags.set(b'b', b"");
        }
        Request { meta: flags, ..Request::new(op, key) }
    }

    pub fn delete(key: Key) -> Request {
        match key.is_spellable() {
            true => Request::new(Op::Delete, key),
            false => Request::meta(Op::Md, key, Flags::default()),
        }
    }

    /// Another command on the same key, which takes that command's own route.
    pub fn sibling(&self, op: Op) -> Request {
        Request {
            prefix: self.prefix.clone(),
            diverted: self.diverted,
            is_key_parsed: self.is_key_parsed,
            origin: self.origin,
            ..Request::new(op, self.key.clone())
        }
    }

    /// The same for a plain delete, in base64 if the key needs it.
    pub fn sibling_delete(&self) -> Request {
        let Request { op, routed_as, meta, .. } = Request::delete(self.key.clone());
        Request { op, routed_as, meta, ..self.sibling(Op::Delete) }
    }

    /// A meta command on the same key, for the same server.
    pub fn meta_step(&self, op: Op, flags: Flags) -> Request {
        let &Request { diverted, is_key_parsed, origin, .. } = self;
        Request { diverted, is_key_parsed, origin, ..Request::meta(op, self.key.clone(), flags) }
    }

    /// A command that stores `item` under the same key.
    pub fn storing(&self, op: Op, item: &Item, ttl: Ttl) -> Request {
        Request { client_flags: item.client_flags(), ttl, value: item.value(), ..self.sibling(op) }
    }

    pub fn with_key(&self, key: Key) -> Request {
        Request { key, ..self.clone() }
    }

    /// Whether memcached will read it as one command and answer once. A route may have lengthened
    /// the key or added a flag since it was parsed.
    #[inline]
    pub fn is_sendable(&self) -> bool {
        if self.op.is_meta() { self.is_sendable_meta() } else { self.key.fits(false) }
    }

    fn is_sendable_meta(&self) -> bool {
        let text = self.meta.as_bytes();
        // One word is kept for the opaque that every meta command is sent with.
        let most_flags = MAX_WORDS - if self.op == Op::Ms { 4 } else { 3 };
        let flags = || self.meta.iter().filter(|flag| flag[0] != b'O').count();
        self.key.fits(self.meta.has(b'b'))
            && (text.len() <= 2 * most_flags || text.len() <= MAX_FLAG_BYTES && flags() <= most_flags)
    }

    /// Whether it takes effect only if the item is still the one that a read returned.
    pub fn is_conditional(&self) -> bool {
        matches!(self.op, Op::Cas | Op::LeaseSet) || self.meta.has(b'C')
    }

    /// Rewrites every lifetime that the request would give to an item.
    pub fn map_ttl(&mut self, new: impl Fn(Ttl) -> Ttl) {
        if !self.op.is_meta() && matches!(self.op.class(), Class::Store | Class::Touch) || self.op.is_gat() {
            self.ttl = new(self.ttl);
        }
        if (self.op == Op::Ms || self.empties_item()) && !self.meta.has(b'T') {
            self.meta.set_number(b'T', Ttl::FOREVER.0);
        }
        for letter in [b'T', b'N'] {
            if let Some(ttl) = self.meta.signed(letter) {
                self.meta.set_number(letter, new(Ttl(ttl)).0);
            }
        }
    }

    /// Whether it is an `md` that leaves a new, empty item in place of the old.
    pub fn empties_item(&self) -> bool {
        self.op == Op::Md && self.meta.has(b'x')
    }

    /// Whether memcached removes the old value when it has no room for this one.
    pub fn replaces_value(&self) -> bool {
        matches!(self.op, Op::Set | Op::Ms)
    }

    /// Whether it stores whatever is there, so that it cannot be the taking of a lock.
    pub fn is_plain_set(&self) -> bool {
        self.replaces_value() && !self.meta.has(b'C') && matches!(self.meta.get(b'M'), None | Some(b"S"))
    }

    /// Whether it is a store that text cannot say, and that must leave the old value if it is refused.
    #[inline]
    pub fn is_translated_update(&self) -> bool {
        self.op.class() == Class::Store
            && !self.replaces_value()
            && (self.op == Op::LeaseSet || !self.meta.is_empty() || !self.key.is_spellable())
    }

    /// Whether its reply has the item's CAS.
    #[inline]
    pub fn wants_cas(&self) -> bool {
        self.op.returns_cas() || self.meta.has(b'c')
    }

    /// Whether it only looks, so that its order among others like it does not matter.
    #[inline]
    pub fn only_looks(&self) -> bool {
        self.op.is_plain_get() || self.op == Op::Mg && !self.meta.as_bytes().iter().any(|byte| b"TNR".contains(byte))
    }

    /// Whether asking again would give what `reply` has, if nothing else changes the key.
    pub fn can_be_repeated(&self, reply: &Reply) -> bool {
        let has_lease = matches!(reply, Reply::Meta(meta) if meta.has(b'W'));
        let ttl = self.meta.signed(b'T').map_or(self.ttl, Ttl);
        let may_expire = self.op != Op::LeaseGet && ttl.remaining(unix_now()).is_some_and(|seconds| seconds < 60);
        self.op.is_read() && reply.is_success() && !has_lease && !may_expire
    }

    /// The flags and lifetime that a storage command gives its item.
    pub fn stored_as(&self) -> (u32, Ttl) {
        match self.op {
            Op::Ms => (self.meta.unsigned(b'F').unwrap_or(0) as u32, Ttl(self.meta.signed(b'T').unwrap_or(0))),
            _ => (self.client_flags, self.ttl),
        }
    }

    /// Whether it adds to a value instead of replacing it.
    pub fn extends_value(&self) -> bool {
        matches!(self.op, Op::Append | Op::Prepend) || matches!(self.meta.get(b'M'), Some(b"A" | b"P"))
    }

    /// What an empty cache that stores nothing would say.
    pub fn default_reply(&self) -> Reply {
        match self.op.class() {
            Class::Store => Reply::Status(Status::NotStored),
            _ => Reply::MISS,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn capped(op: Op, flags: &[u8]) -> Vec<u8> {
        let mut request = Request::meta(op, Key::new(b"k"), Flags::from_text(flags));
        request.map_ttl(|ttl| ttl.capped(Ttl(10), 0));
        request.meta.as_bytes().to_vec()
    }

    #[test]
    fn every_meta_lifetime_is_rewritten() {
        assert_eq!(capped(Op::Ms, b" F1"), b" F1 T10");
        assert_eq!(capped(Op::Mg, b" N0 v T5"), b" N10 v T5");
        assert_eq!(capped(Op::Md, b""), b"");
        assert_eq!(capped(Op::Md, b" x"), b" x T10");
    }

    #[test]
    fn one_flag_too_many_is_not_sendable() {
        let mut request = Request::meta(Op::Ms, Key::new(b"k"), Flags::of("CDEFIJLMOPRcfhkl"));
        assert!(request.is_sendable());
        request.map_ttl(|_| Ttl(1));
        assert!(!request.is_sendable());
    }
}
