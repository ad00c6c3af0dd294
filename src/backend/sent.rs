//! The calls that a server has been sent, and the matching of its replies to them.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;
use std::vec;

use bytes::{Buf, BytesMut};
use tokio::time::Instant;

use super::Link;
use super::batch::Call;
use crate::protocol::Reply;
use crate::protocol::server::{GetPart, Unread, plain_hit, read_get_part, read_reply};

/// About the least that a hit takes on the wire.
const SHORT_HIT: usize = 64;

#[derive(Default)]
pub struct Sent {
    /// Oldest first, and none empty.
    batches: VecDeque<SentBatch>,
    /// Whether the `END` of a get is due, all of its keys having been answered.
    end_due: bool,
    /// The shortest round trip so far.
    pub quickest: Option<Duration>,
}

struct SentBatch {
    at: Instant,
    calls: vec::IntoIter<Call>,
}

impl Sent {
    pub fn push(&mut self, calls: Vec<Call>) {
        self.batches.push_back(SentBatch { at: Instant::now(), calls: calls.into_iter() });
    }

    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    /// When the oldest unanswered call was sent.
    pub fn oldest(&self) -> Option<Instant> {
        self.batches.front().map(|batch| batch.at)
    }

    /// Gives up on every call. Each comes with the time at which it was sent.
    pub fn abandon(self, link: &Link) -> Vec<(Call, Option<Instant>)> {
        let time =
            |batch: &SentBatch| link.counters().latency.observe_time(batch.at.elapsed(), batch.calls.len() as u64);
        self.batches
            .into_iter()
            .inspect(time)
            .flat_map(|SentBatch { at, calls }| calls.map(move |call| (call, Some(at))))
            .collect()
    }

    /// Finishes a call for each whole reply in `input`.
    pub fn deliver(&mut self, link: &Rc<Link>, input: &mut BytesMut, now: Instant) -> Result<(), Unread> {
        while !input.is_empty() {
            if self.end_due {
                read_get_part(input, std::iter::empty())?;
                self.end_due = false;
                continue;
            }
            let batch = self.batches.front_mut().ok_or(Unread::Nonsense)?;
            let before = batch.calls.len();
            batch.warm(input.len());
            let delivered = batch.deliver(link, input, &mut self.end_due);
            let took = now - batch.at;
            link.counters().latency.observe_time(took, (before - batch.calls.len()) as u64);
            self.quickest = Some(self.quickest.map_or(took, |quickest| quickest.min(took)));
            if batch.calls.len() == 0 {
                self.batches.pop_front();
            }
            delivered?;
        }
        Ok(())
    }
}

impl SentBatch {
    /// Requests have left the CPU's cache by the time that they are answered. Loading them in a
    /// tight loop lets the misses overlap.
    fn warm(&self, input: usize) {
        let calls = self.calls.as_slice().iter().take(input / SHORT_HIT);
        std::hint::black_box(calls.fold(0, |sum, call| sum ^ call.request.key.len() ^ call.request.op as usize));
    }

    fn deliver(&mut self, link: &Rc<Link>, input: &mut BytesMut, end_due: &mut bool) -> Result<(), Unread> {
        loop {
            *end_due = !link.is_watched() && self.relay_hits(link, input);
            if *end_due || input.is_empty() || self.calls.len() == 0 {
                return Ok(());
            }
            *end_due = self.deliver_one(link, input)?;
            if *end_due {
                return Ok(());
            }
        }
    }

    /// The usual case, in a loop of its own: hits that go to their clients as they are. Returns
    /// whether they complete a get.
    fn relay_hits(&mut self, link: &Rc<Link>, input: &mut BytesMut) -> bool {
        let (mut rest, mut hits, mut others, mut end_due) = (&input[..], 0, 0, false);
        while !end_due && let Some(call) = self.calls.as_mut_slice().first_mut() {
            let Some((hit, after)) = plain_hit(rest, &call.request) else { break };
            if !call.joined.is_empty() {
                hits += call.joined.len();
                call.joined.retain(|to| !to.relay(&call.request, hit));
                hits -= call.joined.len();
            }
            if !call.joined.is_empty() || !call.to.relay(&call.request, hit) {
                break;
            }
            (rest, hits, end_due) = (after, hits + 1, !call.continues && call.request.op.is_text_get());
            others += usize::from(!call.request.op.is_plain_get());
            self.calls.next();
        }
        link.finish_relayed(hits, others);
        input.advance(input.len() - rest.len());
        end_due
    }

    /// Returns whether the reply was the last hit of a get.
    #[inline(never)]
    fn deliver_one(&mut self, link: &Rc<Link>, input: &mut BytesMut) -> Result<bool, Unread> {
        let calls = self.calls.as_slice();
        let op = calls.first().ok_or(Unread::Nonsense)?.request.op;
        if !op.is_text_get() {
            self.finish_next(link, read_reply(input, op)?);
            return Ok(false);
        }
        let mut more = true;
        let line = calls.iter().take_while(|call| std::mem::replace(&mut more, call.continues));
        match read_get_part(input, line.map(|call| &call.request.key))? {
            GetPart::Hit(misses, item) => {
                (0..misses).for_each(|_| _ = self.finish_next(link, Reply::MISS));
                Ok(!self.finish_next(link, Reply::Hit(item)))
            }
            GetPart::End(reply) => {
                while self.finish_next(link, reply.clone()) {}
                Ok(false)
            }
        }
    }

    /// Returns whether another key of the same get follows.
    fn finish_next(&mut self, link: &Rc<Link>, reply: Reply) -> bool {
        let Some(call) = self.calls.next() else { return false };
        let continues = call.continues;
        link.finish(call, reply, Some(self.at));
        continues
    }
}
