//! How large the window is.
//!
//! A switch that drops a burst of replies delays them by TCP's retransmission timeout, which is far
//! short of ours. When that happens to several servers at once, the window starts again from its
//! smallest and grows slowly. If that does not help, the loss has another cause and the window opens again.
//! Timeouts halve it too, apart from all this.

use std::time::{Duration, Instant};

/// A reply this much later than the quickest has probably been sent twice. Linux waits 200 ms at least.
pub const RETRANSMISSION: Duration = Duration::from_millis(150);

const SMALLEST: usize = 8;
/// After a timeout, the window grows by one for this many replies.
const REPLIES_TO_GROW: usize = 64;
/// After a loss, it grows with the cube of time, and has doubled after this long.
const DOUBLING: Duration = Duration::from_secs(4);
/// How long losses are put up with once a small window has been no help.
const REST: Duration = Duration::from_secs(30);

pub struct Size {
    largest: usize,
    after_timeouts: usize,
    replies: usize,
    /// Timeouts before this are taken to have the same cause as the last.
    calm_from: Option<Instant>,
    network: Network,
}

#[derive(Clone, Copy)]
enum Network {
    Clear,
    /// One server's replies were late at this time. It may have lost packets.
    Late {
        at: Instant,
        lost: bool,
    },
    /// The window is `now`, and has grown to that `from` the size that it was given at this time.
    Congested {
        at: Instant,
        from: usize,
        now: usize,
    },
    Lossy {
        until: Instant,
    },
}

impl Size {
    pub fn new(largest: usize) -> Size {
        Size { largest, after_timeouts: largest, replies: 0, calm_from: None, network: Network::Clear }
    }

    pub fn get(&self) -> usize {
        match self.network {
            Network::Congested { now, .. } => now.min(self.after_timeouts),
            _ => self.after_timeouts,
        }
    }

    pub fn note_replies(&mut self, replies: usize, time: Instant) {
        self.replies += replies;
        self.after_timeouts = self.after_timeouts.saturating_add(self.replies / REPLIES_TO_GROW).min(self.largest);
        self.replies %= REPLIES_TO_GROW;
        if let Network::Congested { at, from, .. } = self.network {
            let now = (from as f64 * (1.0 + (time - at).div_duration_f64(DOUBLING).powi(3))) as usize;
            self.network = if now < self.largest { Network::Congested { at, from, now } } else { Network::Clear };
        }
    }

    pub fn note_timeout(&mut self, time: Instant, timeout: Duration) {
        if self.calm_from.is_none_or(|calm_from| time >= calm_from) {
            self.after_timeouts = (self.after_timeouts / 2).max(SMALLEST).min(self.after_timeouts);
            (self.replies, self.calm_from) = (0, Some(time + timeout));
        }
    }

    /// Notes replies that `took` as long as a retransmission, and whether their connection has `lost` packets.
    pub fn note_late(&mut self, time: Instant, took: Duration, lost: bool) {
        let congested = |from| Network::Congested { at: time, from, now: from };
        self.network = match self.network {
            Network::Lossy { until } if time < until => return,
            // They were asked for before the window shrank.
            Network::Congested { at, .. } if took > time - at => return,
            Network::Congested { now: ..=SMALLEST, .. } => Network::Lossy { until: time + REST },
            Network::Congested { now, .. } => congested((now / 2).max(SMALLEST)),
            Network::Late { at, lost: before } if time - at < RETRANSMISSION && (lost || before) => congested(SMALLEST),
            _ => Network::Late { at: time, lost },
        };
    }

    /// A wait for the window that is worse than the loss ends the attempt to avoid it.
    pub fn note_wait(&mut self, time: Instant, waited: Duration) {
        if matches!(self.network, Network::Congested { .. }) && waited > 3 * RETRANSMISSION {
            self.network = Network::Lossy { until: time + REST };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const LATE: Duration = Duration::from_millis(200);

    /// Two servers are late together.
    fn late_twice(time: Instant, lost: bool) -> Size {
        let mut size = Size::new(1000);
        (0..2).for_each(|_| size.note_late(time, LATE, lost));
        size
    }

    #[test]
    fn timeouts_halve_it_once_for_each_timeout_and_never_to_nothing() {
        let (mut size, start) = (Size::new(64), Instant::now());
        [start, start + SECOND / 2].into_iter().for_each(|time| size.note_timeout(time, SECOND));
        assert_eq!(size.get(), 32);
        (1..10).for_each(|second| size.note_timeout(start + SECOND * second, SECOND));
        assert_eq!(size.get(), SMALLEST);
    }

    #[test]
    fn replies_grow_it_slowly_and_only_to_its_limit() {
        let (mut size, now) = (Size::new(64), Instant::now());
        size.note_timeout(now, SECOND);
        let grown = |replies| {
            size.note_replies(replies, now);
            size.get()
        };
        assert_eq!([63, 1, 1 << 20].map(grown), [32, 33, 64]);
    }

    #[test]
    fn servers_that_are_slow_or_lose_a_packet_now_and_then_do_not_shrink_it() {
        let start = Instant::now();
        let mut size = late_twice(start, false);
        (1..10).for_each(|second| size.note_late(start + SECOND * second, LATE, true));
        assert_eq!(size.get(), 1000);
    }

    #[test]
    fn a_dropped_burst_shrinks_it_and_it_grows_until_the_next() {
        let start = Instant::now();
        let mut size = late_twice(start, true);
        size.note_late(start + LATE / 2, LATE, true);
        assert_eq!(size.get(), SMALLEST, "what was sent before does not count");
        size.note_replies(1, start + 2 * DOUBLING);
        assert_eq!(size.get(), 9 * SMALLEST);
        size.note_late(start + 2 * DOUBLING, LATE, false);
        assert_eq!(size.get(), 36);
        size.note_replies(1, start + 60 * SECOND);
        assert_eq!(size.get(), 1000);
    }

    #[test]
    fn it_opens_again_for_a_while_if_being_small_is_no_help() {
        let start = Instant::now();
        let (mut lossy, mut slow) = (late_twice(start, true), late_twice(start, true));
        lossy.note_late(start + SECOND, LATE, true);
        slow.note_wait(start + SECOND, SECOND);
        (0..2).for_each(|_| lossy.note_late(start + 2 * SECOND, LATE, true));
        assert_eq!((lossy.get(), slow.get()), (1000, 1000));
        (0..2).for_each(|_| lossy.note_late(start + 2 * REST, LATE, true));
        assert_eq!(lossy.get(), SMALLEST);
    }
}
