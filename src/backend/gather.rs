//! When gets wait for the batch ahead of them.
//!
//! Over many servers a turn of the event loop brings each only a key or two, and every write costs the
//! same. A server that is late with one batch would only queue the next, so the gets may as well gather
//! here. Late is measured against the connection's quickest round trip, so that distance alone delays nothing.

use std::time::Duration;

const LONGEST: Duration = Duration::from_millis(50);

/// The age of the oldest unanswered batch at which gets stop waiting for it, if they wait at its `age`.
/// `quickest` is the shortest round trip that the connection has seen.
#[inline]
pub fn until(age: Duration, quickest: Duration, timeout: Duration) -> Option<Duration> {
    // A get's own timeout starts when it is sent, so the wait must add little to that.
    let longest = (timeout / 10).min(LONGEST);
    (quickest * 2..longest).contains(&age).then_some(longest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn until_ms(age: u64, quickest: u64, timeout: u64) -> Option<u128> {
        let [age, quickest, timeout] = [age, quickest, timeout].map(Duration::from_millis);
        until(age, quickest, timeout).map(|until| until.as_millis())
    }

    #[test]
    fn gets_wait_only_for_a_batch_that_is_late_and_not_for_long() {
        assert_eq!([1, 2, 49, 50].map(|age| until_ms(age, 1, 1000)), [None, Some(50), Some(50), None]);
        assert_eq!([9, 10].map(|age| until_ms(age, 1, 100)), [Some(10), None]);
    }

    #[test]
    fn a_distant_server_is_never_waited_for() {
        assert!((0..1000).all(|age| until_ms(age, 30, 1000).is_none()));
    }
}
