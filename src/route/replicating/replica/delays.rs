//! How long one server has been taking over reads, and from that when a read of it is late.

use std::time::{Duration, Instant};

/// Less than this is the jitter of our own machine.
const SOONEST_LATE: Duration = Duration::from_millis(3);
/// Until it has been measured.
const FIRST_LATE: Duration = Duration::from_millis(10);
/// The first reads include the opening of a connection, so the quickest of so many is taken.
const FIRST_SAMPLES: u8 = 4;
/// A server that is not being read is measured this often.
const MEASURE_EVERY: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Delay {
    /// Smoothed as TCP smooths its round trips.
    mean: Duration,
    deviation: Duration,
    samples: u8,
    asked_at: Option<Instant>,
    /// Reads that are late and still unanswered.
    pub overdue: usize,
}

impl Delay {
    pub fn usual(&self) -> Option<Duration> {
        (self.samples > 0).then_some(self.mean)
    }

    pub fn late_after(&self) -> Duration {
        if self.samples == 0 { FIRST_LATE } else { (2 * self.mean + 4 * self.deviation).max(SOONEST_LATE) }
    }

    pub fn wants_a_sample(&self, now: Instant) -> bool {
        self.overdue == 0 && (self.samples < FIRST_SAMPLES || self.asked_at.is_none_or(|at| now >= at + MEASURE_EVERY))
    }

    pub fn note_asked(&mut self, now: Instant) {
        self.asked_at = Some(now);
    }

    /// One stall says little about the next read, so a late answer counts as only just late.
    pub fn note_answer(&mut self, took: Duration) {
        if self.samples < FIRST_SAMPLES {
            self.mean = if self.samples == 0 { took } else { self.mean.min(took) };
            self.samples += 1;
            return;
        }
        let took = took.min(self.late_after());
        self.deviation = (3 * self.deviation + took.abs_diff(self.mean)) / 4;
        self.mean = (7 * self.mean + took) / 8;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(samples: impl IntoIterator<Item = u64>) -> Delay {
        let mut delay = Delay::default();
        samples.into_iter().for_each(|micros| delay.note_answer(Duration::from_micros(micros)));
        delay
    }

    #[test]
    fn late_is_by_the_servers_own_standard() {
        assert_eq!(after([200; 50]).late_after(), SOONEST_LATE);
        assert_eq!(after([30_000; 50]).late_after(), Duration::from_millis(60));
    }

    #[test]
    fn a_stall_is_soon_forgotten_and_a_lasting_change_is_learned() {
        assert!(after([900_000, 200, 200, 200, 200, 900_000]).late_after() < Duration::from_millis(5));
        assert!(after([[200; 50], [30_000; 50]].concat()).usual() > Some(Duration::from_millis(29)));
    }
}
