//! One client's requests, from when they are parsed until their replies are written, in order.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::task::Waker;
use std::time::Instant;

use bytes::Bytes;

use super::allowance::Allowance;
use super::lanes::{Lanes, Role};
use crate::backend::Slots;
use crate::protocol::client::Style;
use crate::protocol::{Reply, Request};

/// The replies that may wait for one client. Beyond it, those to plain gets are thrown away and
/// fetched again when the client has caught up.
const MAX_WAITING_BYTES: usize = 8 << 20;
/// Hits are gathered in one buffer up to this size.
const MAX_RELAYED_BYTES: usize = 128 << 10;
/// From here on, a get's values are written without waiting for the rest of its keys.
const STREAM_FROM_BYTES: usize = 256 << 10;

pub struct Queue {
    pub state: RefCell<State>,
    waker: Cell<Option<Waker>>,
}

pub enum Slot {
    Routed(Routed),
    Answer(Bytes),
}

pub struct Routed {
    pub request: Rc<Request>,
    pub style: Style,
    pub since: Instant,
    pub progress: Progress,
    /// Whether it is the first that a read of the socket brought.
    pub opens_burst: bool,
    pub role: Role,
}

pub enum Progress {
    /// Behind another command on its key.
    Held,
    Running,
    /// Boxed, so that a slot fits in a cache line.
    Answered(Box<Reply>),
    /// Answered with these bytes of `relayed`.
    Relayed(Range<u32>),
    /// Answered with this many bytes, for which there was no room.
    Dropped(usize),
}

pub struct State {
    pub slots: VecDeque<Slot>,
    /// The number of the first slot.
    first: u32,
    /// Hits as their servers wrote them, in the order in which they came.
    pub relayed: Vec<u8>,
    /// How many slots at the front have their replies, how many of those make whole commands, and
    /// how many whole bursts.
    answered: usize,
    whole: usize,
    bursts: usize,
    linger: Lingering,
    /// Whether more is to be parsed as soon as there is room, so that even half a get should leave.
    pub impatient: bool,
    pub has_had_errors: bool,
    allowance: Allowance,
    lanes: Lanes,
    released: VecDeque<u32>,
    reads: usize,
    running: usize,
    dropped: usize,
    waiting_bytes: usize,
    /// How many slots at the back are plain gets or answers.
    repeatable: usize,
    /// The room that slots and relayed hits last took, to allocate for the next in one go.
    last_capacity: (usize, usize),
}

/// Whether whole commands are being held for the rest of their burst.
#[derive(Clone, Copy, PartialEq)]
enum Lingering {
    No,
    Watched,
    TooLong,
}

impl Queue {
    pub fn new(max_outstanding: usize) -> Queue {
        let state = State {
            slots: VecDeque::new(),
            first: 0,
            answered: 0,
            whole: 0,
            bursts: 0,
            linger: Lingering::No,
            relayed: Vec::new(),
            impatient: false,
            has_had_errors: false,
            allowance: Allowance::new(max_outstanding),
            lanes: Lanes::default(),
            released: VecDeque::new(),
            reads: 0,
            running: 0,
            dropped: 0,
            waiting_bytes: 0,
            repeatable: 0,
            last_capacity: (0, 0),
        };
        Queue { state: RefCell::new(state), waker: Cell::new(None) }
    }

    pub fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }

    /// Has what is answered written, unless the slot `front` has left meanwhile.
    pub fn hurry(&self, front: u32) {
        let mut state = self.state.borrow_mut();
        if state.first == front && state.linger == Lingering::Watched {
            state.linger = Lingering::TooLong;
            self.wake();
        }
    }

    /// Takes back the waker while the client's task runs, so that it does not wake itself.
    pub fn take_waker(&self) -> Option<Waker> {
        self.waker.take()
    }

    pub fn set_waker(&self, waker: Waker) {
        self.waker.set(Some(waker));
    }
}

impl Slots for Queue {
    fn fill(&self, slot: u32, reply: Reply) {
        if self.state.borrow_mut().fill(slot, reply) {
            self.wake();
        }
    }

    fn relay(&self, slot: u32, request: &Rc<Request>, hit: &[&[u8]]) -> bool {
        let Some(needs_client) = self.state.borrow_mut().relay(slot, request, hit) else { return false };
        if needs_client {
            self.wake();
        }
        true
    }
}

impl State {
    #[inline]
    pub fn has_room(&self, repeatable: bool) -> bool {
        self.dropped == 0
            && self.released.is_empty()
            && self.allowance.has_room(self.slots.len(), self.reads, repeatable)
    }

    /// Adds a request, and returns its slot if it may be sent now.
    #[inline(always)]
    pub fn push(&mut self, mut routed: Routed) -> Option<u32> {
        let (slot, request) = (self.first.wrapping_add(self.slots.len() as u32), &routed.request);
        let starts = self.enter_lane(request.key.digest(), slot, routed.role);
        if request.op.is_plain_get() {
            (self.reads, self.repeatable) = (self.reads + 1, self.repeatable + 1);
        } else {
            (self.reads, self.repeatable) = (self.reads + usize::from(request.op.is_read()), 0);
            self.allowance.request_bytes += request.value.len();
        }
        if starts {
            self.running += 1;
        } else {
            routed.progress = Progress::Held;
        }
        if self.slots.capacity() == 0 {
            self.slots = VecDeque::with_capacity(self.last_capacity.0.max(1));
        }
        self.slots.push_back(Slot::Routed(routed));
        starts.then_some(slot)
    }

    pub fn push_answer(&mut self, answer: Bytes) {
        self.repeatable += 1;
        self.slots.push_back(Slot::Answer(answer));
        self.advance();
    }

    #[inline]
    fn enter_lane(&mut self, key: u64, slot: u32, role: Role) -> bool {
        if role == Role::Reader && self.lanes.is_empty() {
            return true;
        }
        self.contend(key, slot, role)
    }

    #[inline(never)]
    fn contend(&mut self, key: u64, slot: u32, role: Role) -> bool {
        let is_running_reader = |slot: &&Slot| {
            matches!(slot, Slot::Routed(Routed { request, role: Role::Reader, progress: Progress::Running, .. })
                if request.key.digest() == key)
        };
        let readers = || if self.reads == 0 { 0 } else { self.slots.iter().filter(is_running_reader).count() };
        self.lanes.enter(key, slot, role, readers)
    }

    /// Returns whether the client has something to do.
    fn fill(&mut self, slot: u32, reply: Reply) -> bool {
        let (index, len) = (slot.wrapping_sub(self.first) as usize, self.slots.len());
        let Some(Slot::Routed(routed)) = self.slots.get_mut(index) else { return false };
        self.lanes.leave(routed.request.key.digest(), routed.role, &mut self.released);
        let size = reply.size();
        if size > 0 && self.waiting_bytes + size > MAX_WAITING_BYTES && index > 0 && len - index <= self.repeatable {
            routed.progress = Progress::Dropped(size);
            self.dropped += 1;
        } else {
            self.has_had_errors |= reply.is_error();
            self.waiting_bytes += size;
            routed.progress = Progress::Answered(Box::new(reply));
        }
        self.note_reply(index, size) || self.writable() > 0
    }

    /// The same as [`State::fill`], or `None` if the hit will not do as it is.
    #[inline]
    fn relay(&mut self, slot: u32, request: &Rc<Request>, hit: &[&[u8]]) -> Option<bool> {
        let (index, start) = (slot.wrapping_sub(self.first) as usize, self.relayed.len());
        let Some(Slot::Routed(routed)) = self.slots.get_mut(index) else { return None };
        let joined =
            || request.op.is_plain_get() && routed.request.op == request.op && routed.request.key == request.key;
        if !(Rc::ptr_eq(&routed.request, request) || joined())
            || !routed.style.relays_hits()
            || start > MAX_RELAYED_BYTES
        {
            return None;
        }
        if self.relayed.capacity() == 0 {
            self.relayed = Vec::with_capacity(self.last_capacity.1);
        }
        hit.iter().filter(|piece| !piece.is_empty()).for_each(|piece| self.relayed.extend_from_slice(piece));
        routed.progress = Progress::Relayed(start as u32..self.relayed.len() as u32);
        if !self.lanes.is_empty() {
            self.lanes.leave(request.key.digest(), routed.role, &mut self.released);
        }
        Some(self.note_reply(index, self.relayed.len() - start))
    }

    #[inline(always)]
    fn note_reply(&mut self, index: usize, size: usize) -> bool {
        self.running -= 1;
        self.allowance.note_reply(size);
        if index == self.answered { self.note_reply_in_turn() } else { self.has_work() }
    }

    #[inline(never)]
    fn note_reply_in_turn(&mut self) -> bool {
        self.advance();
        self.writable() > 0 || self.has_work() || self.whole > 0 && self.linger == Lingering::No
    }

    fn advance(&mut self) {
        for slot in self.slots.range(self.answered..) {
            let ends_command = match slot {
                Slot::Answer(_) => true,
                Slot::Routed(routed) => {
                    if routed.opens_burst {
                        self.bursts = self.whole;
                    }
                    if !matches!(routed.progress, Progress::Answered(_) | Progress::Relayed(_)) {
                        return;
                    }
                    routed.style != Style::MoreKeys
                }
            };
            self.answered += 1;
            if ends_command {
                self.whole = self.answered;
            }
        }
        self.bursts = self.whole;
    }

    /// How many slots at the front should be written now.
    #[inline]
    pub fn writable(&self) -> usize {
        if self.impatient || self.dropped > 0 || self.waiting_bytes > STREAM_FROM_BYTES {
            self.answered
        } else if self.linger == Lingering::TooLong {
            self.whole
        } else {
            self.bursts
        }
    }

    /// If whole commands are being held and nobody is timing that, returns the slot at the front.
    #[inline]
    pub fn start_lingering(&mut self) -> Option<u32> {
        (self.whole > self.writable() && self.linger == Lingering::No).then(|| {
            self.linger = Lingering::Watched;
            self.first
        })
    }

    /// Removes `count` slots from the front, which must be [`State::writable`].
    #[inline]
    pub fn remove(&mut self, count: usize) {
        if count == 0 {
            return;
        }
        self.first = self.first.wrapping_add(count as u32);
        self.answered -= count;
        (self.whole, self.bursts) = (self.whole.saturating_sub(count), self.bursts.saturating_sub(count));
        self.linger = Lingering::No;
        if count == self.slots.len() {
            return self.clear();
        }
        for slot in self.slots.drain(..count) {
            let Slot::Routed(Routed { request, progress, .. }) = &slot else { continue };
            self.reads -= usize::from(request.op.is_read());
            self.allowance.request_bytes -= request.value.len();
            if let Progress::Answered(reply) = progress {
                self.waiting_bytes -= reply.size();
            }
        }
        let is_relayed = |slot: &Slot| matches!(slot, Slot::Routed(Routed { progress: Progress::Relayed(_), .. }));
        if self.relayed.len() > MAX_RELAYED_BYTES && !self.slots.iter().any(is_relayed) {
            self.relayed.clear();
        }
    }

    /// An idle client holds no memory here.
    fn clear(&mut self) {
        self.last_capacity = (self.slots.len().next_power_of_two(), self.relayed.len().next_power_of_two());
        (self.slots, self.relayed) = Default::default();
        (self.reads, self.waiting_bytes, self.allowance.request_bytes) = (0, 0, 0);
        if self.released.capacity() > 0 || self.lanes.has_grown() {
            (self.released, self.lanes) = Default::default();
        }
    }

    pub fn has_running(&self) -> bool {
        self.running > 0
    }

    pub fn has_released(&self) -> bool {
        !self.released.is_empty()
    }

    /// Whether [`State::next_to_send`] may have something.
    #[inline]
    pub fn has_work(&self) -> bool {
        !self.released.is_empty() || self.dropped > 0 && self.running == 0
    }

    /// A request whose turn has come, or whose reply has to be fetched again.
    pub fn next_to_send(&mut self) -> Option<(u32, Rc<Request>)> {
        if self.released.is_empty() && self.running == 0 {
            self.release_dropped();
        }
        let slot = self.released.pop_front()?;
        let Some(Slot::Routed(routed)) = self.slots.get_mut(slot.wrapping_sub(self.first) as usize) else {
            return None;
        };
        routed.progress = Progress::Running;
        self.running += 1;
        Some((slot, routed.request.clone()))
    }

    /// Releases as many as there is room for now. Nothing is running, so no key has a lane to enter.
    fn release_dropped(&mut self) {
        let mut bytes = self.waiting_bytes;
        for (index, slot) in self.slots.iter_mut().enumerate() {
            let Slot::Routed(routed) = slot else { continue };
            let Progress::Dropped(size) = routed.progress else { continue };
            bytes += size;
            if bytes > MAX_WAITING_BYTES && index > 0 {
                return;
            }
            routed.progress = Progress::Held;
            self.dropped -= 1;
            self.released.push_back(self.first.wrapping_add(index as u32));
        }
    }
}
