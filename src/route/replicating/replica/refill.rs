//! Filling a replica that lacks a key from one that has it.
//!
//! Any replica may be the source, so no order of deletes would be safe. A delete leaves a [`hold_off`] marker instead.

use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;

use super::replicas::{Replicas, can_copy, link_of, servers_of};
use crate::metrics::Event;
use crate::net;
use crate::protocol::{Reply, Request, Ttl, unix_now};
use crate::route::handle::Handle;
use crate::route::parts::copy::{Found, Place};
use crate::route::parts::effect::is_about_to_expire;
use crate::route::parts::hold_off::{self, Source};

/// For each route and worker. Beyond it, a key is filled at a later read.
const MAX_IN_THE_BACKGROUND: usize = 4096;
const TRIES: u64 = 8;

/// Keeps the key from being refilled into this replica for a while.
pub fn hold_off(replicas: &Replicas, replica: &Handle, request: &Request, source: Source) {
    if replicas.refill {
        servers_of(replica, request).iter().for_each(|(link, key)| hold_off::put(link, key, source));
    }
}

#[derive(PartialEq)]
pub enum Refill {
    Done,
    Nowhere,
    /// Another replica has the key, and it cannot be copied.
    OnlyElsewhere,
}

/// Commands that find the placeholder of a refill void it, and a delete that is under way holds it off. Both soon pass.
pub async fn from_any(replicas: &Replicas, target: &Handle, request: &Rc<Request>) -> Refill {
    let sources: Vec<_> =
        replicas.children().filter(|child| child.id != target.id && can_copy(child, request)).collect();
    for tries in 0..TRIES {
        let found = join_all(sources.iter().map(|child| Place { child, request }.look())).await;
        let Some((source, _)) = sources.iter().zip(found).find(|(_, found)| found.as_ref().is_ok_and(Found::is_item))
        else {
            return Refill::Nowhere;
        };
        match fill(replicas, target, source, request).await {
            Ok(Refill::OnlyElsewhere) => tokio::time::sleep(Duration::from_millis(tries)).await,
            // The command then meets the target's failure itself.
            outcome => return outcome.unwrap_or(Refill::Done),
        }
    }
    Refill::OnlyElsewhere
}

/// A copy would outlast a debt that this sidecar has yet to hear of, so a source that may have one is left for later.
pub fn in_the_background(replicas: &Rc<Replicas>, target: &Handle, source: &Handle, request: &Rc<Request>) {
    let may_be_owed = || link_of(source, request).is_some_and(|link| link.may_be_owed());
    if replicas.refill && replicas.refilling.get() < MAX_IN_THE_BACKGROUND && !may_be_owed() {
        let (replicas, target, source, request) = (replicas.clone(), target.clone(), source.clone(), request.clone());
        replicas.refilling.update(|count| count + 1);
        net::spawn(async move {
            fill(&replicas, &target, &source, &request).await.ok();
            replicas.refilling.update(|count| count - 1);
        });
    }
}

async fn fill(replicas: &Replicas, target: &Handle, source: &Handle, request: &Rc<Request>) -> Result<Refill, Reply> {
    if !can_copy(target, request) || !can_copy(source, request) {
        return Ok(Refill::Nowhere);
    }
    let place = Place { child: target, request };
    let seen = place.lease().await?;
    if !matches!(seen, Found::Placeholder { .. }) {
        return Ok(if seen.is_item() { Refill::Done } else { Refill::OnlyElsewhere });
    }
    let servers = servers_of(target, request);
    let kinds = |(link, key)| [Source::Changing, Source::Owed].map(|source| hold_off::is_there(link, key, source));
    let markers = join_all(servers.iter().map(|(link, key)| (link, key)).flat_map(kinds)).await;
    let found = match markers.iter().all(|marker| *marker == Ok(false)) {
        true => Place { child: source, request }.fetch().await.ok(),
        false => None,
    };
    let item = match found {
        Some(Found::Item(item)) if !is_about_to_expire(item.ttl()) => item,
        found => {
            place.give_up(&seen).await;
            return Ok(if found.is_some_and(|found| found.is_item()) {
                Refill::Nowhere
            } else {
                Refill::OnlyElsewhere
            });
        }
    };
    // memcached rounds lifetimes, and replicas that expire in turn would otherwise keep a key alive between them.
    let now = unix_now();
    let ttl = item.ttl().remaining(now).map_or(Ttl::FOREVER, |left| Ttl::lasting(left - 1, now));
    let stored = place.store_for(&item, ttl, &seen).await;
    if stored.is_success() {
        replicas.context.counters.count(Event::Refill);
    }
    Ok(if stored.is_success() { Refill::Done } else { Refill::OnlyElsewhere })
}
