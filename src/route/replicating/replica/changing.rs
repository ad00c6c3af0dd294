//! Whatever one replica has to decide, and bringing its outcome to the others.
//!
//! A change reaches the decider first, and the others get [copies](crate::route::parts::copy) of its item. So all
//! end with what the decider has, in whichever order several sidecars' copies arrive. The client is answered when
//! every replica has the outcome, or is owed a delete.

use std::rc::Rc;

use futures::future::join_all;

use super::deleting::Deletion;
use super::refill::{self, Refill};
use super::replicas::{Replicas, can_copy, link_of};
use crate::metrics::Event;
use crate::protocol::{Cause, Class, Failure, Item, Op, Reply, Request, Status};
use crate::route::handle::Handle;
use crate::route::parts::copy::{Found, Place, past_placeholders, read_past_placeholders};
use crate::route::parts::effect::{self, found_nothing};
use crate::route::parts::hold_off::Source;

const DECIDER_LOST: Failure = Failure::fixed(Cause::Remote, "the replica that decided did not answer again");
const NOT_REFILLED: Failure = Failure::fixed(Cause::Declined, "the replica that decides has yet to get the key");

#[derive(PartialEq)]
enum Copied {
    /// The replica has nothing older than the change.
    Done,
    Failed,
    NoDecider,
}

impl Copied {
    fn by(reply: &Reply) -> Copied {
        if reply.is_success() { Copied::Done } else { Copied::Failed }
    }
}

struct Change<'a> {
    replicas: &'a Rc<Replicas>,
    request: &'a Rc<Request>,
    order: Vec<&'a Handle>,
}

/// An `Err` is a reply too: that of a journal which could not take a debt.
pub async fn send(replicas: &Rc<Replicas>, request: Rc<Request>) -> Result<Reply, Reply> {
    if request.op.class() == Class::Delete && !request.is_conditional() {
        return Ok(Deletion::new(replicas, &request).everywhere().await);
    }
    Change { replicas, request: &request, order: replicas.in_deciding_order(&request) }.make().await
}

impl Change<'_> {
    async fn make(&self) -> Result<Reply, Reply> {
        let request = self.request;
        // A set knows its outcome, so with a look at the others beforehand it need not be read back.
        let looks =
            self.order[1..].iter().map(async |replica| match request.is_plain_set() && can_copy(replica, request) {
                true => Some(self.place(replica).lease().await),
                false => None,
            });
        let looks = join_all(looks).await;

        let (mut outdated, mut failed, mut reply) = (Vec::new(), Vec::new(), Reply::from(Failure::DOWN));
        for (index, decider) in self.order.iter().enumerate() {
            let (others, looks) = (&self.order[index + 1..], &looks[index..]);
            // A gutter in the replica could answer, but its item would not last.
            let is_out = !others.is_empty() && link_of(decider, request).is_some_and(|link| !link.is_up());
            reply = if is_out { Failure::DOWN.into() } else { self.decide(decider).await };
            if !self.passes_on(&reply) {
                match self.spread(&reply, decider, others, looks).await {
                    Ok(left_behind) => {
                        outdated = left_behind;
                        break;
                    }
                    Err(lost) => reply = lost,
                }
            }
            failed.push((*decider, reply.cause()));
        }
        if failed.len() == self.order.len() {
            return Ok(reply);
        }
        // One that has not answered may have made the change all the same.
        let is_news = self.has_changed(&reply) || self.has_removed(&reply);
        let may_have_run = |cause: Option<Cause>| self.is_change() && cause != Some(Cause::Down);
        outdated.extend(failed.into_iter().filter(|(_, cause)| is_news || may_have_run(*cause)).map(|(it, _)| it));
        self.remove_from(&outdated, self.has_removed(&reply)).await.map(|()| reply)
    }

    /// Brings the decider's outcome to the others, and gives those that have to lose the key instead. It fails if
    /// the decider has died with the outcome, so that the next replica has to decide afresh.
    async fn spread<'r>(
        &self,
        reply: &Reply,
        decider: &Handle,
        others: &[&'r Handle],
        looks: &[Option<Result<Found, Reply>>],
    ) -> Result<Vec<&'r Handle>, Reply> {
        if self.has_removed(reply) {
            return Ok(others.into());
        }
        if self.has_changed(reply) {
            let copies =
                join_all(others.iter().zip(looks).map(|(other, look)| self.copy(decider, other, look.clone()))).await;
            if !copies.contains(&Copied::Done) && copies.contains(&Copied::NoDecider) {
                return Err(DECIDER_LOST.into());
            }
            return Ok(others
                .iter()
                .zip(copies)
                .filter(|(_, copied)| *copied != Copied::Done)
                .map(|(it, _)| *it)
                .collect());
        }
        let leases = others.iter().zip(looks).filter_map(|(other, look)| Some((other, look.as_ref()?.as_ref().ok()?)));
        join_all(leases.map(|(other, seen)| self.place(other).give_up(seen))).await;
        for other in others.iter().filter(|_| reply.is_success() && self.request.op.is_read()) {
            if link_of(other, self.request).is_some_and(|link| link.is_up() && link.may_lack_keys()) {
                refill::in_the_background(self.replicas, other, decider, self.request);
            }
        }
        Ok(Vec::new())
    }

    fn is_change(&self) -> bool {
        let request = self.request;
        effect::changes(request) && !effect::takes_lease(request)
            || request.op == Op::LeaseSet
            || request.meta.has(b'T')
    }

    fn has_changed(&self, reply: &Reply) -> bool {
        self.is_change() && !(found_nothing(reply) || reply.is_exists() || reply.is_error())
    }

    fn has_removed(&self, reply: &Reply) -> bool {
        let is_too_large = self.request.replaces_value() && matches!(reply, Reply::Refused(_)) && reply.is_declined();
        is_too_large || self.has_changed(reply) && effect::removes_at_once(self.request)
    }

    /// Whether the next replica may decide in place of one that gave this reply.
    fn passes_on(&self, reply: &Reply) -> bool {
        match reply.cause() {
            // It is up, so its lock or counter is still the real one.
            Some(Cause::Declined | Cause::Busy) => self.request.is_plain_set() || self.request.only_looks(),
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
        // These would go ahead on an absent key, or on the placeholder of a refill.
        let is_unguarded = request.op.is_meta() && request.op.writes_value() && !request.is_conditional();
        let asks_later = effect::creates(request) || effect::takes_lease(request) || is_unguarded;
        let first = match asks_later {
            // Unlike a look, a get leaves the lease of a stale value to be taken.
            true => read_past_placeholders(decider, &request.sibling(Op::Gets)).await,
            false => past_placeholders(request, ask(request).await),
        };
        if !found_nothing(&first) {
            return if asks_later && !first.is_error() && request.op != Op::LeaseGet {
                ask(request).await
            } else {
                first
            };
        }
        match refill::from_any(self.replicas, decider, request).await {
            Refill::OnlyElsewhere if effect::is_add(request) => Reply::Status(Status::NotStored),
            Refill::OnlyElsewhere if request.op.class() == Class::Arithmetic => NOT_REFILLED.into(),
            Refill::Nowhere | Refill::OnlyElsewhere if !asks_later => first,
            _ => ask(request).await,
        }
    }

    /// `look` is one from before the change.
    ///
    /// Whoever overtakes the second try has looked at `other` after the first, and so has read the change.
    async fn copy(&self, decider: &Handle, other: &Handle, look: Option<Result<Found, Reply>>) -> Copied {
        let (request, target) = (self.request, self.place(other));
        if !can_copy(other, request) || !can_copy(decider, request) {
            return if request.is_plain_set() { Copied::by(&other.ask(request.clone()).await) } else { Copied::Failed };
        }
        if let Some(look) = look {
            let (Ok(seen), (flags, ttl)) = (look, request.stored_as()) else { return Copied::Failed };
            match target.store_for(&Item::new(request.value.clone(), flags, 0), ttl, &seen).await {
                reply if reply.is_success() || reply.is_error() => return Copied::by(&reply),
                _ => {}
            }
        }
        // Its item may be one that another sidecar has replaced, and a copy would outlast that debt.
        let is_own_value = request.is_plain_set() || effect::is_add(request);
        if !is_own_value && link_of(decider, request).is_some_and(|link| link.may_be_owed()) {
            return Copied::Failed;
        }
        for _ in 0..2 {
            let Ok(seen) = target.lease().await else { return Copied::Failed };
            let stored = match self.place(decider).fetch().await {
                Ok(Found::Item(item)) if seen != Found::Nothing => target.store(&item, &seen).await,
                Ok(_) => return Copied::Failed,
                Err(_) => {
                    target.give_up(&seen).await;
                    return Copied::NoDecider;
                }
            };
            if stored.is_success() || stored.is_error() {
                return Copied::by(&stored);
            }
        }
        Copied::Done
    }

    async fn remove_from(&self, outdated: &[&Handle], is_removed: bool) -> Result<(), Reply> {
        if outdated.is_empty() {
            return Ok(());
        }
        let delete = Rc::new(self.request.sibling_delete());
        let mut deletion = Deletion::new(self.replicas, &delete);
        if is_removed {
            return deletion.follow(outdated).await;
        }
        outdated.iter().for_each(|_| self.replicas.context.counters.count(Event::MissedWrite));
        deletion.drop_old_copies(outdated).await
    }

    fn place<'p>(&'p self, child: &'p Handle) -> Place<'p> {
        Place { child, request: self.request }
    }
}
