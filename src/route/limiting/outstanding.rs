//! A pool's `max_outstanding`: so many requests at a time for each server, and the rest in line.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::{Class, Failure, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{Handle, Hop, Route};

const MAX_WAITING: usize = 100_000;
const MAX_WAITING_BYTES: usize = 128 << 20;
const MAX_WAIT: Duration = Duration::from_secs(10);

struct OutstandingLimit {
    child: Handle,
    limit: usize,
    running: Cell<usize>,
    waiting: RefCell<VecDeque<(Instant, Rc<Request>, ReplyTo)>>,
    bytes: Cell<usize>,
    /// A child that answers at once would otherwise recurse through the whole line.
    admitting: Cell<bool>,
}

impl Blueprint for node::OutstandingLimit {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(OutstandingLimit::over(builder.child(self.child), self.limit))
    }

    /// Its line keeps order, but a reload starts a new line beside the old one.
    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl OutstandingLimit {
    fn over(child: Handle, limit: usize) -> OutstandingLimit {
        let (running, waiting, bytes, admitting) = Default::default();
        OutstandingLimit { child, limit, running, waiting, bytes, admitting }
    }

    /// Takes from the front of the line those for which there is a place, and those that can wait no longer.
    fn admit(self: &Rc<Self>, now: Instant) {
        if self.admitting.replace(true) {
            return;
        }
        while let Some((must_leave, request, to)) = self.next(now) {
            self.bytes.update(|bytes| bytes - request.value.len());
            if must_leave && may_refuse(&request) {
                to.send(Failure::BUSY.into());
                continue;
            }
            self.running.update(|running| running + 1);
            let route = self.clone();
            let done = move |reply| {
                route.running.update(|running| running - 1);
                to.send(reply);
                route.admit(Instant::now());
            };
            self.child.send(request, ReplyTo::then(done));
        }
        self.admitting.set(false);
    }

    fn next(&self, now: Instant) -> Option<(bool, Rc<Request>, ReplyTo)> {
        let mut waiting = self.waiting.borrow_mut();
        let must_leave = waiting.len() > MAX_WAITING || now - waiting.front()?.0 > MAX_WAIT;
        let (_, request, to) = waiting.pop_front_if(|_| must_leave || self.running.get() < self.limit)?;
        Some((must_leave, request, to))
    }
}

/// A delete has to get as far as its server, which is where it can be owed, and must not overtake on
/// the way. So it joins even a full line, and goes beyond the limit when it can wait no longer.
fn may_refuse(request: &Request) -> bool {
    request.op.class() != Class::Delete
}

impl Route for OutstandingLimit {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if (self.waiting.borrow().len() >= MAX_WAITING || self.bytes.get() > MAX_WAITING_BYTES) && may_refuse(&request)
        {
            return to.send(Failure::BUSY.into());
        }
        let now = Instant::now();
        self.bytes.update(|bytes| bytes + request.value.len());
        self.waiting.borrow_mut().push_back((now, request, to));
        self.admit(now);
    }

    fn sends_at_once(&self, _: &Request) -> bool {
        false
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child.only_hop(request)
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::config::NodeId;
    use crate::protocol::{Key, Op, Reply};

    /// A child that never answers.
    #[derive(Default)]
    struct Stalled(RefCell<Vec<Op>>);

    impl Route for Stalled {
        fn send(self: Rc<Self>, request: Rc<Request>, _: ReplyTo) {
            self.0.borrow_mut().push(request.op);
        }

        fn hops(&self, _: &Rc<Request>) -> Vec<Hop> {
            Vec::new()
        }
    }

    struct Line {
        route: Rc<OutstandingLimit>,
        child: Rc<Stalled>,
        refused: Rc<RefCell<Vec<Op>>>,
    }

    impl Line {
        /// Its one place is taken by a `touch`.
        fn blocked() -> Line {
            let child = Rc::new(Stalled::default());
            let route = Rc::new(OutstandingLimit::over(Handle { route: child.clone(), id: NodeId(0) }, 1));
            let line = Line { route, child, refused: Rc::default() };
            line.send(Op::Touch, Bytes::new());
            line
        }

        fn send(&self, op: Op, value: Bytes) {
            let refused = self.refused.clone();
            let to = ReplyTo::then(move |reply| {
                assert_eq!(reply, Reply::Failed(Failure::BUSY));
                refused.borrow_mut().push(op);
            });
            self.route.clone().send(Rc::new(Request { value, ..Request::new(op, Key::new(b"k")) }), to);
        }

        fn sent_and_refused(&self) -> (Vec<Op>, Vec<Op>) {
            (self.child.0.take(), self.refused.take())
        }
    }

    #[test]
    fn a_full_line_refuses_all_but_a_delete_which_pushes_the_oldest_out() {
        let line = Line::blocked();
        let filling = [Op::Set].into_iter().chain([Op::Delete; MAX_WAITING - 1]);
        filling.chain([Op::Get, Op::Delete, Op::Delete]).for_each(|op| line.send(op, Bytes::new()));
        assert_eq!(line.sent_and_refused(), (vec![Op::Touch, Op::Delete], vec![Op::Get, Op::Set]));
        assert_eq!(line.route.waiting.borrow().len(), MAX_WAITING);
    }

    #[test]
    fn a_line_with_too_many_bytes_refuses() {
        let (line, value) = (Line::blocked(), Bytes::from(vec![0; 1 << 20]));
        (0..130).for_each(|_| line.send(Op::Set, value.clone()));
        assert_eq!(line.sent_and_refused(), (vec![Op::Touch], vec![Op::Set]));
    }

    #[test]
    fn what_has_waited_too_long_is_refused_unless_it_is_a_delete() {
        let line = Line::blocked();
        [Op::Get, Op::Delete].into_iter().for_each(|op| line.send(op, Bytes::new()));
        line.route.admit(Instant::now() + 2 * MAX_WAIT);
        assert_eq!(line.sent_and_refused(), (vec![Op::Touch, Op::Delete], vec![Op::Get]));
    }
}
