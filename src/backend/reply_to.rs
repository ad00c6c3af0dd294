//! Where a reply goes.
//!
//! A reply is handed over by a plain call as soon as it is read. So the second steps of many
//! requests start together and in order, with no task or channel for each.

use std::rc::Rc;

use tokio::sync::oneshot;

use crate::protocol::{Cause, Failure, Reply};

/// Numbered places for replies: a client's queue.
pub trait Slots {
    fn fill(&self, slot: u32, reply: Reply);
}

/// Must be given exactly one reply.
pub enum ReplyTo {
    Slot(Rc<dyn Slots>, u32),
    Then(Box<dyn FnOnce(Reply)>),
    Nobody,
}

impl ReplyTo {
    #[inline]
    pub fn then(next: impl FnOnce(Reply) + 'static) -> ReplyTo {
        ReplyTo::Then(Box::new(next))
    }

    /// Changes the reply on its way.
    pub fn map(self, change: impl FnOnce(Reply) -> Reply + 'static) -> ReplyTo {
        ReplyTo::then(move |reply| self.send(change(reply)))
    }

    /// For steps that read better as an `async` function, and are rare enough to afford one.
    pub fn future() -> (ReplyTo, impl Future<Output = Reply>) {
        let (sender, receiver) = oneshot::channel();
        let dropped = |_| Failure::fixed(Cause::Local, "the proxy is stopping").into();
        (ReplyTo::then(move |reply| drop(sender.send(reply))), async move { receiver.await.unwrap_or_else(dropped) })
    }

    /// Sends the outcome of `steps`, which run as a task.
    pub fn after(self, steps: impl Future<Output = Reply> + 'static) {
        tokio::task::spawn_local(async move { self.send(steps.await) });
    }

    #[inline]
    pub fn send(self, reply: Reply) {
        match self {
            ReplyTo::Slot(slots, slot) => slots.fill(slot, reply),
            ReplyTo::Then(next) => next(reply),
            ReplyTo::Nobody => {}
        }
    }
}
