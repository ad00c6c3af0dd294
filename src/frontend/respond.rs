//! Turns the answered slots at the front of a client's queue into bytes, and counts them.

use std::time::Instant;

use bytes::Buf;

use super::Settings;
use super::queue::{Progress, Routed, Slot, State};
use crate::metrics::{Event, WorkerCounters};
use crate::protocol::client::{Style, write_reply};
use crate::protocol::{Cause, Failure, Output, Reply, Request};

/// Replies are left in the queue while this much is unwritten.
const MAX_OUTPUT: usize = 256 << 10;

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
    #[inline]
    pub fn respond(&mut self, queue: &mut State, settings: &Settings, counters: &WorkerCounters, out: &mut Output) {
        let (mut left, mut now) = (queue.writable(), None);
        while left > 0 && out.remaining() < MAX_OUTPUT {
            left -= 1;
            let (request, style, since, reply) = match queue.pop() {
                Some(Slot::Routed(Routed { request, style, since, progress: Progress::Answered(reply), .. })) => {
                    (request, style, since, reply)
                }
                Some(Slot::Answer(answer)) => {
                    out.put(&answer);
                    continue;
                }
                _ => break,
            };
            counters.latency.observe_time(*now.get_or_insert_with(Instant::now) - since, 1);
            count(&request, &reply, counters);

            let mut shown = shown(&request, &reply, settings);
            if *self == Responder::BetweenCommands && style == Style::MoreKeys && !shown.is_error() {
                shown = later_error(queue, settings).unwrap_or(shown);
            }
            if *self != Responder::AfterError {
                write_reply(&request, style, shown, out);
            }
            *self = match *self {
                _ if style != Style::MoreKeys => Responder::BetweenCommands,
                Responder::AfterError => Responder::AfterError,
                _ if shown.is_error() => Responder::AfterError,
                _ => Responder::InsideGet,
            };
        }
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

/// An error for any key is the whole reply to a get, if it is known before the reply begins.
#[inline]
fn later_error<'a>(queue: &'a State, settings: &Settings) -> Option<&'a Reply> {
    for slot in &queue.slots {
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

#[inline]
fn count(request: &Request, reply: &Reply, counters: &WorkerCounters) {
    if request.op.is_read() {
        counters.count(if reply.is_success() { Event::Hit } else { Event::Miss });
    }
    if reply.is_error() {
        counters.count(Event::Error);
    }
}
