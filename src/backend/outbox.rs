//! The batch that waits for a connection's next write, and the task that will write it.

use std::cell::{Cell, RefCell};

use super::batch::{Batch, Call};
use crate::net;

#[derive(Default)]
pub struct Outbox {
    /// `None` while nothing waits.
    pub batch: RefCell<Option<Box<Batch>>>,
    pub task: Cell<Task>,
    /// Whether the task should end as soon as it has nothing to do.
    pub closing: Cell<bool>,
}

/// There is none until the outbox is used.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Task {
    #[default]
    Absent,
    Busy,
    Waiting(net::Task),
}

impl Outbox {
    /// Wakes the task, or has `start` make one.
    #[inline]
    pub fn wake(&self, start: impl FnOnce()) {
        match self.task.replace(Task::Busy) {
            Task::Absent => start(),
            Task::Waiting(task) => task.wake(),
            Task::Busy => {}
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
        if self.task.get() != Task::Absent {
            self.wake(|| ());
        }
    }
}
