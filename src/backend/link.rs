//! One worker's way to one server: what may be sent, and how each request ends.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::batch::{Batch, Call};
use super::outbox::Outbox;
use super::placeholder;
use super::reply_to::ReplyTo;
use super::restart::Tokens;
use super::server::Server;
use super::tally::Tally;
use super::udp::Udp;
use super::unconfirmed::LinkId;
use super::window::{Part, Sender, Window};
use super::writes::Writes;
use crate::config;
use crate::metrics::{Health, Outcome, ServerCounters};
use crate::protocol::server::{Dialect, Profile};
use crate::protocol::{Class, Failure, Op, PlainRead, Reply, Request};

/// Only a reload leaves predecessors, so they are polled for, and the end of a request has nobody to notify.
const PREDECESSOR_POLL: Duration = Duration::from_millis(1);

pub struct Link {
    pub(super) server: Arc<Server>,
    pub(super) spec: config::Server,
    pub(super) common: Rc<Common>,
    pub(super) tally: Tally,
    pub(super) outbox: Outbox,
    pub(super) part: Part,
    pub(super) udp: Option<Rc<Udp>>,
    writes: Writes,
    /// What its latest connection met.
    met: RefCell<Option<(Arc<Profile>, Tokens)>>,
    /// Links to the same server, with earlier settings, whose requests have to finish first.
    predecessors: Cell<Vec<Rc<Link>>>,
}

/// What a worker's links have in common.
pub struct Common {
    pub window: Rc<Window<Link>>,
    /// Each starts the task that empties an outbox.
    pub start_tcp: fn(Rc<Link>),
    pub start_udp: fn(Rc<Link>, Rc<Udp>),
}

impl Link {
    pub(super) fn new(
        server: Arc<Server>,
        spec: config::Server,
        common: Rc<Common>,
        tally: Tally,
        predecessors: Vec<Rc<Link>>,
    ) -> Rc<Link> {
        let udp = spec.udp_gets.then(|| Rc::new(Udp::behind(predecessors.len())));
        let ((outbox, part, writes, met), predecessors) = (Default::default(), Cell::new(predecessors));
        Rc::new(Link { server, spec, common, tally, outbox, part, udp, writes, met, predecessors })
    }

    /// Puts a plain read in the server's next batch, if nothing about the server calls for [`Link::send`].
    #[inline]
    pub fn read(self: &Rc<Self>, read: &PlainRead<'_>, to: impl FnOnce() -> ReplyTo) -> bool {
        let server = &*self.server;
        if self.window().is_full_for(&self.part)
            || self.udp.is_some()
            || !self.is_up()
            || server.postponed.len() > 0
            || server.unconfirmed.any()
            || server.fleet.any()
            || self.part.outstanding.get() >= server.settings.max_outstanding
            || server.settings.watchers.any()
        {
            return false;
        }
        self.tally.totals.sent[0][read.op as usize].add(1);
        self.window().take(&self.part);
        self.enqueue(|batch| batch.push_read(read, to()));
        true
    }

    /// Puts a request in the server's next batch as soon as the window allows, or fails it.
    #[inline]
    pub fn send(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        self.tally.totals.sent[usize::from(request.diverted)][request.op as usize].add(1);
        if self.window().is_full_for(&self.part) {
            self.wait_for_window(request, to)
        } else {
            self.send_now(request, to)
        }
    }

    #[cold]
    fn wait_for_window(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        // Any other failure would leave a delete owed, which no replay could deliver.
        if !request.is_sendable() {
            self.refuse(&request, &Failure::BAD_KEY, to);
        } else if self.window().has_room_to_wait() && self.writes.add_value(&request) {
            self.window().wait(self, request, to);
        } else {
            self.refuse(&request, &Failure::BUSY, to);
        }
    }

    #[inline(always)]
    fn send_now(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if let Err(failure) = self.admit(&request) {
            return self.refuse(&request, failure, to);
        }
        self.window().take(&self.part);
        match &self.udp {
            // A datagram cannot tell which start of the server its CAS is from.
            Some(udp) if request.op == Op::Get && udp.takes(self.part.outstanding.get()) => {
                self.enqueue_for_udp(udp, request, to)
            }
            udp => {
                udp.iter().filter(|_| !request.op.is_plain_get()).for_each(|udp| udp.note_changes(1));
                self.enqueue(|batch| batch.push(request, to));
            }
        }
    }

    #[inline]
    fn admit(&self, request: &Request) -> Result<(), &'static Failure> {
        if !request.is_sendable() {
            return Err(const { &Failure::BAD_KEY });
        }
        match self.server.health() {
            Health::Up => self.check_key(request)?,
            // New deletes go straight to it, or the replay might never catch up with them.
            Health::Replaying if request.op.class() == Class::Delete => {}
            Health::Replaying | Health::Down => return Err(const { &Failure::DOWN }),
        }
        if self.part.outstanding.get() >= self.server.settings.max_outstanding {
            return Err(const { &Failure::BUSY });
        }
        if request.op.writes_value() { self.writes.begin(&self.server, request) } else { Ok(()) }
    }

    /// Fails if the request's key is excluded, though its server is up.
    #[inline]
    pub(super) fn check_key(&self, request: &Request) -> Result<(), &'static Failure> {
        let server = &*self.server;
        server.postponed.check(request)?;
        server.unconfirmed.check(request, self.id())?;
        server.fleet.check(request)
    }

    #[inline(always)]
    fn enqueue(self: &Rc<Self>, push: impl FnOnce(&mut Batch) -> bool) {
        let mut batch = self.outbox.batch.borrow_mut();
        let (was_empty, batch) = (batch.is_none(), batch.get_or_insert_with(Batch::new));
        if push(batch) {
            self.counters().coalesced.add(1);
        }
        if was_empty || batch.is_pressing() {
            self.outbox.wake(|| self.start());
        }
        self.publish_outstanding();
    }

    #[cold]
    fn start(self: &Rc<Self>) {
        self.window().introduce(self);
        (self.common.start_tcp)(self.clone());
    }

    #[inline(never)]
    fn enqueue_for_udp(self: &Rc<Self>, udp: &Rc<Udp>, request: Rc<Request>, to: ReplyTo) {
        let joined = udp.outbox.batch.borrow_mut().get_or_insert_with(Batch::new).push(request, to);
        self.counters().coalesced.add(joined.into());
        udp.outbox.wake(|| {
            self.window().introduce(self);
            (self.common.start_udp)(self.clone(), udp.clone());
        });
    }

    pub(super) fn send_over_tcp(self: &Rc<Self>, Call { request, to, joined, .. }: Call) {
        [to].into_iter().chain(joined).for_each(|to| self.enqueue(|batch| batch.push(request.clone(), to)));
    }

    /// Ends so many plain reads that were relayed.
    #[inline]
    pub(super) fn finish_relayed(&self, outcome: Outcome, reads: usize) {
        self.counters().outcomes[outcome as usize].add(reads as u64);
        self.window().give_back(&self.part, reads, true);
    }

    /// Ends a call. Whoever gets the reply may send on this link again at once.
    pub(super) fn finish(self: &Rc<Self>, call: Call, reply: Reply, sent_at: Option<Instant>) {
        let Call { request, to, joined, .. } = call;
        self.tally.count(&self.server, &request, &reply, 1 + joined.len(), sent_at);
        self.window().give_back(&self.part, 1 + joined.len(), reply.cause().is_none());
        self.udp.iter().filter(|_| !request.op.is_plain_get()).for_each(|udp| udp.note_changes(-1));
        if request.op.writes_value() {
            return self.writes.finish(&request, reply, to);
        }
        let answer = |reply, to: ReplyTo| match placeholder::may_be_one(&reply) {
            true => self.look_again(&request, reply, to),
            false => to.send(reply),
        };
        joined.into_iter().for_each(|to| answer(reply.clone(), to));
        answer(reply, to);
    }

    #[cold]
    fn look_again(self: &Rc<Self>, request: &Request, hit: Reply, to: ReplyTo) {
        let Some(look) = placeholder::second_look(request).filter(|_| !self.lacks_meta()) else { return to.send(hit) };
        let server = self.server.clone();
        self.send(Rc::new(look), to.map(move |look| placeholder::judge(&server, hit, look)));
    }

    #[cold]
    fn refuse(&self, request: &Request, failure: &Failure, to: ReplyTo) {
        let reply = Reply::Failed(failure.clone());
        self.tally.count(&self.server, request, &reply, 1, None);
        if *failure == Failure::DOWN && !self.is_up() { self.writes.turn_away(to) } else { to.send(reply) }
    }

    /// Fails the calls in the batch that `check` objects to, and any that take their place.
    pub(super) fn fail_unsent(self: &Rc<Self>, check: impl Fn(&Request) -> Result<(), &'static Failure>) {
        let has_any = |batch: &mut Box<Batch>| batch.has_any(|request| check(request).is_err());
        while self.outbox.batch.borrow_mut().as_mut().is_some_and(has_any) {
            let mut failed = Vec::new();
            for call in self.outbox.take_calls() {
                match check(&call.request) {
                    Ok(()) => self.send_over_tcp(call),
                    Err(failure) => failed.push((call, failure)),
                }
            }
            failed.into_iter().for_each(|(call, failure)| self.finish(call, failure.clone().into(), None));
            self.window().admit();
        }
    }

    /// Waits for the predecessors. Fails if that has taken the server out.
    pub(super) async fn follow_predecessors(&self) -> Result<(), Failure> {
        let predecessors = self.predecessors.take();
        while !predecessors.iter().all(|predecessor| predecessor.part.is_idle()) {
            tokio::time::sleep(PREDECESSOR_POLL).await;
        }
        self.udp.iter().for_each(|udp| udp.note_changes(-(predecessors.len() as isize)));
        if predecessors.is_empty() || self.is_up() { Ok(()) } else { Err(Failure::DOWN) }
    }

    pub(super) fn close_when_idle(&self) {
        self.outbox.close_when_idle();
        self.udp.iter().for_each(|udp| udp.outbox.close_when_idle());
    }

    pub(super) fn id(&self) -> LinkId {
        LinkId(std::ptr::from_ref(self).addr())
    }

    #[inline]
    pub(super) fn window(&self) -> &Rc<Window<Link>> {
        &self.common.window
    }

    #[inline]
    pub(super) fn counters(&self) -> &ServerCounters {
        self.tally.counters(&self.server)
    }

    #[inline]
    pub(super) fn publish_outstanding(&self) {
        self.counters().outstanding.set(self.part.outstanding.get() as u64);
    }
}

/// What the routes ask about the server, and tell it.
impl Link {
    pub fn name(&self) -> &str {
        &self.server.name
    }

    /// Whether it only stands for a `dns:` or `discover:` entry that has no members yet.
    pub fn is_unresolved(&self) -> bool {
        matches!(self.spec.address, config::Address::Unresolved(_))
    }

    pub fn is_up(&self) -> bool {
        self.server.health() == Health::Up
    }

    pub fn timeout(&self) -> Duration {
        self.spec.timeout
    }

    /// Whether it has restarted or come back in the last minutes, or has closed the connection and so may have.
    pub fn may_lack_keys(&self) -> bool {
        let now = crate::net::now();
        let has_restarted =
            |(_, tokens): &(_, Tokens)| self.counters().connections.get() == 0 || tokens.are_tagged(now);
        self.met.borrow().as_ref().is_some_and(has_restarted) || self.server.has_just_returned(now)
    }

    /// A copy to or from it is only safe with the meta commands and CAS.
    pub fn can_copy(&self) -> bool {
        self.is_known_to(|server| server.lacks_cas || server.dialect == Dialect::Text) != Some(true)
    }

    pub fn is_unreachable(&self) -> bool {
        self.server.is_unreachable()
    }

    /// Whether another sidecar may owe it a delete that this one has yet to hear of.
    pub fn may_be_owed(&self) -> bool {
        self.server.fleet.has_list()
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
}

impl Sender for Link {
    fn part(&self) -> &Part {
        &self.part
    }

    fn needs_room(&self) -> bool {
        self.is_up()
    }

    fn longest_wait(&self) -> Duration {
        self.spec.timeout
    }

    fn end_wait(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo, failure: Option<&Failure>) {
        self.writes.remove_value(&request);
        match failure {
            None => self.send_now(request, to),
            Some(failure) => self.refuse(&request, failure, to),
        }
    }
}
