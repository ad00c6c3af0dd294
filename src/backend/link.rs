//! One worker's way to one server: what may be sent, what is waiting, and how each request ends.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Waker;

use super::batch::{Batch, Call};
use super::server::{Server, Writer};
use super::{ReplyTo, connection, placeholder};
use crate::config;
use crate::metrics::{Health, Outcome, ServerCounters, WorkerCounters};
use crate::protocol::{Class, Failure, Reply, Request};

/// The values that may wait for one server on one worker. One value may exceed it alone.
const MAX_BYTES: usize = 128 << 20;

pub struct Link {
    pub(super) server: Arc<Server>,
    pub(super) spec: config::Server,
    pub(super) totals: Arc<WorkerCounters>,
    worker: usize,
    counters: OnceCell<Arc<ServerCounters>>,

    pub(super) batch: RefCell<Batch>,
    pub(super) task: RefCell<Task>,
    pub(super) closing: Cell<bool>,

    outstanding: Cell<usize>,
    bytes: Cell<usize>,
    /// The outstanding requests that store a value.
    writes: Cell<usize>,
    writer: Cell<Option<Writer>>,
    /// Requests turned away while writes were outstanding. They fail after those writes, so that
    /// whichever server takes over gets them all in their first order.
    turned_away: RefCell<Vec<ReplyTo>>,
}

/// The task that owns the connection. There is none until the link is used.
pub(super) enum Task {
    Absent,
    Busy,
    Waiting(Waker),
}

impl Link {
    pub(super) fn new(
        server: Arc<Server>,
        spec: config::Server,
        worker: usize,
        totals: Arc<WorkerCounters>,
    ) -> Rc<Link> {
        Rc::new(Link {
            server,
            spec,
            totals,
            worker,
            counters: OnceCell::new(),
            batch: RefCell::default(),
            task: RefCell::new(Task::Absent),
            closing: Cell::new(false),
            outstanding: Cell::new(0),
            bytes: Cell::new(0),
            writes: Cell::new(0),
            writer: Cell::new(None),
            turned_away: RefCell::default(),
        })
    }

    pub fn name(&self) -> &str {
        &self.server.name
    }

    pub fn is_up(&self) -> bool {
        self.server.health() == Health::Up
    }

    pub(super) fn is_idle(&self) -> bool {
        self.outstanding.get() == 0
    }

    #[inline]
    pub(super) fn counters(&self) -> &ServerCounters {
        self.counters.get_or_init(|| self.server.counters(self.worker))
    }

    /// Puts a request in the server's next batch, or fails it.
    #[inline]
    pub fn send(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        self.totals.sent[usize::from(request.diverted)][request.op as usize].add(1);
        let admitted = self
            .admit(&request)
            .and_then(|()| if request.op.writes_value() { self.begin_write(&request) } else { Ok(()) });
        if let Err(failure) = admitted {
            return self.refuse(&request, failure, to);
        }
        self.outstanding.update(|outstanding| outstanding + 1);

        let mut batch = self.batch.borrow_mut();
        if batch.is_empty() {
            self.wake();
        }
        if batch.push(request, to) {
            self.counters().coalesced.add(1);
        }
    }

    #[inline]
    fn admit(&self, request: &Request) -> Result<(), &'static Failure> {
        if !request.is_sendable() {
            return Err(const { &Failure::BAD_KEY });
        }
        match self.server.health() {
            Health::Up => self.check_unconfirmed(request)?,
            // New deletes go straight to it, or the replay might never catch up with them.
            Health::Replaying if request.op.class() == Class::Delete => {}
            Health::Replaying | Health::Down => return Err(const { &Failure::DOWN }),
        }
        if self.outstanding.get() >= self.server.settings.max_outstanding {
            return Err(const { &Failure::BUSY });
        }
        Ok(())
    }

    #[inline(never)]
    fn begin_write(&self, request: &Request) -> Result<(), &'static Failure> {
        if self.bytes.get() > MAX_BYTES {
            return Err(const { &Failure::BUSY });
        }
        if self.writes.get() == 0 {
            // Become a writer and then look at the health. A recovery does the two the other way
            // round, so one of us sees the other.
            let writer = self.server.writer();
            if !self.is_up() {
                return Err(const { &Failure::DOWN });
            }
            self.writer.set(Some(writer));
        }
        self.writes.update(|writes| writes + 1);
        self.bytes.update(|bytes| bytes + request.value.len());
        Ok(())
    }

    #[cold]
    fn refuse(&self, request: &Request, failure: &Failure, to: ReplyTo) {
        let reply = Reply::Failed(failure.clone());
        self.count(request, &reply, 1);
        if self.writes.get() > 0 && reply == Reply::Failed(Failure::DOWN) && !self.is_up() {
            return self.turned_away.borrow_mut().push(to);
        }
        to.send(reply);
    }

    fn wake(self: &Rc<Self>) {
        match self.task.replace(Task::Busy) {
            Task::Absent => drop(tokio::task::spawn_local(connection::run(self.clone()))),
            Task::Waiting(waker) => waker.wake(),
            Task::Busy => {}
        }
    }

    pub(super) fn close_when_idle(self: &Rc<Self>) {
        self.closing.set(true);
        if !matches!(*self.task.borrow(), Task::Absent) {
            self.wake();
        }
    }

    /// Ends a call. Whoever gets the reply may send on this link again at once.
    pub(super) fn finish(self: &Rc<Self>, call: Call, reply: Reply) {
        let Call { request, to, joined, .. } = call;
        self.count(&request, &reply, 1 + joined.len() as u64);
        self.outstanding.update(|outstanding| outstanding - 1 - joined.len());
        if request.op.writes_value() {
            return self.finish_write(&request, to, reply);
        }
        joined.into_iter().for_each(|to| placeholder::screen(self, &request, reply.clone(), to));
        placeholder::screen(self, &request, reply, to);
    }

    /// Ends the calls of so many hits that were relayed.
    #[inline]
    pub(super) fn finish_relayed(&self, hits: usize) {
        self.counters().outcomes[Outcome::Found as usize].add(hits as u64);
        self.outstanding.update(|outstanding| outstanding - hits);
    }

    fn finish_write(&self, request: &Request, to: ReplyTo, reply: Reply) {
        self.bytes.update(|bytes| bytes - request.value.len());
        self.writes.update(|writes| writes - 1);
        let mut turned_away = Vec::new();
        if self.writes.get() == 0 {
            self.writer.set(None);
            turned_away = self.turned_away.take();
        }
        to.send(reply);
        turned_away.into_iter().for_each(|to| to.send(Failure::DOWN.into()));
    }

    #[inline]
    fn count(&self, request: &Request, reply: &Reply, times: u64) {
        let diverted = usize::from(request.diverted);
        match Outcome::of(request.op, reply) {
            Ok(outcome) => {
                self.counters().outcomes[outcome as usize].add(times);
                if outcome == Outcome::Refused {
                    self.totals.refused[diverted].add(times);
                }
            }
            Err(cause) => {
                self.counters().failures[cause as usize].add(times);
                self.totals.failures[diverted][cause as usize].add(times);
            }
        }
    }

    pub(super) fn publish_outstanding(&self) {
        self.counters().outstanding.set(self.outstanding.get() as u64);
    }
}
