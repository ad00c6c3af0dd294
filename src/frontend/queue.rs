//! One client's requests, from when they are parsed until their replies are written, in order.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use bytes::Bytes;

use super::budget::{FREE, Share};
use super::limits::{Limits, MAX_WAITING_BYTES, weight};
use super::order::{KeyOrder, Role};
use super::ready::Ready;
use super::slot::{Arrival, Progress, Slot, Way};
use crate::backend::Slots;
use crate::net::{self, Spares, Task};
use crate::protocol::client::Style;
use crate::protocol::{Op, Origin, PlainRead, Reply, Request};

/// Hits are gathered in one buffer up to this size.
const MAX_RELAYED_BYTES: usize = 128 << 10;
/// From here on, a get's values are written without waiting for the rest of its keys.
const STREAM_FROM_BYTES: usize = 256 << 10;
/// What a slot counts for, without and with a [`Request`].
const SLOT_BYTES: [usize; 2] = [64, 320];

thread_local! {
    static SPARE_BUFFERS: Spares<Buffers> = const { Spares::new() };
}

pub fn drop_spares() {
    SPARE_BUFFERS.with(Spares::clear);
}

pub struct Queue(pub RefCell<State>);

/// An idle client has none. They pass from one client to the next while they are still in the CPU's cache.
#[derive(Default)]
pub struct Buffers {
    pub slots: VecDeque<Slot>,
    /// Hits as their servers wrote them, in the order in which they came.
    pub relayed: Vec<u8>,
}

pub struct State {
    pub buffers: Buffers,
    /// The number of the first slot.
    first: u32,
    ready: Ready,
    /// Whether more is to be parsed as soon as there is room, so that even half a get should leave.
    pub impatient: bool,
    pub has_had_errors: bool,
    order: KeyOrder,
    /// The slots to send, or to hand back to the routes.
    released: VecDeque<u32>,
    running: usize,
    dropped: usize,
    pub share: Share,
    limits: Limits,
    client: u32,
    /// The client's task, while it sleeps.
    pub asleep: Option<Task>,
    task: Task,
    opened: Instant,
}

impl Queue {
    /// For the current task.
    pub fn new(client: u32, max_depth: usize, share: Share) -> Queue {
        Queue(RefCell::new(State {
            buffers: Buffers::default(),
            first: 0,
            ready: Ready::default(),
            impatient: false,
            has_had_errors: false,
            order: KeyOrder::default(),
            released: VecDeque::new(),
            running: 0,
            dropped: 0,
            share,
            limits: Limits::new(max_depth),
            client,
            asleep: None,
            task: Task::current(),
            opened: net::now(),
        }))
    }
}

impl Slots for Queue {
    fn fill(&self, slot: u32, reply: Reply) {
        self.0.borrow_mut().fill(slot, reply);
    }

    fn relay(&self, slot: u32, hit: &[&[u8]]) -> bool {
        self.0.borrow_mut().relay(slot, hit)
    }

    fn describe(&self, slot: u32, read: &PlainRead<'_>) {
        let mut state = self.0.borrow_mut();
        let (index, client) = (slot.wrapping_sub(state.first) as usize, state.client);
        if let Some(slot @ Slot { request: None, .. }) = state.buffers.slots.get_mut(index) {
            slot.request = Some(read.to_request(Origin { client, command: slot.arrival.command }));
        }
    }
}

impl State {
    /// Microseconds, which wrap.
    #[inline]
    pub fn clock(&self) -> u32 {
        let open = net::now().saturating_duration_since(self.opened);
        (open.as_secs() as u32).wrapping_mul(1_000_000).wrapping_add(open.subsec_micros())
    }

    /// Notes that more commands have been read, and gives the time. Old replies say little about theirs.
    #[inline]
    pub fn begin_burst(&mut self) -> u32 {
        if self.is_empty() {
            self.limits.expected = 0;
        }
        self.clock()
    }

    /// The new routes must not take a reply for that of their own first server.
    pub fn note_reload(&mut self) {
        for slot in &mut self.buffers.slots {
            match slot.progress {
                Progress::Returned(_) => slot.progress = Progress::Queued,
                Progress::Running if slot.way != Way::Routed => slot.way = Way::BeforeReload,
                _ => {}
            }
        }
    }

    #[inline]
    pub fn wake(&mut self) {
        if let Some(task) = self.asleep.take() {
            task.wake();
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.buffers.slots.is_empty()
    }

    /// Whether another command may be taken, if there is memory for it.
    #[inline]
    pub fn has_room(&self) -> bool {
        self.limits.allow_more_than(self.buffers.slots.len()) && self.dropped == 0 && self.released.is_empty()
    }

    /// The memory that a request would take. A large value carries its own.
    pub fn bytes_for(&self, request: &Request) -> usize {
        match request.value.len() {
            _ if request.op.is_read() => SLOT_BYTES[1] + self.limits.expected,
            small @ ..FREE => SLOT_BYTES[1] + small,
            _ => SLOT_BYTES[1],
        }
    }

    /// Whether disconnecting it would free memory that others can use.
    pub fn holds_memory(&self) -> bool {
        self.share.used + self.limits.request_bytes > FREE
    }

    /// The slot that a plain read would get, if it may be sent now.
    #[inline]
    pub fn slot_for(&mut self, read: &PlainRead<'_>) -> Option<u32> {
        (self.has_room() && !self.order.has(read.digest) && self.share.has_room(SLOT_BYTES[0] + self.limits.expected))
            .then(|| self.next_slot())
    }

    /// Adds a plain read that has been sent to its server.
    #[inline]
    pub fn push_read(&mut self, read: &PlainRead<'_>, style: Style, arrival: Arrival, way: Way) {
        let request =
            arrival.is_sampled.then(|| read.to_request(Origin { client: self.client, command: arrival.command }));
        let (bytes, role) = ((SLOT_BYTES[0] + self.limits.expected) as u32, Role::Reader);
        self.running += 1;
        self.push(Slot {
            request,
            progress: Progress::Running,
            op: read.op,
            style,
            arrival,
            digest: read.digest,
            bytes,
            role,
            way,
        });
    }

    /// A larger hit is better passed on than copied.
    #[inline]
    pub fn has_room_for_hit(&mut self, size: usize) -> bool {
        size < FREE
            && self.buffers.relayed.len() <= MAX_RELAYED_BYTES
            && self.share.has_room(SLOT_BYTES[0] + self.limits.expected + size)
    }

    /// Adds a plain read together with its hit, for which there has to be room.
    #[inline]
    pub fn push_hit(&mut self, read: &PlainRead<'_>, style: Style, arrival: Arrival, hit: &[u8]) {
        let slot = self.next_slot();
        self.push_read(read, style, arrival, Way::Errors);
        let is_taken = self.relay(slot, &[hit]);
        debug_assert!(is_taken);
    }

    /// Adds a request, and returns its slot if it may be sent now.
    pub fn push_request(&mut self, request: Rc<Request>, style: Style, arrival: Arrival, role: Role) -> Option<u32> {
        let (slot, digest, slots) = (self.next_slot(), request.key.digest(), &self.buffers.slots);
        let is_running_reader = |slot: &&Slot| {
            slot.digest == digest && slot.role == Role::Reader && matches!(slot.progress, Progress::Running)
        };
        let starts = self.order.enter(digest, slot, role, || slots.iter().filter(is_running_reader).count());
        self.running += usize::from(starts);
        self.limits.request_bytes += request.value.len();
        let (progress, bytes) =
            (if starts { Progress::Running } else { Progress::Queued }, self.bytes_for(&request) as u32);
        self.push(Slot {
            op: request.op,
            request: Some(request),
            progress,
            style,
            arrival,
            digest,
            bytes,
            role,
            way: Way::Routed,
        });
        starts.then_some(slot)
    }

    pub fn push_answer(&mut self, answer: Bytes) {
        let (progress, arrival, bytes) = (Progress::Local(Box::new(answer)), Arrival::default(), SLOT_BYTES[0] as u32);
        let (op, style, role, way) = (Op::Get, Style::Plain, Role::Follower, Way::Routed);
        self.push(Slot { request: None, progress, op, style, arrival, digest: 0, bytes, role, way });
        self.ready.advance(&self.buffers.slots);
    }

    #[inline]
    fn next_slot(&self) -> u32 {
        self.first.wrapping_add(self.buffers.slots.len() as u32)
    }

    #[inline(always)]
    fn push(&mut self, slot: Slot) {
        if self.buffers.slots.capacity() == 0 {
            self.buffers = SPARE_BUFFERS.with(Spares::take);
        }
        self.share.used += slot.bytes as usize;
        self.buffers.slots.push_back(slot);
    }

    /// The same as [`State::fill`], or false if the hit will not do as it is.
    #[inline]
    fn relay(&mut self, number: u32, hit: &[&[u8]]) -> bool {
        let Buffers { slots, relayed } = &mut self.buffers;
        let (index, start, size) =
            (number.wrapping_sub(self.first) as usize, relayed.len(), hit.iter().map(|piece| piece.len()).sum());
        let Some(slot) = slots.get_mut(index) else { return false };
        let set_aside = slot.bytes as usize - SLOT_BYTES[0];
        if slot.way == Way::Routed
            || size == 0 && slot.way != Way::Errors
            || start > MAX_RELAYED_BYTES
            || size > set_aside && !self.share.has_room(size - set_aside)
        {
            return false;
        }
        hit.iter().filter(|piece| !piece.is_empty()).for_each(|piece| relayed.extend_from_slice(piece));
        self.share.used = self.share.used + size - set_aside;
        (slot.progress, slot.bytes) = (Progress::Relayed(start as u32..relayed.len() as u32), SLOT_BYTES[0] as u32);
        self.order.leave(slot.digest, slot.role, &mut self.released);
        self.note_reply(index, size);
        true
    }

    fn fill(&mut self, number: u32, reply: Reply) {
        let index = number.wrapping_sub(self.first) as usize;
        let is_dropped = |slot: &Slot| matches!(slot.progress, Progress::Dropped(_));
        // It must not take the room that an earlier reply is waiting for.
        let is_in_turn = self.dropped == 0 || !self.buffers.slots.iter().take(index).any(is_dropped);
        let Some(slot) = self.buffers.slots.get_mut(index) else { return };
        let way = std::mem::replace(&mut slot.way, Way::Routed);
        if way != Way::Routed && (reply.is_error() || way != Way::Errors && !reply.is_success()) {
            slot.progress =
                if way == Way::BeforeReload { Progress::Queued } else { Progress::Returned(Box::new(reply)) };
            self.running -= 1;
            self.released.push_back(number);
            return self.wake();
        }
        let (size, had) = (reply.size(), slot.bytes as usize);
        let needs = if slot.op.is_read() { SLOT_BYTES[1] + weight(size) } else { had };
        let fits = (index == 0 || is_in_turn && self.limits.waiting_bytes + size <= MAX_WAITING_BYTES)
            && (needs <= had || self.share.has_room(needs - had));
        // It keeps its place in the key's order meanwhile, so no later write gets ahead of the second fetch.
        let bytes = if !fits
            && size > SLOT_BYTES[1]
            && slot.request.as_ref().is_some_and(|request| request.can_be_repeated(&reply))
        {
            (slot.progress, self.dropped) = (Progress::Dropped(size), self.dropped + 1);
            // Also if it is running now, as it is for a reply that needed no server.
            self.task.wake();
            SLOT_BYTES[1]
        } else {
            self.order.leave(slot.digest, slot.role, &mut self.released);
            self.has_had_errors |= reply.is_error();
            self.limits.waiting_bytes += size;
            slot.progress = Progress::Answered(Box::new(reply));
            needs
        };
        (self.share.used, slot.bytes) = (self.share.used + bytes - had, bytes as u32);
        self.note_reply(index, size);
        if self.writable() > 0 {
            self.wake();
        }
    }

    #[inline(always)]
    fn note_reply(&mut self, index: usize, size: usize) {
        self.running -= 1;
        self.limits.note_reply(size);
        if index == self.ready.slots {
            self.ready.advance(&self.buffers.slots);
            if self.writable() > 0 {
                return self.wake();
            }
            self.limit_delay();
        }
        if self.has_work() {
            self.wake();
        }
    }

    /// How many slots at the front should be written now.
    #[inline]
    pub fn writable(&self) -> usize {
        self.ready.writable(self.impatient || self.dropped > 0 || self.limits.waiting_bytes > STREAM_FROM_BYTES)
    }

    #[inline]
    pub fn limit_delay(&mut self) {
        self.ready.limit_delay(self.task);
    }

    /// Removes `count` slots from the front, which must be [`State::writable`].
    #[inline]
    pub fn remove(&mut self, count: usize) {
        let Buffers { slots, relayed } = &mut self.buffers;
        self.first = self.first.wrapping_add(count as u32);
        self.ready.remove(count);
        for _ in 0..count {
            let Some(slot) = slots.pop_front() else { break };
            self.share.used -= slot.bytes as usize;
            self.limits.request_bytes -= slot.request.as_ref().map_or(0, |request| request.value.len());
            if let Progress::Answered(reply) = &slot.progress {
                self.limits.waiting_bytes -= reply.size();
            }
        }
        let is_relayed = |slot: &Slot| matches!(slot.progress, Progress::Relayed(_));
        if slots.is_empty() || relayed.len() > FREE / 2 && !slots.iter().any(is_relayed) {
            self.share.used -= relayed.len();
            relayed.clear();
        }
        if slots.is_empty() && slots.capacity() > 0 {
            // Clearing it puts its start back at the front of its memory.
            slots.clear();
            SPARE_BUFFERS.with(|spares| spares.put(std::mem::take(&mut self.buffers)));
            if self.released.capacity() > 0 || self.order.has_grown() {
                (self.released, self.order) = Default::default();
            }
        }
    }

    pub fn has_running(&self) -> bool {
        self.running > 0
    }

    pub fn has_released(&self) -> bool {
        !self.released.is_empty()
    }

    /// Whether a request has to be sent, or a reply fetched again.
    #[inline]
    pub fn has_work(&self) -> bool {
        !self.released.is_empty() || self.dropped > 0 && self.running == 0
    }

    /// A request whose turn has come, with its server's reply if it has been there already.
    pub fn next_released(&mut self) -> Option<(u32, Rc<Request>, Option<Reply>)> {
        let number = self.released.pop_front()?;
        let slot = self.buffers.slots.get_mut(number.wrapping_sub(self.first) as usize)?;
        self.running += 1;
        let returned = match std::mem::replace(&mut slot.progress, Progress::Running) {
            Progress::Returned(reply) => Some(*reply),
            _ => None,
        };
        Some((number, slot.request.clone()?, returned))
    }

    /// Releases as many dropped replies as there is room for. `insist` may wait for room for the first slot's.
    #[cold]
    pub fn release_dropped(&mut self, mut insist: impl FnMut(&mut Share, usize) -> bool) {
        let mut waiting = self.limits.waiting_bytes;
        for (index, slot) in self.buffers.slots.iter_mut().enumerate().filter(|_| self.running == 0) {
            let Progress::Dropped(size) = slot.progress else { continue };
            waiting += size;
            let fits = match index {
                0 => insist(&mut self.share, weight(size)),
                _ => waiting <= MAX_WAITING_BYTES && self.share.has_room(weight(size)),
            };
            if !fits {
                return;
            }
            (slot.progress, slot.bytes) = (Progress::Queued, slot.bytes + weight(size) as u32);
            (self.share.used, self.dropped) = (self.share.used + weight(size), self.dropped - 1);
            self.released.push_back(self.first.wrapping_add(index as u32));
        }
    }
}
