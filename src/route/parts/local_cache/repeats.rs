//! Tells a key that was read a moment ago from one that was not, in a table of fixed size.
//!
//! A key that is read once never pays for being kept, so a scan costs the cache nothing but this.

use std::time::{Duration, Instant};

const PLACES: usize = 32 * 1024;
const TICKS_IN_A_WINDOW: u16 = 8;

pub struct Repeats {
    /// Part of a key's digest, and the tick of its last read. A newer key takes an older one's place.
    places: Box<[(u16, u16)]>,
    start: Instant,
    tick: Duration,
}

impl Repeats {
    pub fn within(window: Duration, start: Instant) -> Repeats {
        Repeats { places: vec![(0, 0); PLACES].into(), start, tick: window / TICKS_IN_A_WINDOW.into() }
    }

    /// Notes a read, and says whether it repeats one.
    #[inline]
    pub fn note(&mut self, digest: u64, now: Instant) -> bool {
        let tick = (now.saturating_duration_since(self.start).as_micros() as u64 / self.tick.as_micros() as u64) as u16;
        let name = (digest >> 48) as u16;
        let (last_name, last_tick) = std::mem::replace(&mut self.places[digest as usize % PLACES], (name, tick));
        last_name == name && tick.wrapping_sub(last_tick) <= TICKS_IN_A_WINDOW
    }
}
