//! One request to several children, with none of them left holding an old value.
//!
//! A child that fails a write has the key deleted, or owed. A child that is still at work when the
//! client is answered has the write marked as unconfirmed, which keeps other workers from reading
//! the key there and survives a crash.

use std::rc::Rc;

use bytes::Bytes;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, Stream, StreamExt};
use tokio::sync::watch;

use super::purge::{Reached, purge, unrecorded};
use super::vote::{Vote, decide};
use crate::backend::{ReplyTo, Unconfirmed};
use crate::config::node::AllMode;
use crate::metrics::Event;
use crate::protocol::{Class, Op, Reply, Request};
use crate::route::context::Context;
use crate::route::handle::Handle;

type Target = (Handle, Rc<Request>);

pub fn fan_out(context: &Rc<Context>, mode: AllMode, targets: impl Iterator<Item = Target>, to: ReplyTo) {
    let mut targets: Vec<Target> = targets.collect();
    // Becomes true when a child takes the write, and closes when all have answered.
    let op = targets.first().map_or(Op::Get, |(_, request)| request.op);
    let taken = (!matches!(op.class(), Class::Read | Class::Delete)).then(|| watch::Sender::new(false));
    let ask = |(index, (child, request)): (usize, &mut Target)| {
        let reply = child.ask(request.clone());
        // From here on only the key is needed, and only the server's queue has a limit on values.
        if !request.value.is_empty() {
            Rc::make_mut(request).value = Bytes::new();
        }
        let (context, child, request, taken) = (context.clone(), child.clone(), request.clone(), taken.clone());
        async move {
            let reply = reply.await;
            let has_missed = match taken {
                Some(taken) => has_missed(&request, &reply, taken).await,
                // An older server refuses the newer flags of a delete.
                None => op.class() == Class::Delete && matches!(reply, Reply::Refused(_)) && !request.is_conditional(),
            };
            if !has_missed {
                return (index, reply);
            }
            context.counters.count(Event::MissedWrite);
            (index, purge([&child], &request).await.err().unwrap_or(reply))
        }
    };
    let pending: FuturesUnordered<_> = targets.iter_mut().enumerate().map(ask).collect();
    crate::net::spawn(Ballot { targets, pending, votes: Vec::new() }.run(mode, to));
}

/// Whether the child that gave this reply may be left with an old value. One that is up and has
/// declined an `add` that nobody took still holds the lock, and must keep it.
async fn has_missed(request: &Request, reply: &Reply, taken: watch::Sender<bool>) -> bool {
    if reply.is_success() {
        taken.send_replace(true);
    }
    if !reply.is_declined() || request.is_plain_set() {
        return reply.cause().is_some();
    }
    let mut elsewhere = taken.subscribe();
    drop(taken);
    elsewhere.wait_for(|taken| *taken).await.is_ok()
}

struct Ballot<S> {
    targets: Vec<Target>,
    pending: S,
    votes: Vec<Vote>,
}

impl<S: Stream<Item = Vote> + Unpin> Ballot<S> {
    async fn run(mut self, mode: AllMode, to: ReplyTo) {
        let request = self.targets[0].1.clone();
        let mut reply = loop {
            match decide(mode, &request, &self.votes, self.targets.len()) {
                Some(reply) => break reply,
                None => self.votes.extend(self.pending.next().await),
            }
        };
        if request.op.is_read() {
            return to.send(reply);
        }
        if request.is_conditional() {
            self.wait_for_all().await;
            reply = self.follow_the_deciding_server(&request).await.unwrap_or(reply);
        }

        self.take_ready();
        let (mut unconfirmed, recorded) = self.leave_unconfirmed().await;
        if !recorded {
            self.wait_for_all().await;
        }
        self.take_ready();
        to.send(unrecorded(self.votes.iter().map(|(_, reply)| reply)).err().unwrap_or(reply));

        let mut ended = futures::stream::iter(self.votes).chain(self.pending);
        while let Some((child, _)) = ended.next().await {
            unconfirmed.extract_if(.., |(index, _)| *index == child).for_each(|(_, write)| write.end());
        }
    }

    async fn wait_for_all(&mut self) {
        while let Some(vote) = self.pending.next().await {
            self.votes.push(vote);
        }
    }

    fn take_ready(&mut self) {
        while let Some(Some(vote)) = self.pending.next().now_or_never() {
            self.votes.push(vote);
        }
    }

    /// Only the server that gave a CAS can accept it. If it has, the others' copies are outdated.
    async fn follow_the_deciding_server(&self, request: &Request) -> Option<Reply> {
        let (_, accepted) = self.votes.iter().find(|(_, reply)| reply.is_success())?;
        // A fill brings no news, so it outdates nothing.
        let others = self.votes.iter().filter(|(_, reply)| !reply.is_success() && request.routed_as != Op::LeaseSet);
        let purges = others.map(|(child, _)| purge([&self.targets[*child].0], &self.targets[*child].1));
        Some(join_all(purges).await.into_iter().find_map(Result::err).unwrap_or_else(|| accepted.clone()))
    }

    /// Marks the write on every server of the children that have not answered. Returns the marks,
    /// by child, and whether the journal has them all.
    async fn leave_unconfirmed(&self) -> (Vec<(usize, Unconfirmed)>, bool) {
        let (mut marks, mut records) = (Vec::new(), Vec::new());
        for (index, (child, request)) in self.targets.iter().enumerate() {
            if self.votes.iter().any(|(voter, _)| *voter == index) {
                continue;
            }
            child.reach(request, &mut |Reached { server, key, at_once, .. }| {
                if server.journal && key.fits(!key.is_spellable()) {
                    let (mark, record) = server.link.leave_unconfirmed(&key, (!at_once).then_some(request.origin));
                    marks.push((index, mark));
                    records.push(record);
                }
            });
        }
        (marks, join_all(records).await.iter().all(Result::is_ok))
    }
}
