//! Bytes on their way out: small pieces gathered in one buffer, large values by reference.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io::IoSlice;

use bytes::{Buf, Bytes};

use super::LARGE_VALUE;

const FIRST_CAPACITY: usize = 4096;
const LAST_CAPACITY: usize = 64 * 1024;

thread_local! {
    /// The buffer that was written last, which is still in the CPU's cache.
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Holds no memory while it is empty.
#[derive(Default)]
pub struct Output {
    /// What comes before `tail`.
    chunks: VecDeque<Bytes>,
    chunk_bytes: usize,
    /// What has been written of the first chunk, whose memory is freed only as a whole.
    begun: usize,
    tail: Vec<u8>,
}

impl Output {
    #[inline]
    pub fn put(&mut self, bytes: &[u8]) {
        if self.tail.capacity() - self.tail.len() < bytes.len() {
            self.make_room(bytes.len());
        }
        self.tail.extend_from_slice(bytes);
    }

    /// Frees the thread's spare buffer.
    pub fn drop_spare() {
        SPARE.take();
    }

    #[inline]
    fn make_room(&mut self, needed: usize) {
        if self.tail.capacity() == 0 {
            self.tail = SPARE.take();
        }
        if self.tail.capacity() - self.tail.len() < needed {
            self.grow(needed);
        }
    }

    /// Starts a new buffer rather than move a large one.
    #[cold]
    fn grow(&mut self, needed: usize) {
        let capacity = (self.tail.capacity() * 4).clamp(FIRST_CAPACITY, LAST_CAPACITY).max(needed);
        if self.tail.len() >= FIRST_CAPACITY * 2 {
            self.seal_tail();
        }
        self.tail.reserve_exact(capacity);
    }

    /// A space, then the number.
    #[inline]
    pub fn put_number(&mut self, number: impl itoa::Integer) {
        self.put(b" ");
        self.put(itoa::Buffer::new().format(number).as_bytes());
    }

    #[inline]
    pub fn put_value(&mut self, value: &Bytes) {
        if value.len() < LARGE_VALUE {
            return self.put(value);
        }
        self.put_by_reference(value);
    }

    #[inline(never)]
    fn put_by_reference(&mut self, value: &Bytes) {
        let before = Bytes::copy_from_slice(&self.tail);
        self.tail.clear();
        self.push_chunk(before);
        self.push_chunk(value.clone());
    }

    /// Moves all of `other` to the end.
    pub fn append(&mut self, other: &mut Output) {
        let other = std::mem::take(other);
        if self.is_empty() {
            *self = other;
            return;
        }
        self.seal_tail();
        other.chunks.into_iter().for_each(|chunk| self.push_chunk(chunk));
        self.tail = other.tail;
    }

    #[inline]
    pub fn held(&self) -> usize {
        self.remaining() + self.begun
    }

    pub fn is_empty(&self) -> bool {
        self.remaining() == 0
    }

    fn seal_tail(&mut self) {
        let tail = std::mem::take(&mut self.tail);
        self.push_chunk(tail.into());
    }

    fn push_chunk(&mut self, chunk: Bytes) {
        if !chunk.is_empty() {
            self.chunk_bytes += chunk.len();
            self.chunks.push_back(chunk);
        }
    }
}

impl Buf for Output {
    #[inline]
    fn remaining(&self) -> usize {
        self.chunk_bytes + self.tail.len()
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        self.chunks.front().map_or(&self.tail, |chunk| chunk)
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let parts = self.chunks.iter().map(|chunk| &chunk[..]).chain([&self.tail[..]]).filter(|part| !part.is_empty());
        slices.iter_mut().zip(parts).map(|(slice, part)| *slice = IoSlice::new(part)).count()
    }

    #[inline]
    fn advance(&mut self, mut count: usize) {
        if count == self.remaining() {
            if self.chunks.capacity() > 0 {
                (self.chunks, self.chunk_bytes, self.begun) = Default::default();
            }
            if self.tail.capacity() > 0 {
                self.tail.clear();
                SPARE.set(std::mem::take(&mut self.tail));
            }
            return;
        }
        if count > self.chunk_bytes {
            self.seal_tail();
        }
        self.chunk_bytes -= count;
        while let Some(chunk) = self.chunks.front_mut() {
            if count < chunk.len() {
                self.begun += count;
                return chunk.advance(count);
            }
            (count, self.begun) = (count - chunk.len(), 0);
            self.chunks.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_leave_in_order_however_the_writes_are_cut() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut output, mut put, mut written) = (Output::default(), Vec::new(), Vec::new());
        for round in 0..400 {
            let len = if random.u8(..4) == 0 { LARGE_VALUE + round } else { round };
            let value = Bytes::from(vec![round as u8; len]);
            put.extend_from_slice(&value);
            if random.bool() {
                output.put_value(&value);
            } else {
                let mut batch = Output::default();
                batch.put_value(&value);
                output.append(&mut batch);
            }
            written.extend(output.copy_to_bytes(random.usize(..=output.remaining())));
        }
        written.extend(output.copy_to_bytes(output.remaining()));
        assert!(put == written);
        assert_eq!(output.tail.capacity(), 0);
    }
}
