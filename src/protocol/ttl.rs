//! An item's lifetime in memcached's notation.

use std::time::{SystemTime, UNIX_EPOCH};

/// Seconds from now, up to 30 days; beyond that a Unix time. Zero is for ever, and a negative
/// lifetime is already over.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ttl(pub i32);

const LONGEST_RELATIVE: i64 = 30 * 24 * 60 * 60;

impl Ttl {
    pub const FOREVER: Ttl = Ttl(0);
    pub const EXPIRED: Ttl = Ttl(-1);

    /// The lifetime that ends `seconds` after the Unix time `now`.
    pub fn lasting(seconds: i64, now: u64) -> Ttl {
        let clamp = |value: i64| Ttl(i32::try_from(value).unwrap_or(i32::MAX));
        match seconds {
            ..=0 => Ttl::EXPIRED,
            1..=LONGEST_RELATIVE => clamp(seconds),
            _ => clamp(seconds.saturating_add_unsigned(now)),
        }
    }

    /// Seconds left at `now`, or `None` for ever.
    pub fn remaining(self, now: u64) -> Option<i64> {
        match i64::from(self.0) {
            0 => None,
            relative @ ..=LONGEST_RELATIVE => Some(relative),
            absolute => Some(absolute.saturating_sub_unsigned(now)),
        }
    }

    /// Whichever of the two ends first.
    pub fn capped(self, cap: Ttl, now: u64) -> Ttl {
        match (self.remaining(now), cap.remaining(now)) {
            (Some(own), Some(limit)) if own > limit => cap,
            (None, _) => cap,
            _ => self,
        }
    }
}

pub fn unix_now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1_800_000_000;

    #[test]
    fn a_cap_shortens_and_never_lengthens() {
        let capped = |ttl| Ttl(ttl).capped(Ttl(10), NOW).0;
        assert_eq!([0, 5, 60, -1].map(capped), [10, 5, 10, -1]);
        assert_eq!(Ttl(60).capped(Ttl::FOREVER, NOW), Ttl(60));
    }

    #[test]
    fn a_cap_understands_timestamps() {
        let capped = |ttl| Ttl(ttl).capped(Ttl(10), NOW).0;
        assert_eq!(capped(1_800_000_060), 10);
        assert_eq!(capped(1_800_000_005), 1_800_000_005);
        assert_eq!(capped(1_700_000_000), 1_700_000_000);
    }

    #[test]
    fn a_lifetime_beyond_thirty_days_becomes_a_timestamp() {
        assert_eq!(Ttl::lasting(3_000_000, NOW), Ttl(1_803_000_000));
        assert_eq!(Ttl::lasting(0, NOW), Ttl::EXPIRED);
    }
}
