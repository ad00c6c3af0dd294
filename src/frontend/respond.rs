//! Turns the answered slots at the front of a client's queue into bytes, and counts them.

use bytes::Buf;

use super::queue::State;
use super::settings::Settings;
use super::slot::{Progress, Slot};
use crate::metrics::{Event, Outcome, WorkerCounters};
use crate::net;
use crate::protocol::client::{Style, write_reply};
use crate::protocol::{Cause, Failure, Op, Output, Reply, Request};

static GROUPED: Reply = Reply::Failed(Failure::fixed(Cause::Remote, "remote error"));
static MISS: Reply = Reply::MISS;

/// How far the reply to a get for many keys has come.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Responder {
    #[default]
    BetweenCommands,
    InsideGet,
    /// An error has ended the reply, so the rest of the keys get nothing.
    AfterError,
}

impl Responder {
    /// Replies are left in the queue once the output has `most` bytes.
    #[inline]
    pub fn respond(
        &mut self,
        queue: &mut State,
        settings: &Settings,
        counters: &WorkerCounters,
        most: usize,
        out: &mut Output,
    ) {
        let (slots, now) = (&queue.buffers.slots, queue.clock());
        // Those that were read together are timed together.
        let (mut written, mut relayed, mut run) = (0, [0, 0], (0, 0));
        let time = |(since, requests): (u32, u64)| counters.latency.observe(now.wrapping_sub(since).into(), requests);
        for slot in slots.range(..queue.writable()) {
            if out.remaining() >= most {
                break;
            }
            written += 1;
            if let Progress::Local(answer) = &slot.progress {
                out.put(answer);
                continue;
            }
            if run.1 > 0 && run.0 != slot.arrival.since {
                time(std::mem::take(&mut run));
            }
            run = (slot.arrival.since, run.1 + 1);
            if slot.arrival.is_sampled {
                sample(slot, counters);
            }
            let more_keys = slot.style == Style::MoreKeys;
            if queue.has_had_errors && more_keys && *self == Responder::BetweenCommands {
                self.write_first_error(slots.range(written - 1..), settings, out);
            }
            match (&slot.progress, &slot.request) {
                (Progress::Relayed(hit), _) => {
                    relayed[usize::from(hit.is_empty())] += 1;
                    if *self != Responder::AfterError {
                        out.put(&queue.buffers.relayed[hit.start as usize..hit.end as usize]);
                        if !more_keys && slot.op != Op::Mg {
                            out.put(b"END\r\n");
                        }
                    }
                }
                (Progress::Answered(reply), Some(request)) => {
                    self.write(request, slot.style, reply, settings, counters, out)
                }
                _ => {}
            }
            *self = match *self {
                _ if !more_keys => Responder::BetweenCommands,
                Responder::AfterError => Responder::AfterError,
                _ => Responder::InsideGet,
            };
        }
        time(run);
        counters.count_many(Event::Hit, relayed[0]);
        counters.count_many(Event::Miss, relayed[1]);
        queue.remove(written);
    }

    #[inline(never)]
    fn write(
        &mut self,
        request: &Request,
        style: Style,
        reply: &Reply,
        settings: &Settings,
        counters: &WorkerCounters,
        out: &mut Output,
    ) {
        if request.op.is_read() {
            counters.count(if reply.is_success() { Event::Hit } else { Event::Miss });
        } else if let Ok(outcome) = Outcome::of(request.op, reply) {
            counters.outcomes[request.op as usize][outcome as usize].add(1);
        }
        if reply.is_error() {
            counters.count(Event::Error);
        }
        let shown = shown(request, reply, settings);
        if *self != Responder::AfterError {
            write_reply(request, style, shown, out);
        }
        if shown.is_error() {
            *self = Responder::AfterError;
        }
    }

    /// An error for any key is the whole reply to a get, if it is known before the reply begins.
    #[cold]
    fn write_first_error<'a>(&mut self, slots: impl Iterator<Item = &'a Slot>, settings: &Settings, out: &mut Output) {
        for slot in slots {
            if let (Progress::Answered(reply), Some(request)) = (&slot.progress, &slot.request)
                && shown(request, reply, settings).is_error()
            {
                *self = Responder::AfterError;
                return write_reply(request, slot.style, shown(request, reply, settings), out);
            }
            if slot.style != Style::MoreKeys {
                return;
            }
        }
    }
}

#[cold]
fn sample(slot: &Slot, counters: &WorkerCounters) {
    let reply_bytes = match &slot.progress {
        Progress::Answered(reply) => reply.size(),
        Progress::Relayed(hit) => hit.len(),
        _ => 0,
    };
    if let Some(request) = &slot.request {
        counters.hot_keys.sample(&request.key, request.value.len() + reply_bytes, net::now());
    }
}

/// The reply as the client is to see it.
#[inline]
fn shown<'a>(request: &Request, reply: &'a Reply, settings: &Settings) -> &'a Reply {
    match reply {
        Reply::Failed(failure) if request.op.is_read() && settings.miss_on_errors && !failure.is_mistake() => &MISS,
        Reply::Failed(_) if settings.group_errors => &GROUPED,
        _ => reply,
    }
}
