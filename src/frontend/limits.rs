//! How much one client may have under way.
//!
//! The size of a reply is not known until it comes, so the depth shrinks when values turn out to be large.

/// Requests in flight on a new connection: enough for an ordinary get to be one round trip.
const FIRST_DEPTH: usize = 128;
const LEAST_DEPTH: usize = 4;
/// The replies that a client's depth aims at.
const REPLY_BYTES: usize = 4 << 20;
/// The values that a client may have on their way to servers. One value may exceed it alone.
const REQUEST_BYTES: usize = 2 << 20;
/// The replies that may wait for one client. Beyond it, or the budget, hits are thrown away and fetched again.
pub const MAX_WAITING_BYTES: usize = 8 << 20;
/// After a reply of this size, room is set aside for the next before it is asked for.
const LARGE_REPLY: usize = 4 << 10;

pub struct Limits {
    depth: usize,
    max_depth: usize,
    /// The room to set aside for a reply.
    pub expected: usize,
    pub request_bytes: usize,
    pub waiting_bytes: usize,
}

impl Limits {
    pub fn new(max_depth: usize) -> Limits {
        Limits { depth: FIRST_DEPTH.min(max_depth), max_depth, expected: 0, request_bytes: 0, waiting_bytes: 0 }
    }

    #[inline]
    pub fn allow_more_than(&self, requests: usize) -> bool {
        requests < self.depth && self.request_bytes < REQUEST_BYTES
    }

    #[inline]
    pub fn note_reply(&mut self, size: usize) {
        self.expected = if size < LARGE_REPLY { 0 } else { weight(size) };
        if size * self.depth > REPLY_BYTES {
            self.depth = (REPLY_BYTES / size).max(LEAST_DEPTH).min(self.depth);
        } else if self.depth < self.max_depth {
            self.depth += 1;
        }
    }
}

/// A reply may pin a buffer that is larger than itself, so it counts for half as much again.
pub fn weight(reply_size: usize) -> usize {
    reply_size + reply_size / 2
}
