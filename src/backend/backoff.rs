//! How long to wait before each probe.

use std::time::Duration;

/// A server that fails again sooner than this after its return keeps its longer wait.
const FORGIVEN_AFTER: Duration = Duration::from_secs(5);

pub struct Backoff {
    first: Duration,
    longest: Duration,
    next: Duration,
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Backoff {
        Backoff { first, longest: longest.max(first), next: first }
    }

    pub fn note_uptime(&mut self, uptime: Duration) {
        if uptime >= FORGIVEN_AFTER {
            self.next = self.first;
        }
    }

    /// `jitter` is from 0 to 1. It keeps a fleet of sidecars from probing in step.
    pub fn next(&mut self, jitter: f64) -> Duration {
        let wait = self.next.mul_f64(1.0 - jitter / 4.0);
        self.next = self.next.mul_f64(1.5).min(self.longest);
        wait
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_grow_to_the_limit_and_only_a_steady_return_resets_them() {
        let mut backoff = Backoff::new(Duration::from_secs(4), Duration::from_secs(10));
        assert_eq!([0.0; 4].map(|jitter| backoff.next(jitter).as_secs()), [4, 6, 9, 10]);
        backoff.note_uptime(FORGIVEN_AFTER / 2);
        assert_eq!(backoff.next(0.0).as_secs(), 10);
        backoff.note_uptime(FORGIVEN_AFTER);
        assert_eq!(backoff.next(1.0).as_secs(), 3);
    }
}
