//! Where a reply goes.
//!
//! A reply is handed over by a plain call as soon as it is read. So the second steps of many
//! requests start together and in order, with no task or channel for each.

use std::rc::Rc;

use tokio::sync::oneshot;

use crate::net;
use crate::protocol::{Cause, Failure, PlainRead, Reply};

/// Numbered places for replies: a client's queue.
pub trait Slots {
    fn fill(&self, slot: u32, reply: Reply);

    /// Offers a plain read's hit as pieces of what the server wrote, or its miss as none. If that is
    /// not taken, the slot is described and filled.
    fn relay(&self, slot: u32, hit: &[&[u8]]) -> bool;

    /// Tells a plain read's slot what it asked for, which it does not keep.
    fn describe(&self, slot: u32, read: &PlainRead<'_>);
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
        net::spawn(async move { self.send(steps.await) });
    }

    #[inline]
    pub fn send(self, reply: Reply) {
        match self {
            ReplyTo::Slot(slots, slot) => slots.fill(slot, reply),
            ReplyTo::Then(step) => step(reply),
            ReplyTo::Nobody => {}
        }
    }

    #[inline]
    pub(super) fn relay(&self, hit: &[&[u8]]) -> bool {
        matches!(self, ReplyTo::Slot(slots, slot) if slots.relay(*slot, hit))
    }

    pub(super) fn describe(&self, read: &PlainRead<'_>) {
        if let ReplyTo::Slot(slots, slot) = self {
            slots.describe(*slot, read);
        }
    }
}
