//! A link's connection: writes its batches, reads the replies and keeps the deadline.
//!
//! The first request of a batch wakes the task, which then runs after every client that was
//! ready. So a turn of the event loop ends in one write for each server, unless that is [gathering gets](super::gather).

use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use socket2::SockRef;

use super::batch::Call;
use super::greeting::Greeted;
use super::outbox::Sending;
use super::sent::Sent;
use super::{Link, gather};
use crate::net::{self, Alarm, Input, Losses, Stream};
use crate::protocol::server::{Dialect, Unread};
use crate::protocol::{Cause, Failure, Output};

/// Reads in a row, before the clients get a turn to pass the replies on.
const READS_IN_A_TURN: usize = 2;
/// The bytes of replies that start the timeout afresh.
const PROGRESS: usize = 1 << 20;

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
    if let Some(udp) = &link.udp {
        udp.tcp_peer.set(SockRef::from(&connection.stream.socket()).peer_addr().ok().and_then(|peer| peer.as_socket()));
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
    progress: Progress,
    losses: Losses,
    alarm: Alarm,
    /// Whether the last poll left the batch for this one.
    gave_way: bool,
}

/// A server that is busy sending large values is not late with those behind them.
struct Progress {
    bytes: usize,
    /// When it last completed [`PROGRESS`] bytes.
    at: Instant,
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
            progress: Progress { bytes: 0, at: net::now() },
            losses: Losses::default(),
            alarm: Alarm::default(),
            gave_way: false,
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        self.link.outbox.task.set(Sending::Busy);
        let (task, earlier) = (net::Task::current(), self.progress.bytes);
        let read = self.read(cx);
        self.input.release();
        self.link.window().admit();
        let caught_up = match read {
            Ok(caught_up) => caught_up,
            // memcached closes idle connections, and that says nothing about its health.
            Err(failure) if self.sent.is_empty() && self.last_reply.is_some() && failure.cause != Cause::Declined => {
                return Poll::Ready(Ok(()));
            }
            Err(failure) => return Poll::Ready(Err(failure)),
        };

        // Replies wake the task in among the clients that are ready. The rest of those should get into this batch.
        self.gave_way = !self.gave_way && self.progress.bytes != earlier && !self.link.outbox.is_empty();
        if self.gave_way {
            task.wake();
            return Poll::Pending;
        }
        let gathers_until = self.take_batch();
        if let Poll::Ready(Err(error)) = self.stream.poll_send(cx, &mut self.output) {
            return Poll::Ready(Err(Failure::new(Cause::Remote, error)));
        }
        self.link.publish_outstanding();
        if self.sent.is_empty() && self.link.outbox.closing.get() {
            return Poll::Ready(Ok(()));
        }
        // A deadline is judged only on all that the server has sent: the delay may be our own.
        if !caught_up {
            task.wake_next_turn();
        } else if self.is_due(gathers_until) {
            match gathers_until {
                Some(_) => task.wake_next_turn(),
                None if self.sent.is_empty() => return Poll::Ready(Ok(())),
                None => {
                    // An error that stands for lost replies shows that the server is there.
                    let complaint = self.sent.complaint().map(|words| Failure::new(Cause::Declined, words));
                    return Poll::Ready(Err(complaint.unwrap_or(Failure::TIMEOUT)));
                }
            }
        }
        self.link.outbox.task.set(Sending::Waiting(task));
        Poll::Pending
    }

    /// Moves the batch to the output, or says until when its gets gather at most.
    fn take_batch(&mut self) -> Option<Instant> {
        self.sent.question_errors(&mut self.output);
        if self.dialect == Dialect::Text {
            self.link.fail_unsent(|request| Dialect::Text.check(request));
        }
        let mut batch = self.link.outbox.batch.borrow_mut();
        if !batch.as_ref().filter(|_| self.sent.takes_more())?.is_pressing()
            && let Some((oldest, quickest)) = self.sent.oldest().zip(self.sent.quickest)
            && let Some(age) = gather::until(net::now() - oldest, quickest, self.link.spec.timeout)
        {
            return Some(oldest + age);
        }
        let mut calls = batch.take()?;
        calls.close();
        self.link.counters().batches.observe(calls.entries.len() as u64, 1);
        self.sent.push(&self.link, calls, &mut self.output);
        None
    }

    /// Returns whether there is nothing more to read for now.
    fn read(&mut self, cx: &mut Context<'_>) -> Result<bool, Failure> {
        for _ in 0..READS_IN_A_TURN {
            if self.stream.poll_readable(cx).is_pending() {
                return Ok(true);
            }
            match self.input.poll_fill(&mut self.stream, cx, self.wanted, usize::MAX) {
                Poll::Pending => return Ok(true),
                Poll::Ready(Ok(0)) => return Err(Failure::CLOSED),
                Poll::Ready(Err(error)) => return Err(Failure::new(Cause::Remote, error)),
                Poll::Ready(Ok(read)) => {
                    self.progress.bytes += read;
                    if self.progress.bytes >= PROGRESS {
                        self.progress = Progress { bytes: 0, at: net::now() };
                    }
                    if self.input.bytes.len() >= self.wanted {
                        self.deliver()?;
                    }
                }
            }
        }
        Ok(false)
    }

    fn deliver(&mut self) -> Result<(), Failure> {
        let now = net::now();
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
        self.link.window().note_delay(std::mem::take(&mut self.sent.slowest), self.sent.quickest, || {
            self.losses.have_grown(self.stream.socket())
        });
        Ok(())
    }

    /// Whether gets have gathered long enough, the oldest request is overdue, or the connection has been idle too long.
    #[inline]
    fn is_due(&mut self, gathers_until: Option<Instant>) -> bool {
        let deadline = match self.sent.oldest() {
            Some(sent_at) => gathers_until.or_else(|| Some(sent_at.max(self.progress.at) + self.link.spec.timeout)),
            None => self.last_reply.zip(self.max_idle).map(|(last_reply, max_idle)| last_reply + max_idle),
        };
        deadline.is_some_and(|deadline| self.alarm.has_passed(deadline))
    }
}
