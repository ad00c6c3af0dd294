//! The read that nearly all requests are, in a form that takes no memory of its own.

use std::rc::Rc;

use super::key::Key;
use super::meta::Flags;
use super::op::Op;
use super::request::{Origin, Request};
use super::words::Words;

/// A `get`, a `gets` or an `mg` that changes nothing, of a key that has no special byte.
#[derive(Clone, Copy)]
pub struct PlainRead<'a> {
    pub op: Op,
    pub key: &'a [u8],
    /// As in [`Flags`].
    pub flags: &'a [u8],
    /// The key's [`Key::digest`].
    pub digest: u64,
}

impl<'a> PlainRead<'a> {
    /// For a request that was made from one.
    pub fn of(request: &'a Request) -> PlainRead<'a> {
        PlainRead { op: request.op, key: &request.key, flags: request.meta.as_bytes(), digest: request.key.digest() }
    }

    /// The digests of the keys in the whole `get` lines at the start of a client's input. They are only a hint.
    pub fn upcoming(mut input: &[u8]) -> impl Iterator<Item = u64> {
        let lines = std::iter::from_fn(move || {
            let rest = input.strip_prefix(b"get ")?;
            let (line, after) = rest.split_at(memchr::memchr(b'\n', rest)?);
            input = &after[1..];
            Some(line.trim_ascii_end())
        });
        lines.flat_map(Words).map(Key::digest_of)
    }

    #[inline]
    pub fn wants_cas(&self) -> bool {
        self.op.returns_cas() || self.flags.windows(2).any(|pair| pair == b" c")
    }

    #[cold]
    pub fn to_request(self, origin: Origin) -> Rc<Request> {
        Rc::new(Request { origin, meta: Flags::from_text(self.flags), ..Request::new(self.op, Key::new(self.key)) })
    }
}
