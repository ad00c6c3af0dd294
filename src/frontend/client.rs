//! One client's connection: parse, route, and write the replies in order.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Buf;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::budget::{FREE, Share};
use super::handover::{Handover, Unfinished};
use super::order::Role;
use super::queue::{Queue, State};
use super::respond::Responder;
use super::service::{Phase, Service, Shared};
use super::slot::{Arrival, Way};
use crate::backend::ReplyTo;
use crate::metrics::Event;
use crate::net::{self, Input, Stream, Task};
use crate::protocol::client::{Command, Parser, Style, cluster_of_one, write_done, write_stats};
use crate::protocol::{Origin, Output, Request};
use crate::route::Went;

/// Commands and reads in a row, before the other clients get a turn.
const COMMANDS_IN_A_TURN: usize = 4096;
const COST_OF_A_READ: usize = 1024;
/// Replies are left in the queue while this much is unwritten.
const MAX_OUTPUT: usize = 256 << 10;
/// Unwritten replies can be handed to the next process, and a queue cannot.
const MAX_HANDED_OVER: usize = 32 << 20;
/// How long a client that is still sending has to read its last replies.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a client may neither read nor send while others wait for its memory.
const MAX_STALL: Duration = Duration::from_secs(30);

pub struct Client<S> {
    shared: Rc<Shared<S>>,
    id: u32,
    stream: Stream,
    input: Input,
    parser: Parser,
    reading: Reading,
    /// For the next command.
    arrival: Arrival,
    /// Parsed, and waiting for room in the queue.
    next: Option<Command>,
    /// A command that concerns every server. It starts when all before it are answered, and
    /// nothing after it starts until it is.
    barrier: Option<LocalBoxFuture<'static, Output>>,
    queue: Rc<Queue>,
    responder: Responder,
    output: Output,
    /// When it last took a reply or, with none waiting, sent something.
    active_at: Instant,
    /// Whether the stream may be holding some of the output back.
    unflushed: bool,
    /// Whether the client has gone. What it had sent is still carried out.
    gone: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Reading {
    Open,
    /// Only as far as the end of the command that has begun to arrive.
    Finishing,
    /// We have had enough.
    Stopped,
    /// The client has closed its side.
    Ended,
}

/// Why no more commands are taken for now.
#[derive(Clone, Copy, PartialEq)]
enum Pause {
    NoInput,
    /// Until some of its own replies have been written.
    NoRoom,
    /// Until other clients have given some back.
    NoMemory,
    OthersTurn,
    HandingOver,
}

impl<S: Service> Client<S> {
    pub fn new(shared: Rc<Shared<S>>, id: u32, stream: Stream, unfinished: Unfinished, queue: Rc<Queue>) -> Client<S> {
        let mut output = Output::default();
        output.put(&unfinished.unwritten);
        Client {
            parser: Parser::resume(shared.settings.max_value, unfinished.position),
            shared,
            id,
            stream,
            input: Input::from(&unfinished.unparsed[..]),
            reading: Reading::Open,
            arrival: Arrival::default(),
            next: None,
            barrier: None,
            queue,
            responder: Responder::default(),
            output,
            active_at: net::now(),
            unflushed: false,
            gone: false,
        }
    }

    /// Until there is nothing left to read or to write, or the connection has been packed up.
    pub fn serve(&mut self) -> impl Future<Output = Option<Handover>> {
        poll_fn(|cx| self.poll(cx))
    }

    /// Closing a socket with unread input resets it, which can destroy replies on their way.
    pub async fn close(&mut self) {
        let (stream, ended) = (&mut self.stream, self.reading == Reading::Ended);
        if self.gone || ended && stream.plain_socket().is_some() {
            return;
        }
        let goodbye = async move {
            stream.shutdown().await?;
            while !ended && tokio::io::copy(&mut stream.take(Input::MOST as u64), &mut tokio::io::sink()).await? > 0 {
                tokio::task::yield_now().await;
            }
            std::io::Result::Ok(())
        };
        // Boxed, or every idle connection would carry its state.
        Box::pin(tokio::time::timeout(CLOSE_TIMEOUT, goodbye)).await.ok();
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Handover>> {
        self.queue.0.borrow_mut().asleep = None;
        self.shared.stirred.set(true);
        let mut turn = COMMANDS_IN_A_TURN;
        let pause = loop {
            let pause = self.send_released(cx).unwrap_or_else(|| self.take_commands(cx, &mut turn));
            let is_full = matches!(pause, Pause::NoRoom | Pause::NoMemory);
            self.queue.0.borrow_mut().impatient = is_full || self.gone;
            let made_room = self.write_replies(cx);
            let queue = self.queue.0.borrow();
            if !(made_room && (is_full || queue.has_work()) || queue.has_released()) {
                break pause;
            }
        };
        self.input.release();

        let queue = self.queue.clone();
        let mut queue = queue.0.borrow_mut();
        if pause != Pause::NoMemory {
            queue.share.stop_waiting();
        }
        queue.share.count_buffers(self.buffered());
        queue.share.settle();
        queue.limit_delay();
        if queue.is_empty() && pause == Pause::HandingOver {
            return Poll::Ready(self.pack_up());
        }
        let all_written = queue.is_empty() && self.output.is_empty() && !self.unflushed;
        if all_written && pause == Pause::NoInput && matches!(self.reading, Reading::Stopped | Reading::Ended)
            || queue.holds_memory() && self.has_stalled(&queue, pause)
        {
            return Poll::Ready(None);
        }
        if pause == Pause::OthersTurn {
            Task::current().wake_next_turn();
        }
        queue.asleep = Some(Task::current());
        Poll::Pending
    }

    #[inline]
    fn buffered(&self) -> usize {
        self.input.held() + self.output.held()
    }

    /// Whether it is to be disconnected, because others wait for memory while we wait for it.
    #[inline(never)]
    fn has_stalled(&mut self, queue: &State, pause: Pause) -> bool {
        let is_awaited = self.unflushed || pause == Pause::NoInput && queue.is_empty();
        if !is_awaited {
            self.active_at = net::now();
        }
        if self.shared.settings.budget.waiting() == 0 || net::now() - self.active_at < MAX_STALL {
            return false;
        }
        let client = SockRef::from(&self.stream.socket()).peer_addr().ok().and_then(|peer| peer.as_socket());
        let client = client.map_or("a Unix socket".into(), |address| address.to_string());
        tracing::warn!(
            client,
            bytes = queue.share.used,
            "disconnecting a client that has stalled while others wait for its memory"
        );
        self.shared.counters.count(Event::Stalled);
        self.gone = true;
        true
    }

    /// Sends what has waited for its turn or for memory. Gives a pause if more has to.
    #[inline]
    fn send_released(&mut self, cx: &mut Context<'_>) -> Option<Pause> {
        let has_work = self.queue.0.borrow().has_work();
        if has_work { self.send_released_slots(cx) } else { None }
    }

    #[inline(never)]
    fn send_released_slots(&mut self, cx: &mut Context<'_>) -> Option<Pause> {
        let (mut pause, is_idle) = (None, self.output.is_empty());
        self.queue.0.borrow_mut().release_dropped(|share, bytes| {
            // A value that is queued behind the reply keeps its memory until this has been written.
            if !(is_idle && share.has_lent_overdraft()) {
                pause = find_room(share, is_idle, cx, bytes).err();
            }
            pause.is_none()
        });
        let next = || self.queue.0.borrow_mut().next_released();
        while let Some((slot, request, returned)) = next() {
            self.shared.service.send(request, returned, ReplyTo::Slot(self.queue.clone(), slot));
        }
        pause
    }

    #[inline]
    fn take_commands(&mut self, cx: &mut Context<'_>, turn: &mut usize) -> Pause {
        loop {
            if (self.next.is_some() || self.barrier.is_some())
                && let Err(pause) = self.start_next(cx)
            {
                return pause;
            }
            let is_handing_over = self.shared.phase.get() == Phase::HandingOver;
            if is_handing_over && self.can_be_handed_over() {
                return Pause::HandingOver;
            }
            if *turn == 0 {
                return Pause::OthersTurn;
            }
            if !self.input.bytes.is_empty() && !is_handing_over && !self.gone {
                self.take_plain_reads(turn);
            }
            *turn = turn.saturating_sub(1);
            if !self.input.bytes.is_empty() && self.parse_next() {
                continue;
            }
            match self.read(cx) {
                Ok(()) => *turn = turn.saturating_sub(COST_OF_A_READ),
                Err(pause) => return pause,
            }
        }
    }

    /// The usual case: reads that go from the input straight into their servers' batches.
    #[inline]
    fn take_plain_reads(&mut self, turn: &mut usize) {
        let (shared, mut queue) = (&*self.shared, self.queue.0.borrow_mut());
        self.parser.plain_reads(&mut self.input.bytes, |read, style| {
            let Some(slot) = queue.slot_for(read).filter(|_| *turn > 0) else { return false };
            let serve = |hit: &[u8]| {
                let has_room = queue.has_room_for_hit(hit.len());
                if has_room {
                    queue.push_hit(read, style, arrive(&mut self.arrival, style, shared), hit);
                }
                has_room
            };
            match shared.service.read(read, self.id, || ReplyTo::Slot(self.queue.clone(), slot), serve) {
                None => return false,
                Some(Went::Nowhere) => {}
                Some(Went::ToServer { sees_misses }) => {
                    let way = if sees_misses { Way::ErrorsAndMisses } else { Way::Errors };
                    queue.push_read(read, style, arrive(&mut self.arrival, style, shared), way);
                }
            }
            shared.counters.requests[read.op as usize].add(1);
            *turn -= 1;
            true
        });
    }

    /// Returns whether there was a whole command.
    #[inline(never)]
    fn parse_next(&mut self) -> bool {
        self.next = self.parser.next(&mut self.input.bytes);
        if let Some(Command::Route(request, _)) = &mut self.next
            && request.value.len() >= FREE
        {
            let request = Rc::make_mut(request);
            request.value = self.queue.0.borrow_mut().share.charge(std::mem::take(&mut request.value));
        }
        self.next.is_some()
    }

    fn can_be_handed_over(&self) -> bool {
        self.stream.plain_socket().is_some()
            && self.parser.position().is_some()
            && self.reading != Reading::Stopped
            && !self.gone
    }

    #[cold]
    fn pack_up(&mut self) -> Option<Handover> {
        let (unparsed, position) = (self.input.bytes.to_vec(), self.parser.position()?);
        let unwritten = self.output.copy_to_bytes(self.output.remaining()).into();
        let socket = self.stream.plain_socket()?.try_clone_to_owned().ok()?;
        Some(Handover { socket, state: Unfinished { unparsed, unwritten, position } })
    }

    /// `Ok` if the input grew.
    #[inline]
    fn read(&mut self, cx: &mut Context<'_>) -> Result<(), Pause> {
        if self.reading == Reading::Finishing && self.input.bytes.is_empty() {
            self.reading = Reading::Stopped;
        }
        if matches!(self.reading, Reading::Stopped | Reading::Ended) {
            return Err(Pause::NoInput);
        }
        let read = match self.stream.poll_readable(cx) {
            Poll::Pending => Poll::Pending,
            Poll::Ready(()) => {
                let is_free = self.parser.wanted() <= Input::MOST && self.shared.settings.budget.is_ample();
                let most = if is_free { Input::MOST } else { self.room_to_read(cx)? };
                self.input.poll_fill(&mut self.stream, cx, self.parser.wanted(), most)
            }
        };
        if self.shared.phase.get() != Phase::Serving {
            self.reading = if self.input.bytes.is_empty() { Reading::Stopped } else { Reading::Finishing };
        }
        match read {
            Poll::Pending => Err(Pause::NoInput),
            Poll::Ready(Ok(0) | Err(_)) => {
                self.reading = Reading::Ended;
                Err(Pause::NoInput)
            }
            Poll::Ready(Ok(bytes)) => {
                self.shared.counters.count_many(Event::BytesRead, bytes as u64);
                self.shared.service.expect(&self.input.bytes);
                (self.arrival.since, self.arrival.opens_burst) = (self.queue.0.borrow_mut().begin_burst(), true);
                if !self.unflushed {
                    self.active_at = net::now();
                }
                Ok(())
            }
        }
    }

    /// How much may be read while memory is short, or of a large value. A small command needs none.
    #[cold]
    fn room_to_read(&mut self, cx: &mut Context<'_>) -> Result<usize, Pause> {
        let mut queue = self.queue.0.borrow_mut();
        self.input.release();
        queue.share.count_buffers(self.buffered());
        let is_idle = queue.is_empty() && self.output.is_empty();
        match FREE.saturating_sub(queue.share.used) {
            free @ 1.. if self.parser.wanted() <= FREE => Ok(free),
            _ => {
                find_room(&mut queue.share, is_idle, cx, self.input.growth(self.parser.wanted())).map(|()| Input::MOST)
            }
        }
    }

    /// Starts the command in `next`, and waits for one that concerns every server.
    #[inline(never)]
    fn start_next(&mut self, cx: &mut Context<'_>) -> Result<(), Pause> {
        let queue = self.queue.clone();
        let mut state = queue.0.borrow_mut();
        let is_idle = state.is_empty() && self.output.is_empty();
        state.share.count_buffers(self.buffered());
        match &self.next {
            Some(Command::Stats(..) | Command::FlushAll(..)) if !is_idle => return Err(Pause::NoRoom),
            Some(_) if !state.has_room() => return Err(Pause::NoRoom),
            // A large value has its memory already, and gives it back by being sent.
            Some(Command::Route(request, _)) if request.value.len() < FREE => {
                let bytes = state.bytes_for(request);
                find_room(&mut state.share, is_idle, cx, bytes)?;
            }
            _ => {}
        }
        let Shared { service, counters, .. } = &*self.shared;
        match self.next.take() {
            None => {}
            Some(Command::Route(request, _)) if self.gone && request.op.is_plain_get() => {}
            Some(Command::Route(request, style)) => {
                drop(state);
                self.route(request, style);
            }
            Some(Command::Answer(answer)) => {
                if answer.starts_with(b"ERROR") || answer.get(6..12) == Some(b"_ERROR") {
                    counters.count(Event::BadCommand);
                }
                state.push_answer(answer);
            }
            Some(Command::Version) => state.push_answer(format!("VERSION {}\r\n", service.version()).into()),
            Some(Command::Discover) => {
                let address = SockRef::from(&self.stream.socket()).local_addr();
                state.push_answer(cluster_of_one(address.ok().and_then(|address| address.as_socket())));
            }
            Some(Command::Close(answer)) => {
                state.push_answer(answer);
                self.parser = Parser::new(0);
                (self.reading, self.input) = (Reading::Stopped, Input::default());
            }
            Some(Command::Stats(group, style)) => {
                write_stats(service.stats(&String::from_utf8_lossy(&group)).as_deref(), style, &mut self.output);
            }
            Some(Command::FlushAll(delay, style)) => {
                counters.count(Event::Flush);
                let reply = service.flush_all(self.id, delay).map(move |flushed| {
                    let mut reply = Output::default();
                    write_done(flushed, style, &mut reply);
                    reply
                });
                self.barrier = Some(reply.boxed_local());
            }
        }
        if let Some(barrier) = &mut self.barrier {
            let Poll::Ready(mut reply) = barrier.poll_unpin(cx) else { return Err(Pause::NoRoom) };
            self.output.append(&mut reply);
            self.barrier = None;
        }
        Ok(())
    }

    fn route(&mut self, mut request: Rc<Request>, style: Style) {
        let Shared { service, counters, .. } = &*self.shared;
        let arrival = arrive(&mut self.arrival, style, &self.shared);
        Rc::make_mut(&mut request).origin = Origin { client: self.id, command: arrival.command };
        counters.requests[request.op as usize].add(1);
        let role = Role::of(&request, || service.keeps_order());
        let slot = self.queue.0.borrow_mut().push_request(request.clone(), style, arrival, role);
        if let Some(slot) = slot {
            service.send(request, None, ReplyTo::Slot(self.queue.clone(), slot));
        }
    }

    /// Returns whether anything left the queue or the output.
    #[inline]
    fn write_replies(&mut self, cx: &mut Context<'_>) -> bool {
        let (mut queue, mut moved) = (self.queue.0.borrow_mut(), false);
        let Shared { settings, counters, phase, .. } = &*self.shared;
        while queue.writable() > 0 || !self.output.is_empty() || self.unflushed {
            let (slots, most) = (
                queue.buffers.slots.len(),
                if phase.get() == Phase::HandingOver { MAX_HANDED_OVER } else { MAX_OUTPUT },
            );
            self.responder.respond(&mut queue, settings, counters, most, &mut self.output);
            moved |= queue.buffers.slots.len() < slots;
            let unwritten = self.output.remaining();
            let sent = if self.gone { Poll::Ready(Ok(())) } else { self.stream.poll_send(cx, &mut self.output) };
            counters.count_many(Event::BytesWritten, (unwritten - self.output.remaining()) as u64);
            if self.output.remaining() < unwritten || !self.unflushed {
                self.active_at = net::now();
            }
            self.unflushed = sent.is_pending();
            let Poll::Ready(sent) = sent else { break };
            self.gone |= sent.is_err();
            if self.gone {
                (queue.impatient, self.output) = (true, Output::default());
            }
            moved = true;
        }
        // What it has given back goes to those who wait, before it can ask again.
        if moved && queue.share.is_granted() {
            queue.share.count_buffers(self.buffered());
            queue.share.settle();
        }
        moved
    }
}

/// Only a client that `is_idle` waits for memory. Any other will have more when its replies have been written.
fn find_room(share: &mut Share, is_idle: bool, cx: &mut Context<'_>, bytes: usize) -> Result<(), Pause> {
    match is_idle {
        _ if !share.is_waiting() && share.has_room(bytes) => Ok(()),
        true if share.poll_room(cx, bytes) => Ok(()),
        true => Err(Pause::NoMemory),
        false => Err(Pause::NoRoom),
    }
}

/// Gives a command its arrival, and makes `next` that of the one after it.
#[inline]
fn arrive<S>(next: &mut Arrival, style: Style, shared: &Shared<S>) -> Arrival {
    let arrival = Arrival { is_sampled: shared.samples_next(), ..*next };
    (next.command, next.opens_burst) = (next.command.wrapping_add((style != Style::MoreKeys).into()), false);
    arrival
}
