//! Turns the answered slots at the front of a client's queue into bytes, and counts them.

use std::time::Instant;

use bytes::Buf;

use super::queue::{Progress, Routed, Slot, State};
use super::{Frontend, Phase, Settings};
use crate::metrics::{Event, Histogram, HotKeys, WorkerCounters};
use crate::protocol::client::{Style, write_relayed, write_reply};
use crate::protocol::{Cause, Failure, Output, Reply, Request};

/// Replies are left in the queue while this much is unwritten.
const MAX_OUTPUT: usize = 256 << 10;
/// Unwritten replies can be handed to the next process, and a queue cannot.
const MAX_HANDED_OVER: usize = 32 << 20;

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
    pub fn respond<S>(&mut self, queue: &mut State, frontend: &Frontend<S>, out: &mut Output) {
        let Frontend { settings, counters, next_sample, phase, .. } = frontend;
        let max_output = if phase.get() == Phase::HandingOver { MAX_HANDED_OVER } else { MAX_OUTPUT };
        let (mut written, mut hits, mut stopwatch) = (0, 0, Stopwatch::new(&counters.latency));
        out.reserve(queue.relayed.len());
        for slot in queue.slots.range(..queue.writable()) {
            if out.remaining() >= max_output {
                break;
            }
            written += 1;
            let Routed { request, style, since, progress, .. } = match slot {
                Slot::Routed(routed) => routed,
                Slot::Answer(answer) => {
                    out.put(answer);
                    continue;
                }
            };
            stopwatch.stop(*since);
            next_sample
                .set(next_sample.get().checked_sub(1).unwrap_or_else(|| sample(request, progress, *since, counters)));
            let more_keys = *style == Style::MoreKeys;
            // An error for any key is the whole reply to a get, if it is known before the reply begins.
            if *self == Responder::BetweenCommands
                && more_keys
                && queue.has_had_errors
                && let Some(error) = first_error(queue.slots.range(written - 1..), settings)
            {
                write_reply(request, *style, error, out);
                *self = Responder::AfterError;
            }
            match progress {
                Progress::Relayed(hit) => {
                    hits += 1;
                    if *self != Responder::AfterError {
                        write_relayed(request, *style, &queue.relayed[hit.start as usize..hit.end as usize], out);
                    }
                }
                Progress::Answered(reply) => self.write(request, *style, reply, settings, counters, out),
                _ => {}
            }
            *self = match *self {
                _ if !more_keys => Responder::BetweenCommands,
                Responder::AfterError => Responder::AfterError,
                _ => Responder::InsideGet,
            };
        }
        counters.count_many(Event::Hit, hits);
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
}

/// Returns how many replies to pass over before the next.
#[cold]
fn sample(request: &Request, progress: &Progress, since: Instant, counters: &WorkerCounters) -> u32 {
    let reply_bytes = match progress {
        Progress::Answered(reply) => reply.size(),
        Progress::Relayed(hit) => hit.len(),
        _ => 0,
    };
    counters.hot_keys.sample(&request.key, request.value.len() + reply_bytes, since);
    HotKeys::gap()
}

/// Times requests. Those that were read together are recorded together.
struct Stopwatch<'a> {
    latency: &'a Histogram,
    run: Option<(Instant, u64)>,
}

impl Stopwatch<'_> {
    fn new(latency: &Histogram) -> Stopwatch<'_> {
        Stopwatch { latency, run: None }
    }

    #[inline]
    fn stop(&mut self, since: Instant) {
        match &mut self.run {
            Some((start, requests)) if *start == since => *requests += 1,
            _ => {
                self.record();
                self.run = Some((since, 1));
            }
        }
    }

    fn record(&self) {
        self.run.inspect(|(start, requests)| self.latency.observe_time(start.elapsed(), *requests));
    }
}

impl Drop for Stopwatch<'_> {
    fn drop(&mut self) {
        self.record();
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

/// The first error among the keys of the get that `slots` starts with.
#[cold]
fn first_error<'a>(slots: impl Iterator<Item = &'a Slot>, settings: &Settings) -> Option<&'a Reply> {
    for slot in slots {
        let Slot::Routed(Routed { request, style, progress, .. }) = slot else { break };
        if let Progress::Answered(reply) = progress
            && reply.is_error()
            && shown(request, reply, settings).is_error()
        {
            return Some(shown(request, reply, settings));
        }
        if *style != Style::MoreKeys {
            break;
        }
    }
    None
}
