//! Counters that one thread writes and any may read.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// With a single writer, a load and a store do the work of a locked add at a fraction of its cost.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Ordering::Relaxed);
    }

    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn subtract(&self, amount: u64) {
        self.set(self.get().wrapping_sub(amount));
    }
}

pub fn add_each(totals: &[Counter], parts: &[Counter]) {
    totals.iter().zip(parts).for_each(|(total, part)| total.add(part.get()));
}

pub fn sum(counters: &[Counter]) -> u64 {
    counters.iter().map(Counter::get).sum()
}

const BOUNDS: usize = 14;

#[derive(Debug)]
pub struct Histogram {
    bounds: &'static [u64; BOUNDS],
    /// One more than there are bounds, for what lies beyond the last.
    buckets: [Counter; BOUNDS + 1],
    sum: Counter,
}

impl Histogram {
    /// In microseconds.
    pub(super) fn of_latency() -> Histogram {
        Histogram::new(&[
            50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
        ])
    }

    pub(super) fn of_sizes() -> Histogram {
        Histogram::new(&[1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096, 8192])
    }

    fn new(bounds: &'static [u64; BOUNDS]) -> Histogram {
        Histogram { bounds, buckets: Default::default(), sum: Counter::default() }
    }

    #[inline]
    pub fn observe(&self, value: u64, times: u64) {
        self.buckets[self.bounds.iter().position(|&bound| value <= bound).unwrap_or(BOUNDS)].add(times);
        self.sum.add(value * times);
    }

    #[inline]
    pub fn observe_time(&self, time: Duration, times: u64) {
        self.observe(time.as_secs() * 1_000_000 + u64::from(time.subsec_micros()), times);
    }

    pub(super) fn absorb(&self, other: &Histogram) {
        add_each(&self.buckets, &other.buckets);
        self.sum.add(other.sum.get());
    }

    pub fn count(&self) -> u64 {
        sum(&self.buckets)
    }

    pub fn sum(&self) -> u64 {
        self.sum.get()
    }

    /// Estimates a quantile of what has been observed since `earlier`, as Prometheus would.
    pub fn quantile_since(&self, earlier: &Histogram, quantile: f64) -> Option<f64> {
        let rank = Some(self.count().checked_sub(earlier.count())? as f64 * quantile).filter(|rank| *rank > 0.0)?;
        let mut below = (0.0, 0.0);
        for ((bound, now), (_, then)) in self.cumulative().zip(earlier.cumulative()) {
            let (bound, seen) = (bound as f64, now.saturating_sub(then) as f64);
            if seen >= rank {
                return Some(below.0 + (bound - below.0) * (rank - below.1) / (seen - below.1));
            }
            below = (bound, seen);
        }
        Some(below.0)
    }

    /// Each bound, with how many values were at most that.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        self.bounds.iter().zip(&self.buckets).scan(0, |seen, (&bound, bucket)| {
            *seen += bucket.get();
            Some((bound, *seen))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_on_a_bound_counts_under_it() {
        let sizes = Histogram::of_sizes();
        sizes.observe(2, 3);
        sizes.observe(3, 1);
        sizes.observe(10_000, 1);
        assert_eq!(sizes.cumulative().take(3).collect::<Vec<_>>(), [(1, 0), (2, 3), (4, 4)]);
        assert_eq!(sizes.quantile_since(&Histogram::of_sizes(), 0.3), Some(1.5));
        assert_eq!((sizes.count(), sizes.sum()), (5, 10_009));
    }
}
