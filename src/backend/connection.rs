//! A link's connection: writes its batches, reads the replies and keeps the deadline.
//!
//! The first request of a batch wakes the task, which then runs after every client that was
//! ready. So a turn of the event loop ends in one write for each server, unless that is [held](super::hold).

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::task::coop::unconstrained;
use tokio::time::{Instant, Sleep};

use super::batch::Call;
use super::greeting::Greeted;
use super::link::Task;
use super::sent::Sent;
use super::{Link, hold};
use crate::net::{Input, Stream};
use crate::protocol::server::{Dialect, Unread};
use crate::protocol::{Cause, Failure, Output};

/// Reads in a row, before the clients get a turn to pass the replies on.
const READS_IN_A_TURN: usize = 2;

/// A connection that has failed, and the calls that it leaves unanswered.
pub struct Broken {
    pub stream: Stream,
    pub calls: Vec<(Call, Option<Instant>)>,
    /// Its cause is [`Cause::Declined`] if the server is there, and its replies were out of step.
    pub failure: Failure,
}

/// Until the connection is over: with `Ok` if no request was the worse for it.
pub async fn serve(link: &Rc<Link>, greeted: Greeted) -> Result<(), Broken> {
    let mut connection = Connection::new(link.clone(), greeted);
    if let (Some(udp), Stream::Tcp(tcp)) = (&link.udp, &connection.stream) {
        udp.tcp_peer.set(tcp.peer_addr().ok());
    }
    link.counters().connections_opened.add(1);
    link.counters().connections.add(1);
    let ended = poll_fn(|cx| connection.poll(cx)).await;
    link.publish_outstanding();
    link.counters().connections.subtract(1);
    ended.map_err(|failure| Broken { stream: connection.stream, calls: connection.sent.abandon(link), failure })
}

struct Connection {
    link: Rc<Link>,
    stream: Stream,
    dialect: Dialect,
    input: Input,
    /// How long the input has to be for the next reply.
    wanted: usize,
    output: Output,
    sent: Sent,
    last_reply: Option<Instant>,
    max_idle: Option<Duration>,
    /// Set no later than the oldest batch's deadline, and moved only when it rings.
    alarm: Pin<Box<Sleep>>,
    alarm_set: bool,
    /// Whether the last poll left the batch for this one.
    gave_way: bool,
}

impl Connection {
    fn new(link: Rc<Link>, Greeted { direct, profile, tokens }: Greeted) -> Connection {
        link.meet(profile.clone(), tokens);
        // If the server closed it first, a request could be on its way at that moment.
        let before_server =
            profile.idle_timeout.map(|seconds| Duration::from_secs(seconds.min(u32::MAX.into())) * 3 / 4);
        Connection {
            max_idle: link.server.settings.max_idle.into_iter().chain(before_server).min(),
            link,
            stream: direct.into_stream(),
            dialect: profile.dialect,
            input: Input::default(),
            wanted: 0,
            output: Output::default(),
            sent: Sent::new(profile, tokens),
            last_reply: None,
            alarm: Box::pin(tokio::time::sleep_until(Instant::now())),
            alarm_set: false,
            gave_way: false,
        }
    }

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
            Err(failure) if self.sent.is_empty() && self.last_reply.is_some() && failure.cause != Cause::Declined => {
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
                None => {
                    // An error that stands for lost replies shows that the server is there.
                    let complaint = self.sent.complaint().map(|words| Failure::new(Cause::Declined, words));
                    return Poll::Ready(Err(complaint.unwrap_or(Failure::TIMEOUT)));
                }
            }
        }
        self.link.task.replace(Task::Waiting(waker));
        Poll::Pending
    }

    /// Moves the batch to the output, or says how long it is held at most.
    fn take_batch(&mut self) -> Option<Instant> {
        self.sent.question_errors(&mut self.output);
        if self.dialect == Dialect::Text {
            self.link.fail_unsent(|request| Dialect::Text.check(request));
        }
        let mut batch = self.link.batch.borrow_mut();
        if batch.is_empty() || !self.sent.takes_more() {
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
        self.sent.push(&self.link, calls, &mut self.output);
        None
    }

    /// Returns whether there is nothing more to read for now.
    fn read(&mut self, cx: &mut Context<'_>) -> Result<bool, Failure> {
        for _ in 0..READS_IN_A_TURN {
            match self.input.poll_fill(&mut self.stream, cx, self.wanted) {
                Poll::Pending => return Ok(true),
                Poll::Ready(Ok(0)) => return Err(Failure::CLOSED),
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
            Err(Unread::Nonsense) => {
                return Err(Failure::new(
                    Cause::Declined,
                    self.sent.complaint().unwrap_or(Failure::NONSENSE.message()),
                ));
            }
        };
        self.last_reply = Some(now);
        self.link.server.note_answer();
        Ok(())
    }

    /// Ready when a hold is over, the oldest request is overdue, or the connection has been idle too long.
    fn poll_alarm(&mut self, cx: &mut Context<'_>, held_until: Option<Instant>) -> Poll<()> {
        let deadline = match self.sent.oldest() {
            Some(sent_at) => held_until.unwrap_or_else(|| sent_at + self.link.spec.timeout),
            None => match self.last_reply.zip(self.max_idle) {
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
}
