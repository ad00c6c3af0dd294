//! The calls that a server has been sent, and the matching of its replies to them.
//!
//! A reply that names nothing is kept until [something proves it](crate::protocol::server).

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};

use super::Link;
use super::batch::{Batch, Call, Entry, Next};
use super::restart::Tokens;
use crate::metrics::Outcome;
use crate::protocol::server::{
    GetPart, Profile, Read, Reader, Unread, Writer, hit_key, plain_hit, read_end, read_get_part,
};
use crate::protocol::{Cause, Failure, Op, Output, Reply, Request};

pub struct Sent {
    writer: Writer,
    /// Oldest first, and none empty.
    batches: VecDeque<SentBatch>,
    replies: Replies,
    /// The shortest round trip so far.
    pub quickest: Option<Duration>,
    /// The longest since this was last taken.
    pub slowest: Duration,
}

struct SentBatch {
    at: Instant,
    calls: Box<Batch>,
    answered: usize,
}

/// Where the reading stands.
struct Replies {
    reader: Reader,
    profile: Arc<Profile>,
    tokens: Tokens,
    get: Get,
    fence_due: bool,
    /// Each with the time at which it was sent.
    unproven: Vec<(Call, Reply, Instant)>,
}

/// How far the reply to a get has come.
#[derive(Clone, Copy, PartialEq)]
enum Get {
    NoHitYet,
    /// A key has shown whose reply it is, and that goes for its misses too.
    HasHit,
    /// Every key is answered, and the `END` is due.
    Ending,
}

impl Sent {
    pub fn new(profile: Arc<Profile>, tokens: Tokens) -> Sent {
        let (writer, reader) = (Writer::new(profile.dialect), Reader::new(profile.dialect));
        let replies = Replies { reader, profile, tokens, get: Get::NoHitYet, fence_due: false, unproven: Vec::new() };
        Sent { writer, batches: VecDeque::new(), replies, quickest: None, slowest: Duration::ZERO }
    }

    /// Writes the batch, which must not be empty.
    #[inline]
    pub fn push(&mut self, link: &Link, mut calls: Box<Batch>, out: &mut Output) {
        calls.close();
        let (at, is_get) = (Instant::now(), |call: &Entry| call.op.is_text_get());
        // One `END` is like another. A get that is alone on the wire, as most are, needs no fence.
        let numbered = self.replies.profile.dialect.numbers_fences();
        let must_be_parted = |next: &Entry| is_get(next) || !numbered;
        let last = self.batches.back().and_then(|batch| batch.calls.entries.last());
        if last.map_or(self.replies.get == Get::Ending, is_get) && calls.entries.first().is_some_and(must_be_parted) {
            self.fence(out);
        }
        let (mut rest, text) = (&mut calls.entries[..], &calls.text);
        while let Some(end) = rest.iter().position(|call| call.next != Next::Key) {
            let (line, later) = rest.split_at_mut(end + 1);
            let fenced = match &line[0].request {
                _ if line[0].op.is_plain_get() => {
                    self.writer.gets(line[0].op, text.keys(&line[0], &line[end]), out);
                    false
                }
                Some(request) => self.write_other(link, request, at, out),
                None => {
                    self.writer.meta_read(&text.read(&line[0]), out);
                    !numbered
                }
            };
            if fenced || is_get(&line[0]) && later.first().is_some_and(must_be_parted) {
                self.writer.fence(out);
                line[end].next = Next::Fence;
            }
            rest = later;
        }
        self.batches.push_back(SentBatch { at, calls, answered: 0 });
    }

    /// Returns whether a fence has to follow. What depends on the server is decided here, since
    /// another may have taken its place while the request waited.
    #[inline(never)]
    fn write_other(&mut self, link: &Link, request: &Request, now: Instant, out: &mut Output) -> bool {
        let Replies { profile, tokens, .. } = &self.replies;
        let mut adapted = None;
        if request.is_conditional() {
            tokens.untag(adapted.insert(request.clone()), now);
        }
        if request.op == Op::Md && profile.forgets_marks_from.is_some() && link.server.keeps_stale_values() {
            let flags = &mut adapted.get_or_insert_with(|| request.clone()).meta;
            if flags.has(b'I') {
                b"Ix".iter().for_each(|&letter| flags.remove(letter));
            }
        }
        self.writer.request(adapted.as_ref().unwrap_or(request), out);
        !request.op.is_text_get() && profile.needs_fence(request)
    }

    /// Puts a fence behind all that has been sent, unless one is there.
    fn fence(&mut self, out: &mut Output) {
        let is_fenced = match self.batches.back_mut().and_then(|batch| batch.calls.entries.last_mut()) {
            Some(last) => std::mem::replace(&mut last.next, Next::Fence) == Next::Fence,
            None => std::mem::replace(&mut self.replies.fence_due, true),
        };
        if !is_fenced {
            self.writer.fence(out);
        }
    }

    /// An error may stand for replies that memcached has thrown away. A fence shows that sooner than a timeout.
    #[inline]
    pub fn question_errors(&mut self, out: &mut Output) {
        if matches!(self.replies.unproven.last(), Some((_, Reply::Failed(_) | Reply::Refused(_) | Reply::Meta(_), _))) {
            self.fence(out);
        }
    }

    /// Whether more may be sent. Where fences are all alike, only the end of the replies proves any.
    #[inline]
    pub fn takes_more(&self) -> bool {
        self.replies.unproven.is_empty() || self.replies.profile.dialect.numbers_fences()
    }

    pub fn is_empty(&self) -> bool {
        self.batches.is_empty() && self.replies.unproven.is_empty()
    }

    /// When the oldest unfinished call was sent.
    pub fn oldest(&self) -> Option<Instant> {
        self.replies.unproven.first().map(|(.., at)| *at).or(self.batches.front().map(|batch| batch.at))
    }

    /// The first error that nothing has proven.
    pub fn complaint(&self) -> Option<&str> {
        self.replies.unproven.iter().find_map(|(_, reply, _)| match reply {
            Reply::Failed(failure) => Some(failure.message()),
            _ => None,
        })
    }

    /// Gives up on every call. Each comes with the time at which it was sent.
    pub fn abandon(self, link: &Link) -> Vec<(Call, Option<Instant>)> {
        let time = |batch: &SentBatch| {
            link.counters().latency.observe_time(batch.at.elapsed(), batch.unanswered().len() as u64)
        };
        let unanswered = self.batches.into_iter().inspect(time);
        (self.replies.unproven.into_iter().map(|(call, _, at)| (call, Some(at))))
            .chain(unanswered.flat_map(|SentBatch { at, calls, answered }| {
                calls.into_calls(answered).into_iter().map(move |call| (call, Some(at)))
            }))
            .collect()
    }

    /// Finishes a call for each whole and proven reply in `input`.
    #[inline]
    pub fn deliver(&mut self, link: &Rc<Link>, input: &mut BytesMut, now: Instant) -> Result<(), Unread> {
        let replies = &mut self.replies;
        while replies.read_between_calls(link, input)? {
            let is_last = self.batches.len() == 1;
            let batch = self.batches.front_mut().ok_or(Unread::Nonsense)?;
            let before = batch.answered;
            let delivered = replies.deliver(link, batch, is_last, input, now);
            let took = now - batch.at;
            link.counters().latency.observe_time(took, (batch.answered - before) as u64);
            self.quickest = Some(self.quickest.map_or(took, |quickest| quickest.min(took)));
            self.slowest = self.slowest.max(took);
            if let Some(batch) = self.batches.pop_front_if(|batch| batch.unanswered().is_empty()) {
                batch.calls.recycle();
            }
            delivered?;
        }
        if self.batches.is_empty() && !replies.fence_due && replies.get != Get::Ending {
            replies.release(link);
        }
        Ok(())
    }
}

impl SentBatch {
    #[inline]
    fn unanswered(&self) -> &[Entry] {
        &self.calls.entries[self.answered..]
    }
}

impl Replies {
    /// Reads the `END` and the fence that are due, and returns whether there is more input.
    #[inline]
    fn read_between_calls(&mut self, link: &Rc<Link>, input: &mut BytesMut) -> Result<bool, Unread> {
        if self.get == Get::Ending && !input.is_empty() {
            read_end(input)?;
            self.get = Get::NoHitYet;
        }
        if self.fence_due && !input.is_empty() {
            let proves = self.reader.fence(input)?;
            self.fence_due = false;
            if proves {
                self.release(link);
            }
        }
        Ok(!input.is_empty())
    }

    /// Until the batch or the input ends.
    #[inline]
    fn deliver(
        &mut self,
        link: &Rc<Link>,
        batch: &mut SentBatch,
        is_last: bool,
        input: &mut BytesMut,
        now: Instant,
    ) -> Result<(), Unread> {
        loop {
            if !(self.unproven.is_empty() && self.relay_hits(link, batch, input, now)) {
                self.deliver_one(link, batch, is_last, input, now)?;
            }
            if batch.unanswered().is_empty() || !self.read_between_calls(link, input)? {
                return Ok(());
            }
        }
    }

    /// The usual case, in a loop of its own: hits of plain reads, which go to their clients as they are.
    /// Returns whether there were any.
    #[inline]
    fn relay_hits(&mut self, link: &Rc<Link>, batch: &mut SentBatch, input: &mut BytesMut, now: Instant) -> bool {
        let (mut rest, mut hits, tags_cas) = (&input[..], 0, self.tokens.are_tagged(now));
        while let Some(call @ Entry { request: None, .. }) = batch.calls.entries.get_mut(batch.answered) {
            let read = batch.calls.text.read(call);
            if tags_cas && read.wants_cas() {
                break;
            }
            if read.op == Op::Mg {
                let Some((_, after)) = self.reader.meta_hit(rest, read.flags).filter(|(hit, _)| call.to.relay(hit))
                else {
                    break;
                };
                self.reader.pass_hit();
                rest = &rest[rest.len() - after.len()..];
            } else {
                let Some((hit, after)) = plain_hit(rest, read.op, read.key) else { break };
                if !call.joined.is_empty() {
                    hits += call.joined.len();
                    call.joined.retain(|to| !to.relay(&[hit]));
                    hits -= call.joined.len();
                }
                if !call.joined.is_empty() || !call.to.relay(&[hit]) {
                    break;
                }
                (rest, self.get) = (after, if call.next == Next::Key { Get::HasHit } else { Get::Ending });
            }
            (hits, batch.answered, self.fence_due) = (hits + 1, batch.answered + 1, call.next == Next::Fence);
            if self.fence_due || self.get == Get::Ending {
                break;
            }
        }
        link.finish_relayed(Outcome::Found, hits);
        let relayed = input.len() - rest.len();
        input.advance(relayed);
        relayed > 0
    }

    #[inline(never)]
    fn deliver_one(
        &mut self,
        link: &Rc<Link>,
        batch: &mut SentBatch,
        is_last: bool,
        input: &mut BytesMut,
        now: Instant,
    ) -> Result<(), Unread> {
        let Batch { entries, text, .. } = &mut *batch.calls;
        let first = entries.get_mut(batch.answered).ok_or(Unread::Nonsense)?;
        if !first.op.is_text_get() {
            let read = self.reader.reply(input, text.request(first))?;
            match &read {
                Read::Proven(_) => self.release(link),
                Read::Unproven(reply) => self.check_objection(reply, first.next)?,
            }
            self.finish_next(link, batch, read, now);
            return Ok(());
        }
        let (mut more, calls) = (true, batch.unanswered());
        let line = calls.iter().take_while(|call| std::mem::replace(&mut more, call.next == Next::Key));
        let mut keys = line.map(|call| batch.calls.text.key(call));
        // Misses are passed over first, so that the hit behind them can be relayed.
        if let Some(misses @ 1..) = hit_key(input).and_then(|key| keys.position(|asked| asked == key)) {
            (0..misses).for_each(|_| _ = self.finish_next(link, batch, Read::Proven(Reply::MISS), now));
            self.get = Get::HasHit;
            return Ok(());
        }
        match read_get_part(input, calls.first().map(|call| batch.calls.text.key(call)))? {
            GetPart::Hit(item) => {
                let more = self.finish_next(link, batch, Read::Proven(Reply::Hit(item)), now);
                self.get = if more { Get::HasHit } else { Get::Ending };
            }
            GetPart::End(reply) => {
                self.check_objection(&reply, Next::Other)?;
                let ends_all = is_last
                    && input.is_empty()
                    && calls.iter().rev().skip(1).all(|call| call.next == Next::Key)
                    && calls.last().is_some_and(|last| last.next == Next::Other);
                let is_proven = !reply.is_error() && (self.get == Get::HasHit || ends_all);
                let read = if is_proven { Read::Proven } else { Read::Unproven };
                while self.finish_next(link, batch, read(reply.clone()), now) {}
                self.get = Get::NoHitYet;
            }
        }
        Ok(())
    }

    /// Every request that memcached can object to has a fence behind it. So an objection to any other is a neighbour's.
    fn check_objection(&self, reply: &Reply, next: Next) -> Result<(), Unread> {
        let is_stray =
            matches!(reply, Reply::Refused(_)) && next != Next::Fence && self.profile.dialect.numbers_fences();
        if is_stray { Err(Unread::Nonsense) } else { Ok(()) }
    }

    /// Returns whether another key of the same get follows.
    fn finish_next(&mut self, link: &Rc<Link>, batch: &mut SentBatch, read: Read, now: Instant) -> bool {
        let Some(entry) = batch.calls.entries.get_mut(batch.answered) else { return false };
        // A key can be asked for twice, so it proves nothing about the replies before it. It waits its turn.
        let waits = matches!(read, Read::Unproven(_)) || !self.unproven.is_empty();
        let (next, Read::Proven(mut reply) | Read::Unproven(mut reply)) = (entry.next, read);
        (batch.answered, self.fence_due) = (batch.answered + 1, next == Next::Fence);
        if !waits && entry.request.is_none() && entry.joined.is_empty() && reply == Reply::MISS && entry.to.relay(&[]) {
            link.finish_relayed(Outcome::NotFound, 1);
            return next == Next::Key;
        }
        let call = batch.calls.text.take_call(entry);
        if self.tokens.are_tagged(now) && call.request.wants_cas() {
            reply.map_cas(|cas| self.tokens.tagged(cas));
        }
        if let Reply::Failed(failure) = &reply
            && !self.profile.is_memcached
            && call.request.is_plain_set()
        {
            // The server behind a proxy may be down, and a plain set is no lock.
            reply = Failure::new(Cause::Remote, failure.message()).into();
        }
        if waits {
            self.unproven.push((call, reply, batch.at));
        } else {
            link.finish(call, reply, Some(batch.at));
        }
        next == Next::Key
    }

    #[inline]
    fn release(&mut self, link: &Rc<Link>) {
        if !self.unproven.is_empty() {
            std::mem::take(&mut self.unproven)
                .into_iter()
                .for_each(|(call, reply, at)| link.finish(call, reply, Some(at)));
        }
    }
}
