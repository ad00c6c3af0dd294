//! A plain read: to the nearest replica, and to the next if that is late, fails or misses.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::delays::Delay;
use super::refill;
use super::replicas::{Replicas, link_of};
use crate::backend::{Link, ReplyTo};
use crate::metrics::Event;
use crate::net::{self, Alarm};
use crate::protocol::{Reply, Request};
use crate::route::handle::Handle;
use crate::route::parts::bucket::Bucket;
use crate::route::parts::copy::past_placeholders;

/// Reads are looked over this often while there are any, which is cheaper than a timer for each.
const TICK: Duration = Duration::from_millis(3);
/// Each read earns this share of a hedge or a measurement.
const BUDGET: f64 = 0.05;
const FIRST_HEDGES: f64 = 32.0;
const MOST_HEDGES: f64 = 1000.0;

pub struct Reading {
    replicas: Rc<Replicas>,
    pub prefers_nearest: bool,
    /// By the address of the link. One server that stalls says nothing of the rest of its zone.
    delays: RefCell<HashMap<usize, Rc<RefCell<Delay>>>>,
    budget: RefCell<Bucket>,
    /// `None` while no task looks them over.
    watched: RefCell<Option<Vec<Rc<Read>>>>,
}

struct Read {
    request: Rc<Request>,
    /// In the order in which they are asked.
    tries: SmallVec<[Try; 3]>,
    /// `None` once it has been answered.
    to: RefCell<Option<ReplyTo>>,
    /// What it gets if no replica hits.
    fallback: RefCell<Option<Reply>>,
}

struct Try {
    replica: Handle,
    link: Option<Rc<Link>>,
    delay: Rc<RefCell<Delay>>,
    state: Cell<State>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Unasked,
    Asked(Instant),
    Overdue(Instant),
    Missed,
    Ended,
}

impl Try {
    fn is_up(&self) -> bool {
        self.link.as_ref().is_none_or(|link| link.is_up())
    }

    fn may_lack_keys(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.may_lack_keys())
    }

    fn is_stalled(&self) -> bool {
        self.delay.borrow().overdue > 0
    }
}

impl Read {
    fn next(&self) -> Option<usize> {
        self.tries.iter().position(|next| next.state.get() == State::Unasked)
    }

    fn has_any(&self, test: impl Fn(State) -> bool) -> bool {
        self.tries.iter().any(|each| test(each.state.get()))
    }

    /// A miss is worth little from a replica that has just come back, and is otherwise not worth a wait.
    fn can_settle_for_a_miss(&self) -> bool {
        self.tries.iter().any(|each| each.state.get() == State::Missed && !each.may_lack_keys())
    }

    fn answer(&self, reply: Reply) {
        self.to.take().into_iter().for_each(|to| to.send(reply.clone()));
    }

    fn answer_without_a_hit(&self) {
        self.answer(self.fallback.take().unwrap_or(Reply::MISS));
    }
}

impl Reading {
    pub fn new(replicas: Rc<Replicas>, prefers_nearest: bool) -> Reading {
        let budget = RefCell::new(Bucket::new(FIRST_HEDGES, MOST_HEDGES));
        Reading { replicas, prefers_nearest, delays: RefCell::default(), budget, watched: RefCell::default() }
    }

    pub fn send(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        self.budget.borrow_mut().add(BUDGET);
        let mut tries: SmallVec<[Try; 3]> =
            self.replicas.children().map(|replica| self.try_of(replica, &request)).collect();
        let distance = |each: &Try| each.delay.borrow().usual().unwrap_or(Duration::MAX);
        tries.sort_by_key(|each| (!each.is_up(), each.is_stalled(), self.prefers_nearest.then(|| distance(each))));
        let read = Rc::new(Read { request, tries, to: RefCell::new(Some(to)), fallback: RefCell::default() });
        self.ask(&read, 0);
        if self.prefers_nearest {
            read.tries[1..].iter().for_each(|other| self.measure(other, &read.request));
        }
        if read.to.borrow().is_some() {
            self.watch(read);
        }
    }

    fn try_of(&self, replica: &Handle, request: &Rc<Request>) -> Try {
        let link = link_of(replica, request);
        let place = link.as_ref().map_or(0, |link| Rc::as_ptr(link).addr());
        let delay = self.delays.borrow_mut().entry(place).or_default().clone();
        Try { replica: replica.clone(), link, delay, state: Cell::new(State::Unasked) }
    }

    /// Asks a replica that is not being read, only to time it. It leaves half of the first hedges alone.
    fn measure(&self, other: &Try, request: &Rc<Request>) {
        let (now, mut budget) = (net::now(), self.budget.borrow_mut());
        if !(other.delay.borrow().wants_a_sample(now) && other.is_up() && budget.take_above(FIRST_HEDGES / 2.0)) {
            return;
        }
        drop(budget);
        other.delay.borrow_mut().note_asked(now);
        let (delay, asked) = (other.delay.clone(), Instant::now());
        let time = move |reply: Reply| (!reply.is_error()).then(|| delay.borrow_mut().note_answer(asked.elapsed()));
        other.replica.send(request.clone(), ReplyTo::then(move |reply| _ = time(reply)));
    }

    fn ask(self: &Rc<Self>, read: &Rc<Read>, index: usize) {
        let (each, route, same_read) = (&read.tries[index], self.clone(), read.clone());
        each.state.set(State::Asked(Instant::now()));
        each.delay.borrow_mut().note_asked(net::now());
        each.replica.send(read.request.clone(), ReplyTo::then(move |reply| route.hear(&same_read, index, reply)));
    }

    fn hear(self: &Rc<Self>, read: &Rc<Read>, index: usize, reply: Reply) {
        let (each, reply) = (&read.tries[index], past_placeholders(&read.request, reply));
        let is_miss = !reply.is_success() && !reply.is_error();
        if let was @ (State::Asked(at) | State::Overdue(at)) =
            each.state.replace(if is_miss { State::Missed } else { State::Ended })
        {
            let mut delay = each.delay.borrow_mut();
            delay.overdue -= usize::from(matches!(was, State::Overdue(_)));
            if !reply.is_error() {
                delay.note_answer(at.elapsed());
            }
        }
        if read.to.borrow().is_none() {
            return;
        }
        if reply.is_success() {
            let lacks_it = |other: &&Try| match other.state.get() {
                State::Missed => true,
                State::Ended => false,
                _ => other.is_up() && other.may_lack_keys(),
            };
            for other in read.tries.iter().filter(lacks_it) {
                refill::in_the_background(&self.replicas, &other.replica, &each.replica, &read.request);
            }
        }
        if reply.is_success() || is_miss && !self.replicas.refill || matches!(reply, Reply::Refused(_)) {
            return read.answer(reply);
        }
        if is_miss || read.fallback.borrow().is_none() {
            read.fallback.replace(Some(reply));
        }
        self.go_on(read);
    }

    /// Asks the next replica, unless one that is not late has yet to answer.
    fn go_on(self: &Rc<Self>, read: &Rc<Read>) {
        let can_settle = read.can_settle_for_a_miss();
        match read.next() {
            _ if read.has_any(|state| matches!(state, State::Asked(_))) => {}
            Some(next) if !(can_settle && read.tries[next].is_stalled()) => self.ask(read, next),
            _ if can_settle || !read.has_any(|state| matches!(state, State::Overdue(_))) => read.answer_without_a_hit(),
            _ => {}
        }
    }

    fn watch(self: &Rc<Self>, read: Rc<Read>) {
        let mut watched = self.watched.borrow_mut();
        if watched.is_none() {
            net::spawn(self.clone().look_over());
        }
        watched.get_or_insert_default().push(read);
    }

    async fn look_over(self: Rc<Self>) {
        let mut alarm = Alarm::default();
        loop {
            let next = net::now() + TICK;
            poll_fn(|_| if alarm.has_passed(next) { Poll::Ready(()) } else { Poll::Pending }).await;
            let mut reads = self.watched.replace(Some(Vec::new())).unwrap_or_default();
            if reads.is_empty() {
                self.watched.replace(None);
                return;
            }
            reads.iter().for_each(|read| self.hedge_if_late(read));
            reads.retain(|read| read.to.borrow().is_some());
            self.watched.borrow_mut().get_or_insert_default().append(&mut reads);
        }
    }

    fn hedge_if_late(self: &Rc<Self>, read: &Rc<Read>) {
        for each in read.tries.iter().filter(|_| read.to.borrow().is_some()) {
            if let State::Asked(at) = each.state.get()
                && net::now().saturating_duration_since(at) > each.delay.borrow().late_after()
            {
                each.state.set(State::Overdue(at));
                each.delay.borrow_mut().overdue += 1;
            }
        }
        if read.to.borrow().is_none() || read.has_any(|state| matches!(state, State::Asked(_))) {
            return;
        }
        if read.has_any(|state| state == State::Missed) {
            return self.go_on(read);
        }
        if let Some(next) = read.next().filter(|&next| read.tries[next].is_up())
            && self.budget.borrow_mut().take()
        {
            self.replicas.context.counters.count(Event::Hedge);
            self.ask(read, next);
        }
    }
}
