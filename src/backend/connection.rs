//! The task behind a link: writes its batches, reads the replies and keeps the deadline.
//!
//! The first request of a batch wakes the task, which then runs after every client that was
//! ready. So a turn of the event loop ends in one write for each server, unless that is [held](super::hold).

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use tokio::io::AsyncWriteExt;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep};

use super::batch::Call;
use super::direct::Direct;
use super::link::Task;
use super::sent::Sent;
use super::{Link, dial, hold};
use crate::net::{Input, Stream};
use crate::protocol::server::Unread;
use crate::protocol::{Cause, Failure, Output};

/// Reads in a row, before the clients get a turn to pass the replies on.
const READS_IN_A_TURN: usize = 2;

pub const CLOSED: Failure = Failure::fixed(Cause::Remote, "the server closed the connection");
pub const NONSENSE: Failure = Failure::fixed(Cause::Remote, "the server's reply does not fit the request");

/// Serves the link until it has no connection and nothing to send.
pub async fn run(link: Rc<Link>) {
    loop {
        let mut connection = match open(&link).await {
            Ok(stream) => Connection::new(link.clone(), stream),
            Err(failure) => return fail(&link, Vec::new(), failure),
        };
        if let (Some(udp), Stream::Tcp(tcp)) = (&link.udp, &connection.stream) {
            udp.tcp_peer.set(tcp.peer_addr().ok());
        }
        link.counters().connections_opened.add(1);
        link.counters().connections.add(1);
        let ended = poll_fn(|cx| connection.poll(cx)).await;
        link.publish_outstanding();
        link.counters().connections.subtract(1);
        if let Err(failure) = ended {
            return connection.abandon(failure).await;
        }
        if link.batch.borrow().is_empty() {
            link.task.replace(Task::Absent);
            return;
        }
        link.task.replace(Task::Busy);
    }
}

async fn open(link: &Link) -> Result<Stream, Failure> {
    link.follow_elders().await?;
    if !link.server.haunted.load(Ordering::Relaxed) {
        return dial::connect(&link.spec, &link.server.settings).await;
    }
    let mut direct = Direct::open(&link.spec, &link.server.settings).await?;
    direct.settle(|| false).await?;
    link.server.haunted.store(false, Ordering::Relaxed);
    Ok(direct.into_stream())
}

/// Fails the calls that were `sent`, and then those that were not.
fn fail(link: &Rc<Link>, mut sent: Vec<(Call, Option<Instant>)>, failure: Failure) {
    let unanswered_write = sent.iter().any(|(call, _)| call.request.op.writes_value());
    sent.extend(link.batch.take().take_calls().into_iter().map(|call| (call, None)));
    if failure.cause == Cause::Timeout {
        link.window.note_timeout(link.spec.timeout);
    }
    link.server.note_failure(&failure, sent.len(), unanswered_write);
    link.task.replace(Task::Absent);
    for (call, sent_at) in sent {
        link.finish(call, failure.clone().into(), sent_at);
    }
    link.window.admit();
    link.publish_outstanding();
}

struct Connection {
    link: Rc<Link>,
    stream: Stream,
    input: Input,
    /// How long the input has to be for the next reply.
    wanted: usize,
    output: Output,
    sent: Sent,
    last_reply: Option<Instant>,
    /// Set no later than the oldest batch's deadline, and moved only when it rings.
    alarm: Pin<Box<Sleep>>,
    alarm_set: bool,
    /// Whether the last poll left the batch for this one.
    gave_way: bool,
}

impl Connection {
    fn new(link: Rc<Link>, stream: Stream) -> Connection {
        Connection {
            link,
            stream,
            input: Input::default(),
            wanted: 0,
            output: Output::default(),
            sent: Sent::default(),
            last_reply: None,
            alarm: Box::pin(tokio::time::sleep_until(Instant::now())),
            alarm_set: false,
            gave_way: false,
        }
    }

    /// Ready when the connection is over: with `Ok` if no request was the worse for it.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        let waker = match self.link.task.replace(Task::Busy) {
            Task::Waiting(waker) => waker,
            _ => cx.waker().clone(),
        };
        let earlier_reply = self.last_reply;
        let read = self.read(cx);
        self.input.release();
        self.link.window.admit();
        let caught_up = match read {
            Ok(caught_up) => caught_up,
            // memcached closes idle connections, and that says nothing about its health.
            Err(failure) if self.sent.is_empty() && self.last_reply.is_some() && failure != NONSENSE => {
                return Poll::Ready(Ok(()));
            }
            Err(failure) => return Poll::Ready(Err(failure)),
        };

        // Replies wake the task in among the clients that are ready. The rest of those should get into this batch.
        self.gave_way = !self.gave_way && self.last_reply != earlier_reply && !self.link.batch.borrow().is_empty();
        if self.gave_way {
            waker.wake();
            return Poll::Pending;
        }
        let held_until = self.take_batch();
        if let Poll::Ready(Err(error)) = self.stream.poll_send(cx, &mut self.output) {
            return Poll::Ready(Err(Failure::new(Cause::Remote, error)));
        }
        self.link.publish_outstanding();
        if self.sent.is_empty() && self.link.closing.get() {
            return Poll::Ready(Ok(()));
        }
        // A deadline is judged only on all that the server has sent: the delay may be our own.
        if !caught_up {
            cx.waker().wake_by_ref();
        } else if self.poll_alarm(cx, held_until).is_ready() {
            match held_until {
                Some(_) => cx.waker().wake_by_ref(),
                None if self.sent.is_empty() => return Poll::Ready(Ok(())),
                None => return Poll::Ready(Err(Failure::TIMEOUT)),
            }
        }
        self.link.task.replace(Task::Waiting(waker));
        Poll::Pending
    }

    /// Moves the batch to the output, or says how long it is held at most.
    fn take_batch(&mut self) -> Option<Instant> {
        let mut batch = self.link.batch.borrow_mut();
        if batch.is_empty() {
            return None;
        }
        if !batch.is_pressing()
            && let Some((oldest, quickest)) = self.sent.oldest().zip(self.sent.quickest)
            && let Some(age) = hold::until(oldest.elapsed(), quickest, self.link.spec.timeout)
        {
            return Some(oldest + age);
        }
        let calls = batch.take_calls();
        self.link.counters().batches.observe(calls.len() as u64, 1);
        self.sent.push(calls);
        self.output.append(&mut batch.output);
        None
    }

    /// Returns whether there is nothing more to read for now.
    fn read(&mut self, cx: &mut Context<'_>) -> Result<bool, Failure> {
        for _ in 0..READS_IN_A_TURN {
            match self.input.poll_fill(&mut self.stream, cx, self.wanted) {
                Poll::Pending => return Ok(true),
                Poll::Ready(Ok(0)) => return Err(CLOSED),
                Poll::Ready(Err(error)) => return Err(Failure::new(Cause::Remote, error)),
                Poll::Ready(Ok(_)) if self.input.bytes.len() < self.wanted => {}
                Poll::Ready(Ok(_)) => self.deliver()?,
            }
        }
        Ok(false)
    }

    fn deliver(&mut self) -> Result<(), Failure> {
        let now = Instant::now();
        self.wanted = match self.sent.deliver(&self.link, &mut self.input.bytes, now) {
            Ok(()) => 0,
            Err(Unread::Short(wanted)) => wanted,
            Err(Unread::Nonsense) => return Err(NONSENSE),
        };
        self.last_reply = Some(now);
        self.link.server.note_answer();
        Ok(())
    }

    /// Ready when a hold is over, the oldest request is overdue, or the connection has been idle too long.
    fn poll_alarm(&mut self, cx: &mut Context<'_>, held_until: Option<Instant>) -> Poll<()> {
        let deadline = match self.sent.oldest() {
            Some(sent_at) => held_until.unwrap_or_else(|| sent_at + self.link.spec.timeout),
            None => match self.last_reply.zip(self.link.server.settings.max_idle) {
                Some((last_reply, max_idle)) => last_reply + max_idle,
                None => return Poll::Pending,
            },
        };
        if self.alarm_set && !self.alarm.is_elapsed() && self.alarm.deadline() <= deadline {
            return Poll::Pending;
        }
        if deadline <= Instant::now() {
            return Poll::Ready(());
        }
        self.alarm.as_mut().reset(deadline);
        self.alarm_set = true;
        // This is its only poll. After a long write has spent the task's budget, it would not take the waker.
        pin!(unconstrained(self.alarm.as_mut())).poll(cx)
    }

    /// Fails everything. If a write is among it, stays until the server has run or dropped that
    /// write, which it shows by closing its end.
    async fn abandon(self, failure: Failure) {
        let Connection { link, mut stream, sent, output, input, .. } = self;
        drop((output, input));
        let (server, sent) = (link.server.clone(), sent.abandon(&link));
        let writer = sent.iter().any(|(call, _)| call.request.op.writes_value()).then(|| server.writer());
        fail(&link, sent, failure);
        if writer.is_some() {
            let drained = async {
                stream.shutdown().await?;
                tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
            };
            tokio::select! {
                _ = drained => {}
                () = server.stop_waiting.notified() => {}
                () = server.retired.cancelled() => {}
            }
        }
    }
}
