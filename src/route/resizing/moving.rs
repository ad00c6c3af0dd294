//! One command on a key that moves, in steps 1 and 2.
//!
//! Sidecars in both steps go by one rule: while the old owner has the key, its item is the real one, and the new
//! owner has an equal copy or none. Once it does not, the new owner's is the real one. Step 2 *hands a key over*
//! before it changes it: it copies the item, and then deletes the old one if that is unchanged.

use std::rc::Rc;

use super::lock::Lock;
use super::owner::Owner;
use crate::backend::ReplyTo;
use crate::metrics::Event;
use crate::protocol::{Cause, Class, Failure, Item, Reply, Request, Status};
use crate::route::context::Context;
use crate::route::parts::copy::{Found, Place, read_past_placeholders};
use crate::route::parts::effect::{self, found_nothing, without_creating};
use crate::route::parts::hold_off::{self, Source};
use crate::route::parts::purge::purge;
use crate::route::parts::tag::Tag;

/// How often a step is tried while others keep changing or moving the key.
const TRIES: usize = 8;

const CONTENDED: Failure = Failure::fixed(Cause::Declined, "the key is moving, and others keep changing it");
const NOT_COPIED: Failure = Failure::fixed(Cause::Declined, "the key is moving, and its new owner did not answer");

pub struct Moving<'a> {
    pub old: &'a Owner,
    pub new: &'a Owner,
    pub request: &'a Rc<Request>,
    /// Whether this is step 2. In step 1, sidecars that know of no move may be using the old owner.
    pub is_copying: bool,
    pub context: &'a Context,
}

enum Copied {
    Done(Item),
    /// The new owner's item changed meanwhile.
    Overtaken,
    NoRoom,
    NoSource,
}

impl Moving<'_> {
    pub async fn read(&self, read: &Rc<Request>) -> Reply {
        let mut first = Reply::MISS;
        if self.is_copying {
            // So that the `cas` which follows finds the item that gave the token.
            if read.wants_cas() {
                self.hand_over().await.ok();
            }
            first = read_past_placeholders(&self.new.route, read).await;
            if first.is_success() {
                return first;
            }
        }
        let mut old = read_past_placeholders(&self.old.route, read).await;
        if old.is_success() {
            if self.is_copying {
                self.context.counters.count(Event::OldOwnerHit);
            }
            if self.is_copying && !first.is_error() {
                self.carry_over().await.ok();
            }
            old.map_cas(|cas| old_owners_tag().flip(cas));
            return old;
        }
        if first.is_error() {
            return first;
        }
        // It may have been handed over meanwhile.
        let new = read_past_placeholders(&self.new.route, read).await;
        if new.is_success() || self.is_copying { new } else { old }
    }

    pub async fn take_lease(&self) -> Result<Reply, Reply> {
        let plain = without_creating(self.request);
        let reply = if plain.only_looks() { self.read(&plain).await } else { self.change(&plain).await? };
        Ok(match found_nothing(&reply) {
            true if self.is_copying => self.new.route.ask(self.request.clone()).await,
            true => self.ask_old(self.request).await,
            false => reply,
        })
    }

    /// Only the owner that gave the token accepts it, and any change has voided the placeholders of both.
    pub async fn fill(&self) -> Reply {
        let [first, second] = if self.is_copying { [self.new, self.old] } else { [self.old, self.new] };
        match first.route.ask(self.request.clone()).await {
            reply if reply.is_not_stored() => second.route.ask(self.request.clone()).await,
            reply => reply,
        }
    }

    /// For any command that is not a plain read, a lease's or an unconditional delete.
    pub async fn change(&self, request: &Rc<Request>) -> Result<Reply, Reply> {
        let (creates, mut lock) = (effect::creates(request), None);
        if request.is_plain_set() && !self.is_copying {
            return self.change_old(request).await;
        }
        for _ in 0..TRIES {
            let is_on_old = if self.is_copying { !self.hand_over().await? } else { self.old_has_it().await? };
            if creates && !is_on_old && !self.place(self.new).look().await?.is_item() {
                match lock {
                    None => lock = Some(Lock::take(&self.new.link, request).await?),
                    Some(_) if self.is_copying => return Ok(self.new.route.ask(request.clone()).await),
                    Some(_) => return self.change_old(request).await,
                }
                continue;
            }
            if effect::is_add(request) {
                return Ok(Reply::Status(Status::NotStored));
            }
            // It must not be made afresh on an owner that it has just left.
            let plain = without_creating(request);
            let reply = if is_on_old { self.change_old(&plain).await? } else { self.new.route.ask(plain).await };
            if reply.is_success() && request.meta.has(b'q') {
                return Ok(Reply::Status(Status::Stored));
            }
            if !(found_nothing(&reply) && (is_on_old || creates)) {
                return Ok(reply);
            }
        }
        Err(CONTENDED.into())
    }

    /// Gives the new owner a copy, unless it has one.
    pub async fn carry_over(&self) -> Result<(), Reply> {
        for _ in 0..TRIES {
            let new = self.place(self.new).lease().await?;
            if new.is_item() || !matches!(self.copy(&new).await?, Copied::Overtaken) {
                break;
            }
        }
        Ok(())
    }

    /// Says whether the old owner is now without the key.
    async fn hand_over(&self) -> Result<bool, Reply> {
        for _ in 0..TRIES {
            if !self.old_has_it().await? {
                return Ok(true);
            }
            let new = self.place(self.new).lease().await?;
            match self.copy(&new).await? {
                Copied::Done(item) => {
                    if !new.is_item() && self.request.op.is_read() {
                        self.context.counters.count(Event::OldOwnerHit);
                    }
                    match self.place(self.old).delete_if(item.cas()).await {
                        // Other sidecars may still find it there.
                        Reply::Owed => return Err(Failure::DOWN.into()),
                        reply if reply.is_error() => return Err(reply),
                        reply if !reply.is_exists() => return Ok(true),
                        _ => {}
                    }
                }
                Copied::NoRoom => break,
                Copied::Overtaken | Copied::NoSource => {}
            }
        }
        Ok(false)
    }

    /// A change voids a lease there, whose fill would otherwise become the real item.
    async fn old_has_it(&self) -> Result<bool, Reply> {
        let (old, is_news) = (self.place(self.old), !matches!(self.request.op.class(), Class::Read | Class::Touch));
        match old.look().await? {
            // It is a meta client's own lease, which it is filling or giving up.
            Found::Placeholder { cas, .. } if self.request.meta.unsigned(b'C') == Some(old_owners_tag().flip(cas)) => {
                Ok(true)
            }
            lease @ Found::Placeholder { .. } if is_news => Ok(!old.void(&lease).await?),
            found => Ok(found.is_item()),
        }
    }

    /// `new` is what the new owner has just been seen to have.
    async fn copy(&self, new: &Found) -> Result<Copied, Reply> {
        let target = self.place(self.new);
        let item = match self.source().await {
            Ok(Found::Item(item)) => item,
            other => {
                target.give_up(new).await;
                return other.map(|_| Copied::NoSource);
            }
        };
        match target.store(&item, new).await {
            reply if reply.is_success() => Ok(Copied::Done(item)),
            reply if reply.is_declined() || *new == Found::Nothing => Ok(Copied::NoRoom),
            reply if reply.is_error() => Err(reply),
            _ => Ok(Copied::Overtaken),
        }
    }

    /// The old owner's item, unless some sidecar owes it a delete. That is then delivered here.
    async fn source(&self) -> Result<Found, Reply> {
        let (old, marker) = (self.place(self.old), hold_off::is_there(&self.new.link, &self.request.key, Source::Owed));
        match futures::future::try_join(marker, old.fetch()).await? {
            (true, outdated @ Found::Item(_)) => old.void(&outdated).await.map(|_| Found::Nothing),
            (_, found) => Ok(found),
        }
    }

    /// Makes the change on the old owner, and brings any copy up to date.
    async fn change_old(&self, request: &Rc<Request>) -> Result<Reply, Reply> {
        let before = match self.place(self.new).look().await {
            Err(failure) if !request.is_plain_set() => return Err(failure),
            before => before,
        };
        let reply = self.ask_old(request).await;
        let is_refused_set = request.replaces_value() && reply.is_declined();
        if found_nothing(&reply) || reply.is_exists() || reply.is_error() && !is_refused_set {
            return Ok(reply);
        }
        let is_current = match before {
            Ok(before) if !effect::removes(request) && !is_refused_set => self.refresh(&before).await,
            _ => Ok(false),
        };
        match is_current {
            Ok(true) => Ok(reply),
            // A delete that is owed could land after the hand-over, and end a counter or a lock.
            Err(_) if !request.is_plain_set() => Err(NOT_COPIED.into()),
            _ => purge([&self.new.route], request).await.map(|()| reply),
        }
    }

    /// Says whether the new owner is left with no outdated copy. `before` is what it had before the change.
    ///
    /// Whoever overtakes the second try has looked at the new owner after the first, and so has read the change.
    async fn refresh(&self, before: &Found) -> Result<bool, Reply> {
        let target = self.place(self.new);
        for _ in 0..2 {
            let new = if self.is_copying { target.lease().await? } else { target.look().await? };
            let is_done = match &new {
                Found::Nothing => true,
                Found::Placeholder { .. } if !self.is_copying => target.void(&new).await?,
                _ => match self.copy(&new).await? {
                    Copied::Done(_) => true,
                    Copied::Overtaken => false,
                    Copied::NoRoom => return Ok(false),
                    // A hand-over would have rewritten the copy, so the old owner has lost the key in some other way.
                    Copied::NoSource if new.cas() == before.cas() || !new.is_item() => target.void(&new).await?,
                    Copied::NoSource => true,
                },
            };
            if is_done {
                break;
            }
        }
        Ok(true)
    }

    fn ask_old(&self, request: &Rc<Request>) -> impl Future<Output = Reply> + use<> {
        let (mut tagged, (to, reply)) = (request.clone(), ReplyTo::future());
        let to = old_owners_tag().apply(&mut tagged, to);
        self.old.route.send(tagged, to);
        reply
    }

    fn place<'p>(&'p self, owner: &'p Owner) -> Place<'p> {
        owner.place(self.request)
    }
}

/// Keeps a CAS from the old owner from matching by chance on the new.
fn old_owners_tag() -> Tag {
    Tag::of("old owner")
}
