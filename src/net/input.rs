//! Bytes that have been read and not yet parsed.
//!
//! Each thread has one large buffer, which a connection borrows while it reads and parses. So an
//! idle connection holds none, and the busy ones share memory that is already in the CPU's cache.

use std::cell::Cell;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::BytesMut;
use tokio_util::io::poll_read_buf;

use super::Stream;

const BUFFER: usize = 256 * 1024;
/// Up to this much is copied aside so that the buffer can go back.
const SMALL_REST: usize = 16 * 1024;

thread_local! {
    static SPARE: Cell<Option<BytesMut>> = const { Cell::new(None) };
}

#[derive(Default)]
pub struct Input {
    pub bytes: BytesMut,
    holds: Holds,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Holds {
    #[default]
    Rest,
    Buffer,
    /// Grown for one message, and not worth keeping.
    Oversize,
}

impl From<&[u8]> for Input {
    fn from(bytes: &[u8]) -> Input {
        Input { bytes: bytes.into(), holds: Holds::Rest }
    }
}

impl Input {
    /// Frees the thread's buffer, if nobody has it. The next read makes another.
    pub fn drop_spare() {
        SPARE.take();
    }

    /// Reads once. `wanted` is how long the input has to become, if that is known.
    #[inline]
    pub fn poll_fill(&mut self, stream: &mut Stream, cx: &mut Context<'_>, wanted: usize) -> Poll<io::Result<usize>> {
        self.make_room(wanted);
        poll_read_buf(Pin::new(stream), cx, &mut self.bytes)
    }

    #[inline]
    fn make_room(&mut self, wanted: usize) {
        if self.holds == Holds::Rest {
            let mut buffer = SPARE.take().unwrap_or_default();
            buffer.reserve(BUFFER);
            buffer.extend_from_slice(&self.bytes);
            (self.bytes, self.holds) = (buffer, Holds::Buffer);
        }
        let len = self.bytes.len();
        // An announced length is trusted only as far as its bytes have really come.
        let missing = wanted.saturating_sub(len).min(len.max(BUFFER));
        if self.bytes.capacity() - len < missing.max(1) {
            self.bytes.reserve(missing.max(BUFFER.saturating_sub(len)).max(SMALL_REST));
            if self.bytes.capacity() > BUFFER {
                self.holds = Holds::Oversize;
            }
        }
    }

    /// Gives the buffer back, unless much of a message is waiting in it.
    #[inline]
    pub fn release(&mut self) {
        if self.holds == Holds::Rest || self.bytes.len() > SMALL_REST {
            return;
        }
        let rest = BytesMut::from(&self.bytes[..]);
        let mut buffer = std::mem::replace(&mut self.bytes, rest);
        if std::mem::take(&mut self.holds) == Holds::Buffer {
            buffer.clear();
            SPARE.set(Some(buffer));
        }
    }
}
