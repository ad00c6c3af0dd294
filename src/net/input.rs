//! Bytes that have been read and not yet parsed.
//!
//! Each thread has one large buffer, which a connection borrows while it reads and parses. So an
//! idle connection holds none, and the busy ones share memory that is already in the CPU's cache.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{BufMut, BytesMut};
use tokio_util::io::poll_read_buf;

use super::stream::Stream;

const BUFFER: usize = 256 * 1024;
/// Up to this much is copied aside so that the buffer can go back.
const SMALL_REST: usize = 16 * 1024;

thread_local! {
    static SPARE: Cell<Option<BytesMut>> = const { Cell::new(None) };
}

#[derive(Default)]
pub struct Input {
    pub bytes: BytesMut,
    kind: Kind,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Kind {
    #[default]
    Rest,
    Buffer,
    /// Grown for one message, and not worth keeping.
    Oversize,
}

impl From<&[u8]> for Input {
    fn from(bytes: &[u8]) -> Input {
        Input { bytes: bytes.into(), kind: Kind::Rest }
    }
}

impl Input {
    /// Frees the thread's buffer, if nobody has it. The next read makes another.
    pub fn drop_spare() {
        SPARE.take();
    }

    /// The most that is worth reading at once.
    pub const MOST: usize = BUFFER;

    /// The memory that it keeps from others. The thread's buffer counts only while it cannot go back.
    #[inline]
    pub fn held(&self) -> usize {
        match self.bytes.len() {
            len if self.kind == Kind::Rest || len <= SMALL_REST => len,
            _ => self.bytes.capacity().max(BUFFER),
        }
    }

    /// How much more it could hold after the next read.
    pub fn growth(&self, wanted: usize) -> usize {
        if self.bytes.len() > SMALL_REST && self.has_room(wanted) { 0 } else { self.step(wanted).max(BUFFER) }
    }

    /// Values of one size get buffers of one size, which the allocator can reuse.
    fn step(&self, wanted: usize) -> usize {
        match self.bytes.len() {
            len if wanted <= BUFFER.max(len) => len.max(BUFFER),
            // An announced length is trusted only in proportion to the bytes that have really come.
            len => (wanted - len).min((len * 8).max(4 * BUFFER)),
        }
    }

    #[inline]
    fn has_room(&self, wanted: usize) -> bool {
        let len = self.bytes.len();
        self.bytes.capacity() - len >= wanted.saturating_sub(len).clamp(1, SMALL_REST)
    }

    /// Reads once, up to `most` bytes. `wanted` is how long the input has to become, if that is known.
    #[inline]
    pub fn poll_fill(
        &mut self,
        stream: &mut Stream,
        cx: &mut Context<'_>,
        wanted: usize,
        most: usize,
    ) -> Poll<io::Result<usize>> {
        self.make_room(wanted);
        // What came after a large message would keep all of its buffer.
        let most = if wanted > BUFFER.max(self.bytes.len()) { most.min(wanted - self.bytes.len()) } else { most };
        poll_read_buf(Pin::new(stream), cx, &mut (&mut self.bytes).limit(most))
    }

    #[inline]
    fn make_room(&mut self, wanted: usize) {
        if self.kind == Kind::Oversize {
            self.release();
        }
        if self.kind == Kind::Rest {
            let mut buffer = SPARE.take().unwrap_or_default();
            buffer.reserve(BUFFER);
            if !self.bytes.is_empty() {
                buffer.extend_from_slice(&self.bytes);
            }
            (self.bytes, self.kind) = (buffer, Kind::Buffer);
        }
        if !self.has_room(wanted) {
            self.grow(wanted);
        }
    }

    #[cold]
    fn grow(&mut self, wanted: usize) {
        let len = self.bytes.len();
        if wanted <= BUFFER && len < BUFFER - SMALL_REST {
            // The thread's buffer has only been used up, and can begin again if no value shares it.
            return self.bytes.reserve(BUFFER - len);
        }
        // `reserve` would double it, whatever is wanted.
        let mut larger = BytesMut::with_capacity(len + self.step(wanted));
        larger.extend_from_slice(&self.bytes);
        (self.bytes, self.kind) = (larger, Kind::Oversize);
    }

    /// Gives the buffer back, unless much of a message is waiting in it.
    #[inline]
    pub fn release(&mut self) {
        if self.kind == Kind::Rest || self.bytes.len() > SMALL_REST {
            return;
        }
        let rest = if self.bytes.is_empty() { BytesMut::new() } else { BytesMut::from(&self.bytes[..]) };
        let mut buffer = std::mem::replace(&mut self.bytes, rest);
        if std::mem::take(&mut self.kind) == Kind::Buffer {
            buffer.clear();
            SPARE.set(Some(buffer));
        }
    }
}
