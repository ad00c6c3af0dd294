//! A limit on how many of a pool's servers are taken out for failing.
//!
//! When most of a pool seems to fail at once, the fault is likely to be this host's. The pool then *fails open*: its
//! other servers go on being asked. One that may have missed a change is taken out all the same.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::config::DownLimit;

pub struct FailOpen {
    limit: DownLimit,
    count_down: Box<dyn Fn() -> usize + Send + Sync>,
    is_open: AtomicBool,
}

impl FailOpen {
    pub fn new(limit: DownLimit, count_down: impl Fn() -> usize + Send + Sync + 'static) -> FailOpen {
        FailOpen { limit, count_down: Box::new(count_down), is_open: AtomicBool::new(false) }
    }

    /// Whether a server that is failing now stays in.
    pub fn spares_one(&self) -> bool {
        let down = (self.count_down)();
        let is_open = down >= self.limit.upper || down > self.limit.lower && self.is_open.load(Ordering::Relaxed);
        self.is_open.store(is_open, Ordering::Relaxed);
        is_open
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::sync::atomic::AtomicUsize;

    use super::*;

    #[test]
    fn a_pool_opens_at_the_upper_threshold_and_closes_at_the_lower() {
        let down = Arc::new(AtomicUsize::new(0));
        let count = down.clone();
        let pool = FailOpen::new(DownLimit { upper: 3, lower: 1 }, move || count.load(Ordering::Relaxed));
        let spared = [0, 2, 3, 2, 1, 2].map(|now| {
            down.store(now, Ordering::Relaxed);
            pool.spares_one()
        });
        assert_eq!(spared, [false, false, true, true, false, false]);
    }
}
