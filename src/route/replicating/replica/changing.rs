//! Whatever one replica has to decide, and bringing its outcome to the others.
//!
//! A change reaches the decider first, and the others get [copies](crate::route::parts::copy) of its item. So all
//! end with what the decider has, in whichever order several sidecars' copies arrive. The client is answered when
//! every replica has the outcome, or is owed a delete.

use std::rc::Rc;

use futures::future::{join_all, ready};

use super::refill;
use super::replicas::{Replicas, can_copy, link_of};
use crate::metrics::Event;
use crate::protocol::{Cause, Class, Failure, Item, Op, Reply, Request};
use crate::route::handle::Handle;
use crate::route::parts::copy::{Found, Place, past_placeholders, read_past_placeholders};
use crate::route::parts::effect::{self, found_nothing};
use crate::route::parts::hold_off::Source;
use crate::route::parts::purge::{best_delete, unrecorded};

struct Change<'a> {
    replicas: &'a Rc<Replicas>,
    request: &'a Rc<Request>,
    order: Vec<&'a Handle>,
}

/// An `Err` is a reply too: that of a journal which could not take a debt.
pub async fn send(replicas: &Rc<Replicas>, request: Rc<Request>) -> Result<Reply, Reply> {
    let change = Change { replicas, request: &request, order: replicas.in_deciding_order(&request) };
    if request.op.class() == Class::Delete && !request.is_conditional() {
        return Ok(change.delete(&change.order, &request).await);
    }
    change.make().await
}

impl Change<'_> {
    /// The decider is first, since a lock must not be free on the others while it is still held there.
    async fn delete(&self, replicas: &[&Handle], delete: &Rc<Request>) -> Reply {
        let ask = |replica: &Handle| {
            refill::hold_off(self.replicas, replica, delete, Source::Changing);
            replica.ask(delete.clone())
        };
        let mut replies = Vec::new();
        while replies.len() < replicas.len() && replies.last().is_none_or(is_missed) {
            replies.push(ask(replicas[replies.len()]).await);
        }
        replies.extend(join_all(replicas[replies.len()..].iter().map(|replica| ask(replica))).await);
        self.hold_off_for_debts(replicas, &replies);
        best_delete(replies.into_iter().map(ready).collect(), Reply::is_success).await
    }

    /// A replica that has missed a delete must not refill the others before the debt has reached it.
    fn hold_off_for_debts(&self, asked: &[&Handle], replies: &[Reply]) {
        let missed: Vec<_> =
            asked.iter().zip(replies).filter(|(_, reply)| is_missed(reply)).map(|(it, _)| it.id).collect();
        for replica in self.order.iter().filter(|replica| !missed.is_empty() && !missed.contains(&replica.id)) {
            refill::hold_off(self.replicas, replica, self.request, Source::Owed);
        }
    }

    async fn make(&self) -> Result<Reply, Reply> {
        let request = self.request;
        // A set knows its outcome, so with a look at the others beforehand it need not be read back.
        let looks =
            self.order[1..].iter().map(async |replica| match request.is_plain_set() && can_copy(replica, request) {
                true => Some(self.place(replica).lease().await),
                false => None,
            });
        let looks = join_all(looks).await;

        let (mut failed, mut reply) = (Vec::new(), Reply::from(Failure::DOWN));
        for replica in &self.order {
            reply = self.decide(replica).await;
            if !self.passes_on(&reply) {
                break;
            }
            failed.push((*replica, reply.clone()));
        }
        let rest = &self.order[failed.len()..];
        let looks = || looks.iter().skip(failed.len());
        let Some((decider, others)) = rest.split_first() else { return Ok(reply) };

        let is_change = effect::changes(request) && !effect::takes_lease(request)
            || request.op == Op::LeaseSet
            || request.meta.has(b'T');
        let has_changed = is_change && !(found_nothing(&reply) || reply.is_exists() || reply.is_error());
        let is_removed =
            has_changed && effect::removes_at_once(request) || request.replaces_value() && reply.is_declined();
        // One that has not answered may have made the change all the same.
        let is_outdated =
            |failure: &Reply| has_changed || is_removed || is_change && failure.cause() != Some(Cause::Down);
        let mut outdated: Vec<_> =
            failed.iter().filter(|(_, failure)| is_outdated(failure)).map(|(replica, _)| *replica).collect();
        if is_removed {
            outdated.extend(others);
        } else if has_changed {
            let copies = others.iter().zip(looks()).map(|(other, look)| self.copy(decider, other, look.clone()));
            outdated.extend(
                others
                    .iter()
                    .zip(join_all(copies).await)
                    .filter(|(_, is_current)| !is_current)
                    .map(|(other, _)| *other),
            );
        } else {
            let leases =
                others.iter().zip(looks()).filter_map(|(other, look)| Some((other, look.as_ref()?.as_ref().ok()?)));
            join_all(leases.map(|(other, seen)| self.place(other).give_up(seen))).await;
            if reply.is_success() && request.op.is_read() {
                let restarted =
                    others.iter().filter(|other| link_of(other, request).is_some_and(|link| link.may_lack_keys()));
                restarted.for_each(|other| refill::in_the_background(self.replicas, other, decider, request));
            }
        }
        self.remove_from(&outdated, is_removed).await.map(|()| reply)
    }

    /// Whether the next replica may decide in place of one that gave this reply.
    fn passes_on(&self, reply: &Reply) -> bool {
        match reply.cause() {
            // It is up, so its lock or counter is still the real one.
            Some(Cause::Declined) => self.request.is_plain_set() || self.request.only_looks(),
            Some(Cause::Journal | Cause::BadKey | Cause::NoRoute) => false,
            cause => cause.is_some() || *reply == Reply::Owed,
        }
    }

    /// A decider that has restarted empty is refilled before it decides.
    async fn decide(&self, decider: &Handle) -> Reply {
        let request = self.request;
        let may_lack_room = || {
            link_of(decider, request)
                .is_some_and(|link| link.is_known_to(|it| it.may_lack_room(request)) != Some(false))
        };
        if effect::changes(request) && effect::removes_at_once(request) || request.replaces_value() && may_lack_room() {
            refill::hold_off(self.replicas, decider, request, Source::Changing);
        }
        let ask = async |request: &Rc<Request>| decider.ask(request.clone()).await;
        if !self.replicas.refill || request.is_plain_set() || request.op == Op::LeaseSet || !can_copy(decider, request)
        {
            return ask(request).await;
        }
        if effect::creates(request) || effect::takes_lease(request) {
            // Unlike a look, a get leaves the lease of a stale value to be taken.
            match read_past_placeholders(decider, &request.sibling(Op::Get)).await {
                reply if reply.is_error() || reply.is_success() && request.op == Op::LeaseGet => return reply,
                reply if reply.is_success() => {}
                _ => _ = refill::from_any(self.replicas, decider, request).await,
            }
            return ask(request).await;
        }
        let reply = past_placeholders(request, ask(request).await);
        match found_nothing(&reply) && refill::from_any(self.replicas, decider, request).await {
            true => ask(request).await,
            false => reply,
        }
    }

    /// Says whether `other` is left with nothing older than the change. `look` is one from before the change.
    ///
    /// Whoever overtakes the second try has looked at `other` after the first, and so has read the change.
    async fn copy(&self, decider: &Handle, other: &Handle, look: Option<Result<Found, Reply>>) -> bool {
        let (request, target) = (self.request, self.place(other));
        if !can_copy(other, request) || !can_copy(decider, request) {
            return request.is_plain_set() && other.ask(request.clone()).await.is_success();
        }
        if let Some(look) = look {
            let (Ok(seen), (flags, ttl)) = (look, request.stored_as()) else { return false };
            match target.store_for(&Item::new(request.value.clone(), flags, 0), ttl, &seen).await {
                reply if reply.is_success() || reply.is_error() => return reply.is_success(),
                _ => {}
            }
        }
        // Its item may be one that another sidecar has replaced, and a copy would outlast that debt.
        let is_own_value = request.is_plain_set() || effect::is_add(request);
        if !is_own_value && link_of(decider, request).is_some_and(|link| link.may_be_owed()) {
            return false;
        }
        for _ in 0..2 {
            let Ok(seen) = target.lease().await else { return false };
            let stored = match self.place(decider).fetch().await {
                Ok(Found::Item(item)) if seen != Found::Nothing => target.store(&item, &seen).await,
                _ => return false,
            };
            if stored.is_success() || stored.is_error() {
                return stored.is_success();
            }
        }
        true
    }

    async fn remove_from(&self, outdated: &[&Handle], is_removed: bool) -> Result<(), Reply> {
        let delete = Rc::new(self.request.sibling_delete());
        let ask = |replica: &&Handle| {
            if is_removed {
                refill::hold_off(self.replicas, replica, &delete, Source::Changing);
            } else {
                self.replicas.context.counters.count(Event::MissedWrite);
            }
            replica.ask(delete.clone())
        };
        let replies = join_all(outdated.iter().map(ask)).await;
        if is_removed {
            self.hold_off_for_debts(outdated, &replies);
        }
        unrecorded(&replies)
    }

    fn place<'p>(&'p self, child: &'p Handle) -> Place<'p> {
        Place { child, request: self.request }
    }
}

fn is_missed(delete: &Reply) -> bool {
    *delete == Reply::Owed || delete.is_error()
}
