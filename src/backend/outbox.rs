//! The batch that waits for a connection's next write, and the task that will write it.

use std::cell::{Cell, RefCell};

use super::batch::{Batch, Call};
use crate::net;

#[derive(Default)]
pub struct Outbox {
    /// `None` while nothing waits.
    pub batch: RefCell<Option<Box<Batch>>>,
    pub task: Cell<Sending>,
    /// Whether the task should end as soon as it has nothing to do.
    pub closing: Cell<bool>,
}

/// The state of its task. There is none until the outbox is used.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Sending {
    #[default]
    NoTask,
    Busy,
    Waiting(net::Task),
}

impl Outbox {
    /// Wakes the task, or has `start` make one.
    #[inline]
    pub fn wake(&self, start: impl FnOnce()) {
        match self.task.replace(Sending::Busy) {
            Sending::NoTask => start(),
            Sending::Waiting(task) => task.wake(),
            Sending::Busy => {}
        }
    }

    pub fn is_empty(&self) -> bool {
        self.batch.borrow().is_none()
    }

    pub fn take_calls(&self) -> Vec<Call> {
        self.batch.take().map_or_else(Vec::new, |batch| batch.into_calls(0))
    }

    pub fn close_when_idle(&self) {
        self.closing.set(true);
        if self.task.get() != Sending::NoTask {
            self.wake(|| ());
        }
    }
}
