//! Bytes to [`Request`] and [`Reply`] and back. Nothing here does I/O.
//!
//! [`client`] speaks to applications as memcached would, and [`server`] speaks to memcached.
//! Everything between the two sees one key for each request, whatever the client sent.

pub mod client;
mod failure;
mod item;
mod key;
mod meta;
mod op;
mod output;
mod plain_read;
mod reply;
mod request;
pub mod server;
pub mod translate;
mod ttl;
pub mod udp;
mod words;

pub use failure::{Cause, Failure};
pub use item::Item;
pub use key::{Key, KeyText};
pub use meta::{Code, Flags, MetaReply};
pub use op::{Class, Op};
pub use output::Output;
pub use plain_read::PlainRead;
pub use reply::{Reply, Status};
pub use request::{MAX_LISTENERS, Origin, Request};
pub use ttl::{Ttl, unix_now};

use bytes::{Buf, Bytes, BytesMut};

/// From this size on a value is passed by reference. Below it a copy is cheaper, and keeps a
/// small value from pinning the buffer that it was read into.
const LARGE_VALUE: usize = 32 * 1024;

/// Removes `consumed` bytes from `input` and returns the `part` of them that is wanted.
#[inline]
fn take(input: &mut BytesMut, part: std::ops::Range<usize>, consumed: usize) -> Bytes {
    if part.len() >= LARGE_VALUE {
        return input.split_to(consumed).freeze().slice(part);
    }
    let copy = Bytes::from(Box::<[u8]>::from(&input[part]));
    input.advance(consumed);
    copy
}
