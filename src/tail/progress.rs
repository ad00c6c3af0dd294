//! How far a follower has got, for the checkpoint and the lag.

use std::cell::{Cell, RefCell};
use std::time::SystemTime;

use prometheus::Gauge;

use super::metrics::Metrics;

pub struct Progress<M> {
    pub name: String,
    /// What the target has confirmed.
    pub mark: RefCell<M>,
    /// As much of that as the checkpoint has on disk.
    pub saved: RefCell<M>,
    /// The time of the oldest commit that is read and not confirmed.
    pub waiting_since: Cell<Option<SystemTime>>,
    lag: Gauge,
}

impl<M: Clone> Progress<M> {
    pub fn new(name: &str, start: &M, metrics: &Metrics) -> Self {
        Self {
            name: name.into(),
            mark: RefCell::new(start.clone()),
            saved: RefCell::new(start.clone()),
            waiting_since: Cell::new(None),
            lag: metrics.lag.with_label_values(&[name]),
        }
    }

    pub fn mark(&self) -> M {
        self.mark.borrow().clone()
    }

    /// Called from outside, because a follower that waits on a dead target cannot.
    pub fn show_lag(&self) {
        let lag = self.waiting_since.get().and_then(|since| since.elapsed().ok());
        self.lag.set(lag.unwrap_or_default().as_secs_f64());
    }
}
