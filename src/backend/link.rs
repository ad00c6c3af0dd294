//! One worker's way to one server: what may be sent, what is waiting, and how each request ends.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::batch::{Batch, Call};
use super::restart::Tokens;
use super::server::{Server, Writer};
use super::udp::Udp;
use super::window::{Share, Window};
use super::{ReplyTo, placeholder, redial};
use crate::config;
use crate::metrics::{Health, Outcome, ServerCounters, WorkerCounters};
use crate::net;
use crate::protocol::server::{Dialect, Profile};
use crate::protocol::{Class, Failure, Op, PlainRead, Reply, Request};

/// The values that may wait for one server on one worker. One value may exceed it alone.
const MAX_BYTES: usize = 128 << 20;
/// Only a reload leaves predecessors, so they are polled for, and the end of a request has nobody to notify.
const PREDECESSOR_POLL: Duration = Duration::from_millis(1);

pub struct Link {
    pub(super) server: Arc<Server>,
    pub(super) spec: config::Server,
    pub(super) totals: Arc<WorkerCounters>,
    worker: usize,
    counters: OnceCell<Arc<ServerCounters>>,

    /// `None` while nothing waits to be written.
    pub(super) batch: RefCell<Option<Box<Batch>>>,
    pub(super) task: Cell<Task>,
    pub(super) closing: Cell<bool>,
    /// What its latest connection met.
    met: RefCell<Option<(Arc<Profile>, Tokens)>>,
    /// Links to the same server, with earlier settings, whose requests have to finish first.
    predecessors: Cell<Vec<Rc<Link>>>,

    pub(super) window: Rc<Window>,
    pub(super) share: Share,
    pub(super) udp: Option<Rc<Udp>>,
    /// The outstanding requests that a get over UDP must not overtake.
    changes: Cell<usize>,
    bytes: Cell<usize>,
    /// The outstanding requests that store a value.
    writes: Cell<usize>,
    writer: Cell<Option<Writer>>,
    /// Requests turned away while writes were outstanding. They fail after those writes, so that
    /// whichever server takes over gets them all in their first order.
    turned_away: RefCell<Vec<ReplyTo>>,
}

/// The task that owns the connection. There is none until the link is used.
#[derive(Clone, Copy)]
pub(super) enum Task {
    Absent,
    Busy,
    Waiting(net::Task),
}

impl Link {
    pub(super) fn new(
        server: Arc<Server>,
        spec: config::Server,
        worker: usize,
        totals: Arc<WorkerCounters>,
        window: Rc<Window>,
        predecessors: Vec<Rc<Link>>,
    ) -> Rc<Link> {
        Rc::new(Link {
            changes: Cell::new(predecessors.len()),
            predecessors: Cell::new(predecessors),
            udp: spec.udp_gets.then(Rc::default),
            server,
            spec,
            totals,
            worker,
            counters: OnceCell::new(),
            batch: RefCell::default(),
            task: Cell::new(Task::Absent),
            closing: Cell::new(false),
            met: RefCell::new(None),
            window,
            share: Share::default(),
            bytes: Cell::new(0),
            writes: Cell::new(0),
            writer: Cell::new(None),
            turned_away: RefCell::default(),
        })
    }

    pub fn name(&self) -> &str {
        &self.server.name
    }

    /// Whether it only stands for a `dns:` entry that has no members yet.
    pub fn is_unresolved(&self) -> bool {
        matches!(self.spec.address, config::Address::Unresolved(_))
    }

    pub fn is_up(&self) -> bool {
        self.server.health() == Health::Up
    }

    pub(super) fn meet(&self, profile: Arc<Profile>, tokens: Tokens) {
        self.met.replace(Some((profile, tokens)));
    }

    /// Asks about the server, as it last described itself. `None` if it never has.
    pub fn is_known_to(&self, question: impl FnOnce(&Profile) -> bool) -> Option<bool> {
        match &*self.met.borrow() {
            Some((profile, _)) => Some(question(profile)),
            None => self.server.profile().map(|profile| question(&profile)),
        }
    }

    pub fn lacks_meta(&self) -> bool {
        self.is_known_to(|server| server.dialect == Dialect::Text) == Some(true)
    }

    /// A CAS that has just been read, as a token that no later start of the server will accept.
    pub fn lease_token(&self, cas: u64) -> u64 {
        self.met.borrow().as_ref().map_or(cas, |(_, tokens)| tokens.tagged(cas))
    }

    /// Declares that any server may now hold placeholders.
    pub fn note_lease(&self) {
        self.server.note_lease();
    }

    /// Declares that deletes leave stale values on the server, which must never pass for fresh ones.
    pub fn keep_stale_values(&self) {
        self.server.keep_stale_values();
    }

    #[inline]
    pub(super) fn is_watched(&self) -> bool {
        self.server.settings.watchers.any()
    }

    #[inline]
    pub(super) fn counters(&self) -> &ServerCounters {
        self.counters.get_or_init(|| self.server.counters(self.worker))
    }

    /// Puts a plain read in the server's next batch, if nothing about the server calls for [`Link::send`].
    #[inline]
    pub fn read(self: &Rc<Self>, read: &PlainRead<'_>, to: impl FnOnce() -> ReplyTo) -> bool {
        let server = &*self.server;
        if self.window.holds_back(&self.share)
            || self.udp.is_some()
            || !self.is_up()
            || server.postponed.len() > 0
            || server.unconfirmed.any()
            || self.share.outstanding.get() >= server.settings.max_outstanding
            || self.is_watched()
        {
            return false;
        }
        self.totals.sent[0][read.op as usize].add(1);
        self.changes.update(|changes| changes + usize::from(read.op == Op::Mg));
        self.window.take(&self.share);
        self.enqueue(|batch| batch.push_read(read, to()));
        true
    }

    /// Puts a request in the server's next batch as soon as the window allows, or fails it.
    #[inline]
    pub fn send(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        self.totals.sent[usize::from(request.diverted)][request.op as usize].add(1);
        if self.window.holds_back(&self.share) {
            return self.window.wait(self, request, to);
        }
        self.send_now(request, to);
    }

    #[inline(always)]
    pub(super) fn send_now(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let admitted = self
            .admit(&request)
            .and_then(|()| if request.op.is_plain_get() { Ok(()) } else { self.begin_change(&request) });
        if let Err(failure) = admitted {
            return self.refuse(&request, failure, to);
        }
        self.window.take(&self.share);
        match &self.udp {
            // A datagram cannot tell which start of the server its CAS is from.
            Some(udp)
                if request.op == Op::Get && self.changes.get() == 0 && udp.takes(self.share.outstanding.get()) =>
            {
                self.enqueue_for_udp(udp, request, to)
            }
            _ => self.enqueue(|batch| batch.push(request, to)),
        }
    }

    #[inline(always)]
    fn enqueue(self: &Rc<Self>, push: impl FnOnce(&mut Batch) -> bool) {
        let mut batch = self.batch.borrow_mut();
        let (was_empty, batch) = (batch.is_none(), batch.get_or_insert_with(Batch::new));
        if push(batch) {
            self.counters().coalesced.add(1);
        }
        if was_empty || batch.is_pressing() {
            self.wake();
        }
        self.publish_outstanding();
    }

    pub(super) fn take_unsent(&self) -> Vec<Call> {
        self.batch.take().map_or_else(Vec::new, |batch| batch.into_calls(0))
    }

    #[inline(never)]
    fn enqueue_for_udp(self: &Rc<Self>, udp: &Rc<Udp>, request: Rc<Request>, to: ReplyTo) {
        let mut batch = udp.batch.borrow_mut();
        if batch.is_none() {
            self.window.introduce(self);
            udp.wake(self);
        }
        self.counters().coalesced.add(batch.get_or_insert_with(Batch::new).push(request, to).into());
    }

    pub(super) fn send_over_tcp(self: &Rc<Self>, Call { request, to, joined, .. }: Call) {
        [to].into_iter().chain(joined).for_each(|to| self.enqueue(|batch| batch.push(request.clone(), to)));
    }

    /// Fails the calls in the batch that `check` objects to, and any that take their place.
    pub(super) fn fail_unsent(self: &Rc<Self>, check: impl Fn(&Request) -> Result<(), &'static Failure>) {
        while self.batch.borrow_mut().as_mut().is_some_and(|batch| batch.has_any(|request| check(request).is_err())) {
            let mut failed = Vec::new();
            for call in self.take_unsent() {
                match check(&call.request) {
                    Ok(()) => self.send_over_tcp(call),
                    Err(failure) => failed.push((call, failure)),
                }
            }
            failed.into_iter().for_each(|(call, failure)| self.finish(call, failure.clone().into(), None));
            self.window.admit();
        }
    }

    pub(super) fn has_room_to_wait(&self, request: &Request) -> bool {
        request.value.is_empty() || self.bytes.get() <= MAX_BYTES
    }

    /// Counts the bytes of values that wait for this server.
    pub(super) fn weigh(&self, change: isize) {
        self.bytes.update(|bytes| bytes.saturating_add_signed(change));
    }

    #[inline]
    fn admit(&self, request: &Request) -> Result<(), &'static Failure> {
        if !request.is_sendable() {
            return Err(const { &Failure::BAD_KEY });
        }
        match self.server.health() {
            Health::Up => self.server.postponed.check(request).and_then(|()| self.check_unconfirmed(request))?,
            // New deletes go straight to it, or the replay might never catch up with them.
            Health::Replaying if request.op.class() == Class::Delete => {}
            Health::Replaying | Health::Down => return Err(const { &Failure::DOWN }),
        }
        if self.share.outstanding.get() >= self.server.settings.max_outstanding {
            return Err(const { &Failure::BUSY });
        }
        Ok(())
    }

    #[inline]
    fn begin_change(&self, request: &Request) -> Result<(), &'static Failure> {
        if request.op.writes_value() {
            self.begin_write(request)?;
        }
        // A lone `mg` counts too, which keeps this simple at the cost of a few gets over TCP.
        self.changes.update(|changes| changes + 1);
        Ok(())
    }

    #[inline(never)]
    fn begin_write(&self, request: &Request) -> Result<(), &'static Failure> {
        if !self.has_room_to_wait(request) {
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
        self.weigh(request.value.len() as isize);
        Ok(())
    }

    #[cold]
    pub(super) fn refuse(&self, request: &Request, failure: &Failure, to: ReplyTo) {
        let reply = Reply::Failed(failure.clone());
        self.count(request, &reply, 1, None);
        if self.writes.get() > 0 && reply == Reply::Failed(Failure::DOWN) && !self.is_up() {
            return self.turned_away.borrow_mut().push(to);
        }
        to.send(reply);
    }

    #[cold]
    fn start(self: &Rc<Self>) {
        self.window.introduce(self);
        net::spawn(redial::run(self.clone()));
    }

    #[inline]
    fn wake(self: &Rc<Self>) {
        match self.task.replace(Task::Busy) {
            Task::Absent => self.start(),
            Task::Waiting(task) => task.wake(),
            Task::Busy => {}
        }
    }

    /// Waits for the predecessors. Fails if that has taken the server out.
    pub(super) async fn follow_predecessors(&self) -> Result<(), Failure> {
        let predecessors = self.predecessors.take();
        while !predecessors.iter().all(|predecessor| predecessor.share.is_idle()) {
            tokio::time::sleep(PREDECESSOR_POLL).await;
        }
        self.changes.update(|changes| changes - predecessors.len());
        if predecessors.is_empty() || self.is_up() { Ok(()) } else { Err(Failure::DOWN) }
    }

    pub(super) fn close_when_idle(self: &Rc<Self>) {
        self.closing.set(true);
        self.udp.iter().for_each(|udp| udp.queued.notify_one());
        if !matches!(self.task.get(), Task::Absent) {
            self.wake();
        }
    }

    /// Ends a call. Whoever gets the reply may send on this link again at once.
    pub(super) fn finish(self: &Rc<Self>, call: Call, reply: Reply, sent_at: Option<Instant>) {
        let Call { request, to, joined, .. } = call;
        self.count(&request, &reply, 1 + joined.len(), sent_at);
        self.window.give_back(&self.share, 1 + joined.len(), reply.cause().is_none());
        self.changes.update(|changes| changes - usize::from(!request.op.is_plain_get()));
        if request.op.writes_value() {
            return self.finish_write(&request, to, reply);
        }
        joined.into_iter().for_each(|to| placeholder::screen(self, &request, reply.clone(), to));
        placeholder::screen(self, &request, reply, to);
    }

    /// Ends so many plain reads that were relayed, of which `metas` were no gets.
    #[inline]
    pub(super) fn finish_relayed(&self, outcome: Outcome, reads: usize, metas: usize) {
        self.counters().outcomes[outcome as usize].add(reads as u64);
        self.window.give_back(&self.share, reads, true);
        self.changes.update(|changes| changes - metas);
    }

    fn finish_write(&self, request: &Request, to: ReplyTo, reply: Reply) {
        self.weigh(-(request.value.len() as isize));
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
    fn count(&self, request: &Request, reply: &Reply, times: usize, sent_at: Option<Instant>) {
        if self.is_watched() {
            let latency = sent_at.map(|at| at.elapsed()).unwrap_or_default();
            (0..times).for_each(|_| self.server.settings.watchers.tell(self.name(), request, reply, latency));
        }
        let (diverted, times) = (usize::from(request.diverted), times as u64);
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

    #[inline]
    pub(super) fn publish_outstanding(&self) {
        self.counters().outstanding.set(self.share.outstanding.get() as u64);
    }
}
