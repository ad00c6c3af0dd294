//! One client's requests, from when they are parsed until their replies are written, in order.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::task::Waker;
use std::time::Instant;

use bytes::Bytes;

use super::lanes::{Lanes, Role};
use super::window::Window;
use crate::backend::Slots;
use crate::protocol::client::Style;
use crate::protocol::{Reply, Request};

/// The replies that may wait for one client. Beyond it, those to plain gets are thrown away and
/// fetched again when the client has caught up.
const MAX_WAITING_BYTES: usize = 8 << 20;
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
    role: Role,
}

pub enum Progress {
    /// Behind another command on its key.
    Held,
    Running,
    Answered(Reply),
    /// Answered with this many bytes, for which there was no room.
    Dropped(usize),
}

pub struct State {
    pub slots: VecDeque<Slot>,
    /// The number of the first slot.
    first: u32,
    /// How many slots at the front have their replies, and how many of those make whole commands.
    answered: usize,
    whole: usize,
    /// Whether more is to be parsed as soon as there is room, so that even half a get should leave.
    pub impatient: bool,
    pub has_had_errors: bool,
    window: Window,
    lanes: Lanes,
    released: VecDeque<u32>,
    reads: usize,
    running: usize,
    dropped: usize,
    waiting_bytes: usize,
    /// How many slots at the back are plain gets or answers.
    repeatable: usize,
    /// The most slots in the last burst, to allocate for the next in one go.
    burst: usize,
}

impl Queue {
    pub fn new(max_outstanding: usize) -> Queue {
        let state = State {
            slots: VecDeque::new(),
            first: 0,
            answered: 0,
            whole: 0,
            impatient: false,
            has_had_errors: false,
            window: Window::new(max_outstanding),
            lanes: Lanes::default(),
            released: VecDeque::new(),
            reads: 0,
            running: 0,
            dropped: 0,
            waiting_bytes: 0,
            repeatable: 0,
            burst: 0,
        };
        Queue { state: RefCell::new(state), waker: Cell::new(None) }
    }

    pub fn wake(&self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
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
        let mut state = self.state.borrow_mut();
        state.fill(slot, reply);
        if state.writable() > 0 || state.has_work() {
            self.wake();
        }
    }
}

impl State {
    #[inline]
    pub fn has_room(&self, repeatable: bool) -> bool {
        self.dropped == 0 && self.released.is_empty() && self.window.has_room(self.slots.len(), self.reads, repeatable)
    }

    /// Adds a request, and returns its slot if it may be sent now.
    #[inline]
    pub fn push(&mut self, request: Rc<Request>, style: Style, role: Role, since: Instant) -> Option<u32> {
        let slot = self.first.wrapping_add(self.slots.len() as u32);
        let starts = self.enter_lane(request.key.digest(), slot, role);
        self.reads += usize::from(request.op.is_read());
        self.window.request_bytes += request.value.len();
        self.repeatable = if request.op.is_plain_get() { self.repeatable + 1 } else { 0 };
        self.running += usize::from(starts);
        let progress = if starts { Progress::Running } else { Progress::Held };
        self.push_slot(Slot::Routed(Routed { request, style, since, progress, role }));
        starts.then_some(slot)
    }

    pub fn push_answer(&mut self, answer: Bytes) {
        self.repeatable += 1;
        self.push_slot(Slot::Answer(answer));
        self.advance();
    }

    #[inline]
    fn push_slot(&mut self, slot: Slot) {
        if self.slots.capacity() == 0 {
            self.slots = VecDeque::with_capacity(std::mem::take(&mut self.burst).max(1));
        }
        self.slots.push_back(slot);
        self.burst = self.burst.max(self.slots.len());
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

    #[inline]
    fn fill(&mut self, slot: u32, reply: Reply) {
        let (index, len) = (slot.wrapping_sub(self.first) as usize, self.slots.len());
        let Some(Slot::Routed(routed)) = self.slots.get_mut(index) else { return };
        self.running -= 1;
        if !self.lanes.is_empty() {
            self.lanes.leave(routed.request.key.digest(), routed.role, &mut self.released);
        }
        let size = reply.size();
        self.window.note_reply(size);
        if size > 0 && self.waiting_bytes + size > MAX_WAITING_BYTES && index > 0 && len - index <= self.repeatable {
            routed.progress = Progress::Dropped(size);
            self.dropped += 1;
            return;
        }
        self.has_had_errors |= reply.is_error();
        routed.progress = Progress::Answered(reply);
        self.waiting_bytes += size;
        if index == self.answered {
            self.advance();
        }
    }

    #[inline]
    fn advance(&mut self) {
        while let Some(slot) = self.slots.get(self.answered) {
            let ends_command = match slot {
                Slot::Routed(Routed { progress: Progress::Answered(_), style, .. }) => *style != Style::MoreKeys,
                Slot::Routed(_) => return,
                Slot::Answer(_) => true,
            };
            self.answered += 1;
            if ends_command {
                self.whole = self.answered;
            }
        }
    }

    /// How many slots at the front should be written now.
    #[inline]
    pub fn writable(&self) -> usize {
        let streaming = self.impatient || self.dropped > 0 || self.waiting_bytes > STREAM_FROM_BYTES;
        if streaming { self.answered } else { self.whole }
    }

    /// Removes slots from the front, which must be [`State::writable`].
    #[inline]
    pub fn remove(&mut self, count: usize) {
        self.first = self.first.wrapping_add(count as u32);
        self.answered -= count;
        self.whole = self.whole.saturating_sub(count);
        for slot in self.slots.range(..count) {
            if let Slot::Routed(Routed { request, progress: Progress::Answered(reply), .. }) = slot {
                self.reads -= usize::from(request.op.is_read());
                self.window.request_bytes -= request.value.len();
                self.waiting_bytes -= reply.size();
            }
        }
        if count == self.slots.len() { self.slots.clear() } else { drop(self.slots.drain(..count)) }
    }

    /// Gives back the memory of a burst that is over.
    #[inline]
    pub fn shrink(&mut self) {
        if self.slots.is_empty() && self.slots.capacity() > 1 {
            (self.slots, self.released, self.lanes) = Default::default();
        }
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
