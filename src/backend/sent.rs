//! The calls that a server has been sent, and the matching of its replies to them.
//!
//! A reply that names nothing is kept until [something proves it](crate::protocol::server).

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use std::vec;

use bytes::{Buf, BytesMut};
use tokio::time::Instant;

use super::Link;
use super::batch::{Call, Next};
use super::restart::Tokens;
use crate::protocol::server::{GetPart, Profile, Read, Reader, Unread, Writer, plain_hit, read_end, read_get_part};
use crate::protocol::{Cause, Failure, Op, Output, Reply, Request};

/// About the least that a hit takes on the wire.
const SHORT_HIT: usize = 64;

pub struct Sent {
    writer: Writer,
    /// Oldest first, and none empty.
    batches: VecDeque<SentBatch>,
    replies: Replies,
    /// The shortest round trip so far.
    pub quickest: Option<Duration>,
}

struct SentBatch {
    at: Instant,
    calls: vec::IntoIter<Call>,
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
        Sent { writer, batches: VecDeque::new(), replies, quickest: None }
    }

    /// Writes the calls, of which there must be some.
    pub fn push(&mut self, link: &Link, mut calls: Vec<Call>, out: &mut Output) {
        let (at, is_get) = (Instant::now(), |call: &Call| call.request.op.is_text_get());
        // One `END` is like another. A get that is alone on the wire, as most are, needs no fence.
        let numbered = self.replies.profile.dialect.numbers_fences();
        let must_be_parted = |next: &Call| is_get(next) || !numbered;
        let last = self.batches.back().and_then(|batch| batch.calls.as_slice().last());
        if last.map_or(self.replies.get == Get::Ending, is_get) && calls.first().is_some_and(must_be_parted) {
            self.fence(out);
        }
        let mut rest = &mut calls[..];
        while let Some(end) = rest.iter().position(|call| call.next != Next::Key) {
            let (line, later) = rest.split_at_mut(end + 1);
            let request = &*line[0].request;
            let fenced = if request.op.is_plain_get() {
                self.writer.gets(request.op, line.iter().map(|call| &call.request.key), out);
                false
            } else {
                self.write_other(link, request, at, out)
            };
            if fenced || is_get(&line[0]) && later.first().is_some_and(must_be_parted) {
                self.writer.fence(out);
                line[end].next = Next::Fence;
            }
            rest = later;
        }
        self.batches.push_back(SentBatch { at, calls: calls.into_iter() });
    }

    /// Returns whether a fence has to follow. What depends on the server is decided here, since
    /// another may have taken its place while the request waited.
    #[inline]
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
        let is_fenced = match self.batches.back_mut().and_then(|batch| batch.calls.as_mut_slice().last_mut()) {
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
        let time =
            |batch: &SentBatch| link.counters().latency.observe_time(batch.at.elapsed(), batch.calls.len() as u64);
        let unanswered = self.batches.into_iter().inspect(time);
        (self.replies.unproven.into_iter().map(|(call, _, at)| (call, Some(at))))
            .chain(unanswered.flat_map(|SentBatch { at, calls }| calls.map(move |call| (call, Some(at)))))
            .collect()
    }

    /// Finishes a call for each whole and proven reply in `input`.
    pub fn deliver(&mut self, link: &Rc<Link>, input: &mut BytesMut, now: Instant) -> Result<(), Unread> {
        let replies = &mut self.replies;
        while replies.read_between_calls(link, input)? {
            let batch = self.batches.front_mut().ok_or(Unread::Nonsense)?;
            let before = batch.calls.len();
            batch.warm(input.len());
            let delivered = replies.deliver(link, batch, input, now);
            let took = now - batch.at;
            link.counters().latency.observe_time(took, (before - batch.calls.len()) as u64);
            self.quickest = Some(self.quickest.map_or(took, |quickest| quickest.min(took)));
            if batch.calls.len() == 0 {
                self.batches.pop_front();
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
    /// Requests have left the CPU's cache by the time that they are answered. Loading them in a
    /// tight loop lets the misses overlap.
    fn warm(&self, input: usize) {
        let calls = self.calls.as_slice().iter().take(input / SHORT_HIT);
        std::hint::black_box(calls.fold(0, |sum, call| sum ^ call.request.key.len() ^ call.request.op as usize));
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
    fn deliver(
        &mut self,
        link: &Rc<Link>,
        batch: &mut SentBatch,
        input: &mut BytesMut,
        now: Instant,
    ) -> Result<(), Unread> {
        let may_relay = !link.is_watched();
        loop {
            let relayed = may_relay && self.unproven.is_empty() && self.relay_hits(link, batch, input, now);
            if !relayed {
                self.deliver_one(link, batch, input, now)?;
            }
            if batch.calls.len() == 0 || !self.read_between_calls(link, input)? {
                return Ok(());
            }
        }
    }

    /// The usual case, in a loop of its own: hits that go to their clients as they are. Returns whether there were any.
    fn relay_hits(&mut self, link: &Rc<Link>, batch: &mut SentBatch, input: &mut BytesMut, now: Instant) -> bool {
        let (mut rest, mut hits, mut others, tags_cas) = (&input[..], 0, 0, self.tokens.are_tagged(now));
        while let Some(call) = batch.calls.as_mut_slice().first_mut() {
            let request = &call.request;
            if tags_cas && request.wants_cas() {
                break;
            }
            if request.op == Op::Mg {
                let Some((hit, after)) = self.reader.meta_hit(rest, request) else { break };
                if !call.to.relay(request, &hit) {
                    break;
                }
                self.reader.pass_hit();
                rest = &rest[rest.len() - after.len()..];
            } else if request.op.is_text_get() {
                let Some((hit, after)) = plain_hit(rest, request) else { break };
                if !call.joined.is_empty() {
                    hits += call.joined.len();
                    call.joined.retain(|to| !to.relay(request, &[hit]));
                    hits -= call.joined.len();
                }
                if !call.joined.is_empty() || !call.to.relay(request, &[hit]) {
                    break;
                }
                (rest, self.get) = (after, if call.next == Next::Key { Get::HasHit } else { Get::Ending });
            } else {
                break;
            }
            (hits, others) = (hits + 1, others + usize::from(!request.op.is_plain_get()));
            self.fence_due = call.next == Next::Fence;
            batch.calls.next();
            if self.fence_due || self.get == Get::Ending {
                break;
            }
        }
        link.finish_relayed(hits, others);
        let relayed = input.len() - rest.len();
        input.advance(relayed);
        relayed > 0
    }

    #[inline(never)]
    fn deliver_one(
        &mut self,
        link: &Rc<Link>,
        batch: &mut SentBatch,
        input: &mut BytesMut,
        now: Instant,
    ) -> Result<(), Unread> {
        let calls = batch.calls.as_slice();
        let request = &calls.first().ok_or(Unread::Nonsense)?.request;
        if !request.op.is_text_get() {
            let read = self.reader.reply(input, request)?;
            match &read {
                Read::Proven(_) => self.release(link),
                Read::Unproven(reply) => self.check_objection(reply, calls[0].next)?,
            }
            self.finish_next(link, batch, read, now);
            return Ok(());
        }
        let mut more = true;
        let line = calls.iter().take_while(|call| std::mem::replace(&mut more, call.next == Next::Key));
        match read_get_part(input, line.map(|call| &call.request.key))? {
            GetPart::Hit(misses, item) => {
                (0..misses).for_each(|_| _ = self.finish_next(link, batch, Read::Proven(Reply::MISS), now));
                let more = self.finish_next(link, batch, Read::Proven(Reply::Hit(item)), now);
                self.get = if more { Get::HasHit } else { Get::Ending };
            }
            GetPart::End(reply) => {
                self.check_objection(&reply, Next::Other)?;
                let read = if self.get == Get::HasHit && !reply.is_error() { Read::Proven } else { Read::Unproven };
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
        let Some(call) = batch.calls.next() else { return false };
        // A key can be asked for twice, so it proves nothing about the replies before it. It waits its turn.
        let waits = matches!(read, Read::Unproven(_)) || !self.unproven.is_empty();
        let (next, Read::Proven(mut reply) | Read::Unproven(mut reply)) = (call.next, read);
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
        self.fence_due = next == Next::Fence;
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
