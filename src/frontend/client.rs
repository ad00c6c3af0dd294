//! One client's connection: parse, route, and write the replies in order.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Buf;
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use tokio::io::AsyncWriteExt;

use super::lanes::Role;
use super::queue::{Progress, Queue, Routed};
use super::respond::Responder;
use super::{Frontend, Handover, Phase, Service, Unfinished};
use crate::backend::ReplyTo;
use crate::metrics::Event;
use crate::net::{Input, Stream};
use crate::protocol::client::{Command, Parser, Style, write_done, write_stats};
use crate::protocol::{Origin, Output, Request};

/// Commands and reads in a row, before the other clients get a turn.
const COMMANDS_IN_A_TURN: usize = 4096;
const COST_OF_A_READ: usize = 1024;
/// How long a client that is still sending has to read its last replies.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Client<S> {
    frontend: Rc<Frontend<S>>,
    id: u32,
    stream: Stream,
    input: Input,
    parser: Parser,
    reading: Reading,
    /// When the input last grew.
    read_at: Instant,
    just_read: bool,
    commands: u32,
    /// Parsed, and waiting for room in the queue.
    next: Option<Command>,
    /// A command that concerns every server. It starts when all before it are answered, and
    /// nothing after it starts until it is.
    barrier: Option<LocalBoxFuture<'static, Output>>,
    queue: Rc<Queue>,
    responder: Responder,
    output: Output,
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
#[derive(PartialEq)]
enum Pause {
    NoInput,
    NoRoom,
    OthersTurn,
    HandingOver,
}

impl<S: Service> Client<S> {
    pub fn new(
        frontend: Rc<Frontend<S>>,
        id: u32,
        stream: Stream,
        unfinished: Unfinished,
        queue: Rc<Queue>,
    ) -> Client<S> {
        let mut output = Output::default();
        output.put(&unfinished.unwritten);
        Client {
            parser: Parser::resume(frontend.settings.max_value, unfinished.position),
            frontend,
            id,
            stream,
            input: Input::from(&unfinished.unparsed[..]),
            reading: Reading::Open,
            read_at: Instant::now(),
            just_read: false,
            commands: 0,
            next: None,
            barrier: None,
            queue,
            responder: Responder::default(),
            output,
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
        if self.gone {
            return;
        }
        let (stream, ended) = (&mut self.stream, self.reading == Reading::Ended);
        let goodbye = async move {
            stream.shutdown().await?;
            if ended { Ok(0) } else { tokio::io::copy(stream, &mut tokio::io::sink()).await }
        };
        // Boxed, or every idle connection would carry its state.
        Box::pin(tokio::time::timeout(CLOSE_TIMEOUT, goodbye)).await.ok();
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Handover>> {
        let waker = self.queue.take_waker().unwrap_or_else(|| cx.waker().clone());
        let mut turn = COMMANDS_IN_A_TURN;
        self.frontend.stirred.set(true);
        let pause = loop {
            self.send_released();
            let pause = self.take_commands(cx, &mut turn);
            self.queue.state.borrow_mut().impatient = pause == Pause::NoRoom || self.gone;
            let made_room = self.write_replies(cx);
            let queue = self.queue.state.borrow();
            if !(made_room && (pause == Pause::NoRoom || queue.has_work()) || queue.has_released()) {
                break pause;
            }
        };
        self.input.release();

        let mut queue = self.queue.state.borrow_mut();
        if let Some(front) = queue.start_lingering() {
            self.frontend.linger.watch(self.queue.clone(), front);
        }
        let all_answered = queue.slots.is_empty();
        drop(queue);
        if all_answered && pause == Pause::HandingOver {
            return Poll::Ready(self.pack_up());
        }
        let all_written = all_answered && self.output.is_empty() && !self.unflushed;
        if all_written && pause == Pause::NoInput && matches!(self.reading, Reading::Stopped | Reading::Ended) {
            return Poll::Ready(None);
        }
        if pause == Pause::OthersTurn {
            waker.wake_by_ref();
        }
        self.queue.set_waker(waker);
        Poll::Pending
    }

    #[inline]
    fn send_released(&mut self) {
        let next = || Some(self.queue.state.borrow_mut()).filter(|queue| queue.has_work())?.next_to_send();
        while let Some((slot, request)) = next() {
            self.frontend.service.send(request, ReplyTo::Slot(self.queue.clone(), slot));
        }
    }

    fn take_commands(&mut self, cx: &mut Context<'_>, turn: &mut usize) -> Pause {
        if let Some(command) = self.next.take() {
            self.start(command);
        }
        loop {
            if let Some(Poll::Ready(mut reply)) = self.barrier.as_mut().map(|barrier| barrier.poll_unpin(cx)) {
                self.output.append(&mut reply);
                self.barrier = None;
            }
            if self.next.is_some() || self.barrier.is_some() {
                return Pause::NoRoom;
            }
            if self.frontend.phase.get() == Phase::HandingOver && self.can_be_handed_over() {
                return Pause::HandingOver;
            }
            if *turn == 0 {
                return Pause::OthersTurn;
            }
            *turn -= 1;
            match self.parser.next(&mut self.input.bytes) {
                Some(Command::Route(request, style)) => {
                    self.route(request, style);
                    if style == Style::MoreKeys {
                        self.take_keys(turn);
                    }
                }
                Some(command) => self.start(command),
                None if self.read(cx) => *turn = turn.saturating_sub(COST_OF_A_READ),
                None => return Pause::NoInput,
            }
        }
    }

    /// The rest of a get, in a loop that looks for nothing else.
    #[inline(never)]
    fn take_keys(&mut self, turn: &mut usize) {
        while *turn > 0
            && self.next.is_none()
            && let Some((request, style)) = self.parser.next_key(&mut self.input.bytes)
        {
            *turn -= 1;
            self.route(request, style);
        }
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

    /// Returns whether the input grew.
    #[inline]
    fn read(&mut self, cx: &mut Context<'_>) -> bool {
        if self.reading == Reading::Finishing && self.input.bytes.is_empty() {
            self.reading = Reading::Stopped;
        }
        if matches!(self.reading, Reading::Stopped | Reading::Ended) {
            return false;
        }
        let read = self.input.poll_fill(&mut self.stream, cx, self.parser.wanted());
        if self.frontend.phase.get() != Phase::Serving {
            self.reading = if self.input.bytes.is_empty() { Reading::Stopped } else { Reading::Finishing };
        }
        match read {
            Poll::Pending => return false,
            Poll::Ready(Ok(0) | Err(_)) => self.reading = Reading::Ended,
            Poll::Ready(Ok(_)) => (self.read_at, self.just_read) = (Instant::now(), true),
        }
        self.reading != Reading::Ended
    }

    /// Sends a request on its way, or leaves it in `next`.
    #[inline(always)]
    fn route(&mut self, mut request: Rc<Request>, style: Style) {
        if self.gone && request.op.is_plain_get() {
            return;
        }
        let mut queue = self.queue.state.borrow_mut();
        if !queue.has_room(request.op.is_plain_get()) {
            self.next = Some(Command::Route(request, style));
            return;
        }
        if let Some(request) = Rc::get_mut(&mut request) {
            request.origin = Origin { client: self.id, command: self.commands };
        }
        self.commands = self.commands.wrapping_add((style != Style::MoreKeys).into());
        let Frontend { service, counters, .. } = &*self.frontend;
        counters.requests[request.op as usize].add(1);
        let opens_burst = std::mem::take(&mut self.just_read);
        let role = Role::of(&request, || service.keeps_order());
        let slot = queue.push(Routed {
            request: request.clone(),
            style,
            since: self.read_at,
            progress: Progress::Running,
            opens_burst,
            role,
        });
        drop(queue);
        if let Some(slot) = slot {
            service.send(request, ReplyTo::Slot(self.queue.clone(), slot));
        }
    }

    /// Starts any command, or leaves it in `next`.
    #[inline(never)]
    fn start(&mut self, command: Command) {
        let queue = self.queue.clone();
        let has_room = match &command {
            Command::Route(..) => true,
            Command::Answer(_) | Command::Close(_) => queue.state.borrow().has_room(true),
            Command::Stats(..) | Command::FlushAll(..) => {
                queue.state.borrow().slots.is_empty() && self.output.is_empty()
            }
        };
        let Frontend { service, counters, .. } = &*self.frontend;
        match command {
            _ if !has_room => self.next = Some(command),
            Command::Route(request, style) => self.route(request, style),
            Command::Answer(answer) => {
                if answer.starts_with(b"ERROR") || answer.get(6..12) == Some(b"_ERROR") {
                    counters.count(Event::BadCommand);
                }
                queue.state.borrow_mut().push_answer(answer);
            }
            Command::Close(answer) => {
                queue.state.borrow_mut().push_answer(answer);
                self.parser = Parser::new(0);
                (self.reading, self.input) = (Reading::Stopped, Input::default());
            }
            Command::Stats(group, style) => {
                write_stats(service.stats(&String::from_utf8_lossy(&group)).as_deref(), style, &mut self.output);
            }
            Command::FlushAll(delay, style) => {
                counters.count(Event::Flush);
                let reply = service.flush_all(delay).map(move |flushed| {
                    let mut reply = Output::default();
                    write_done(flushed, style, &mut reply);
                    reply
                });
                self.barrier = Some(reply.boxed_local());
            }
        }
    }

    /// Returns whether anything left the queue or the output.
    #[inline]
    fn write_replies(&mut self, cx: &mut Context<'_>) -> bool {
        let (mut queue, mut moved) = (self.queue.state.borrow_mut(), false);
        while queue.writable() > 0 || !self.output.is_empty() || self.unflushed {
            let before = queue.slots.len();
            self.responder.respond(&mut queue, &self.frontend, &mut self.output);
            moved |= queue.slots.len() < before;
            let sent = if self.gone { Poll::Ready(Ok(())) } else { self.stream.poll_send(cx, &mut self.output) };
            self.unflushed = sent.is_pending();
            let Poll::Ready(sent) = sent else { break };
            self.gone |= sent.is_err();
            queue.impatient |= self.gone;
            (self.output, moved) = (Output::default(), true);
        }
        moved
    }
}
