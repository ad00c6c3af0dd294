//! Keeps a CAS value with the server that gave it.
//!
//! Servers count their CAS values from 1, so one server's can match by chance on another. On its
//! way to the client a value is XORed with a tag made from the server's name, and again on its way
//! back. On any other server it comes out far too large to match. No table is needed, so this
//! holds across workers, reloads and sidecars.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::protocol::{Op, Request};

/// Bits 40 to 62. The top one stays clear for clients that use signed integers.
const TAG_BITS: u64 = ((1 << 23) - 1) << 40;
/// Set in every tag, so that none is zero and no lease token is 0 or 1.
const ALWAYS_SET: u64 = 1 << 62;

#[derive(Clone, Copy)]
pub struct Tag(u64);

impl Tag {
    pub fn of(server: &str) -> Tag {
        Tag(xxhash_rust::xxh3::xxh3_64(server.as_bytes()) & TAG_BITS | ALWAYS_SET)
    }

    /// Puts the tag on or takes it off. Zero means "no CAS", and stays.
    pub fn flip(self, cas: u64) -> u64 {
        if cas == 0 { 0 } else { cas ^ self.0 }
    }

    /// Takes the tag off the request's CAS values, and arranges to put it on the reply's.
    #[inline]
    pub fn apply(self, request: &mut Rc<Request>, to: ReplyTo) -> ReplyTo {
        if request.op == Op::Cas {
            Rc::make_mut(request).number = self.flip(request.number);
        }
        for letter in [b'C', b'E'] {
            if let Some(cas) = request.meta.unsigned(letter) {
                Rc::make_mut(request).meta.set_number(letter, self.flip(cas));
            }
        }
        if !request.wants_cas() && request.op != Op::LeaseGet {
            return to;
        }
        to.map(move |mut reply| {
            reply.map_cas(|cas| self.flip(cas));
            reply
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sidecars of different releases serve the same clients, so the tag must not change.
    #[test]
    fn a_tag_is_the_same_in_every_release() {
        assert_eq!(Tag::of("127.0.0.1:11211").flip(1), 8_783_403_558_511_837_185);
    }
}
