//! Keeps a CAS value from before a server's restart from matching a new item.
//!
//! memcached counts its CAS values from 1 at every start. So for a while after we have seen it
//! restart, each value goes to the client with a tag made from that start, and one that comes back
//! without the tag matches nothing. At other times clients get the server's own values. A lease's
//! token always has the tag, which needs no memory of an earlier start.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::protocol::{Op, Request, unix_now};

/// Seconds. It has an end because a sidecar that never knew the earlier start gives out values with no tag.
const TAGGED_FOR: u64 = 600;
/// A larger value is not from a young counter, and is left alone.
const COUNTER_BITS: u64 = (1 << 40) - 1;
/// Bits 40 to 61. Bit 62 belongs to the tag that names a server.
const TAG_BITS: u64 = ((1 << 22) - 1) << 40;
const MATCHES_NOTHING: u64 = i64::MAX as u64;
/// A server that restarts often leaves its pool meanwhile, so this many that have left are remembered.
const MAX_DEPARTED: usize = 10_000;

/// One start of a server. It is handed over at an upgrade, so fields are only added.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Run {
    id: u64,
    /// Unix seconds.
    tagged_until: u64,
}

/// The latest start of each server, by address.
#[derive(Default)]
pub struct Runs(pub Mutex<HashMap<String, Run>>);

impl Runs {
    /// Notes the start that a new connection has met.
    pub(super) fn meet(&self, server: &str, id: u64) -> Tokens {
        let (mut runs, now) = (self.0.lock(), unix_now());
        let run = runs.entry(server.into()).or_insert(Run { id, tagged_until: 0 });
        if run.id != id {
            tracing::info!(server, "the server has restarted");
            *run = Run { id, tagged_until: now + TAGGED_FOR };
        }
        let left = run.tagged_until.saturating_sub(now).min(TAGGED_FOR);
        Tokens {
            tag: (xxhash_rust::xxh3::xxh3_64(&id.to_le_bytes()) & TAG_BITS).max(COUNTER_BITS + 1),
            until: (left > 0).then(|| Instant::now() + Duration::from_secs(left)),
        }
    }

    pub(super) fn trim(&self, wanted: &HashSet<String>) {
        let mut runs = self.0.lock();
        if runs.len() > wanted.len() + MAX_DEPARTED {
            runs.retain(|server, _| wanted.contains(server));
        }
    }
}

/// What happens to CAS values on one connection. By default, nothing.
#[derive(Clone, Copy, Default)]
pub struct Tokens {
    tag: u64,
    until: Option<Instant>,
}

impl Tokens {
    #[inline]
    pub fn are_tagged(self, now: Instant) -> bool {
        self.until.is_some_and(|until| now < until)
    }

    pub fn tagged(self, cas: u64) -> u64 {
        if (1..=COUNTER_BITS).contains(&cas) { cas | self.tag } else { cas }
    }

    /// Turns the CAS of a conditional request into the server's own.
    pub fn untag(self, request: &mut Request, now: Instant) {
        // A client that sets CAS values itself may know one without having read it.
        let must_be_tagged = self.are_tagged(now) && !request.meta.has(b'E');
        let untagged = |cas: u64| match cas {
            1..=COUNTER_BITS if must_be_tagged => MATCHES_NOTHING,
            _ if cas & !COUNTER_BITS == self.tag => cas & COUNTER_BITS,
            _ => cas,
        };
        if request.op == Op::Cas {
            request.number = untagged(request.number);
        } else if let Some(cas) = request.meta.unsigned(b'C') {
            request.meta.set_number(b'C', untagged(cas));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::Key;

    fn sent(tokens: Tokens, cas: u64, now: Instant) -> u64 {
        let mut request = Request { number: cas, ..Request::new(Op::Cas, Key::new(b"k")) };
        tokens.untag(&mut request, now);
        request.number
    }

    #[test]
    fn only_a_value_from_the_latest_start_is_sent_as_it_was_read() {
        let runs = Runs::default();
        let [first, second, third] = [1, 2, 3].map(|id| runs.meet("a:1", id));
        let now = Instant::now();
        assert_eq!((first.are_tagged(now), sent(first, 7, now), sent(first, first.tagged(7), now)), (false, 7, 7));
        assert_eq!(sent(third, third.tagged(7), now), 7);
        assert!([7, first.tagged(7), second.tagged(7)].iter().all(|&old| sent(third, old, now) > COUNTER_BITS));
    }

    #[test]
    fn the_servers_own_values_return_after_a_while_and_tagged_ones_still_work() {
        let runs = Runs::default();
        let [_, tokens] = [1, 2].map(|id| runs.meet("a:1", id));
        let later = Instant::now() + Duration::from_secs(TAGGED_FOR);
        assert_eq!(
            (tokens.are_tagged(later), sent(tokens, 7, later), sent(tokens, tokens.tagged(7), later)),
            (false, 7, 7)
        );
    }

    /// Sidecars of different releases serve the same clients.
    #[test]
    fn a_tag_is_the_same_in_every_release() {
        assert_eq!(Runs::default().meet("a:1", 1).tagged(1), 3_439_722_071_939_088_385);
    }
}
