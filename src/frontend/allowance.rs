//! How much one client may have outstanding.
//!
//! The size of a reply is not known until it comes, so the allowance is a number of requests that
//! shrinks when values turn out to be large.

/// Enough for an ordinary get to be one round trip on a new connection.
const FIRST: usize = 128;
const SMALLEST: usize = 4;
/// The replies that an allowance aims to hold.
const REPLY_BYTES: usize = 4 << 20;
/// The values that a client may have on their way to servers. One value may exceed it alone.
const REQUEST_BYTES: usize = 2 << 20;

pub struct Allowance {
    size: usize,
    largest: usize,
    pub request_bytes: usize,
}

impl Allowance {
    pub fn new(largest: usize) -> Allowance {
        Allowance { size: FIRST.min(largest), largest, request_bytes: 0 }
    }

    #[inline]
    pub fn note_reply(&mut self, bytes: usize) {
        if bytes * self.size > REPLY_BYTES {
            self.size = (REPLY_BYTES / bytes).max(SMALLEST).min(self.size);
        } else if self.size < self.largest {
            self.size += 1;
        }
    }

    /// Replies to plain gets can be thrown away and fetched again, as long as nothing else has been
    /// sent after them. So only `repeatable` requests may queue behind a great many reads.
    #[inline]
    pub fn has_room(&self, requests: usize, reads: usize, repeatable: bool) -> bool {
        requests < self.size && self.request_bytes < REQUEST_BYTES && (repeatable || reads < FIRST)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_replies_widen_it_and_one_large_reply_narrows_it() {
        let mut allowance = Allowance::new(1024);
        (0..2000).for_each(|_| allowance.note_reply(100));
        assert!(allowance.has_room(1023, 1023, true) && !allowance.has_room(1024, 0, true));
        allowance.note_reply(512 << 10);
        assert!(allowance.has_room(7, 7, true) && !allowance.has_room(8, 8, true));
    }
}
