//! Where a reply goes.
//!
//! A reply is handed over by a plain call as soon as it is read. So the second steps of many
//! requests start together and in order, with no task or channel for each.

use std::rc::Rc;

use tokio::sync::oneshot;

use crate::protocol::{Cause, Failure, Reply, Request};

/// Numbered places for replies: a client's queue.
pub trait Slots {
    fn fill(&self, slot: u32, reply: Reply);

    /// See [`ReplyTo::relay`].
    fn relay(&self, slot: u32, request: &Rc<Request>, hit: &[&[u8]]) -> bool;
}

/// Must be given exactly one reply.
pub enum ReplyTo {
    Slot(Rc<dyn Slots>, u32),
    Then(Box<dyn Step>),
    Nobody,
}

pub trait Step {
    fn take(self: Box<Self>, reply: Reply);

    /// Where a hit goes if this step has no interest in it.
    fn hits_go_to(&self) -> Option<&ReplyTo>;
}

struct Always<F>(F);

impl<F: FnOnce(Reply)> Step for Always<F> {
    fn take(self: Box<Self>, reply: Reply) {
        (self.0)(reply);
    }

    fn hits_go_to(&self) -> Option<&ReplyTo> {
        None
    }
}

struct UnlessHit<F>(F, ReplyTo);

impl<F: FnOnce(Reply, ReplyTo)> Step for UnlessHit<F> {
    fn take(self: Box<Self>, reply: Reply) {
        (self.0)(reply, self.1);
    }

    fn hits_go_to(&self) -> Option<&ReplyTo> {
        Some(&self.1)
    }
}

impl ReplyTo {
    #[inline]
    pub fn then(next: impl FnOnce(Reply) + 'static) -> ReplyTo {
        ReplyTo::Then(Box::new(Always(next)))
    }

    /// A step that would pass a read's hit on unchanged, and so may be skipped for one.
    #[inline]
    pub fn unless_hit(self, next: impl FnOnce(Reply, ReplyTo) + 'static) -> ReplyTo {
        ReplyTo::Then(Box::new(UnlessHit(next, self)))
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
            ReplyTo::Then(step) => step.take(reply),
            ReplyTo::Nobody => {}
        }
    }

    /// Offers a hit as pieces of what the server wrote, which saves making a [`Reply`] of them. It is
    /// taken, in place of the reply, if no route wants to see it and `request` is the client's own.
    #[inline]
    pub(super) fn relay(&self, request: &Rc<Request>, hit: &[&[u8]]) -> bool {
        let mut to = Some(self);
        while let Some(ReplyTo::Then(step)) = to {
            to = step.hits_go_to();
        }
        matches!(to, Some(ReplyTo::Slot(slots, slot)) if slots.relay(*slot, request, hit))
    }
}
