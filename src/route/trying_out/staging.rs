//! `StagingRoute`: the warm child answers, and the staging child is kept filled so that it can take over later.
//!
//! A change reaches the warm child first, and items are copied as `parts::copy` explains. So no copy outlives a delete.

use std::cell::Cell;
use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::node::AllMode;
use crate::config::{NodeId, node};
use crate::metrics::Event;
use crate::protocol::{Class, Item, Op, Reply, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{Copies, Handle, Hop, Route, When};
use crate::route::parts::copy::{Found, Place};
use crate::route::parts::effect;
use crate::route::parts::purge::{purge, unrecorded};
use crate::route::parts::vote::decide;

struct Staging {
    warm: Handle,
    staging: Handle,
    copying: Cell<usize>,
    context: Rc<Context>,
}

impl Blueprint for node::Staging {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        let [warm, staging] = [self.warm, self.staging].map(|id| builder.child(id));
        Rc::new(Staging { warm, staging, copying: Cell::new(0), context: builder.context.clone() })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }

    fn leaves_placeholders_in(&self) -> Vec<NodeId> {
        vec![self.staging]
    }
}

impl Staging {
    fn after_warm(self: Rc<Self>, request: Rc<Request>, reply: Reply, to: ReplyTo) {
        let only_reads = request.only_looks() || effect::takes_lease(&request) && !request.meta.has(b'T');
        let changes = !only_reads && !matches!(request.op, Op::Metaget | Op::Me);
        // The warm child lacks the key, or may have made the change without saying so.
        let is_in_doubt = reply.is_error() || effect::found_nothing(&reply) && !effect::is_add(&request);
        match request.op.class() {
            Class::Delete if !request.is_conditional() => {
                return to.after(async move { self.delete(request, reply).await });
            }
            _ if reply.is_success() && !changes => self.copy_if_absent(request),
            _ if reply.is_success() => match as_staged(&request) {
                Some(change) => return self.feed(change, reply, to),
                None => return to.after(async move { purge([&self.staging], &request).await.err().unwrap_or(reply) }),
            },
            _ if changes && is_in_doubt => crate::net::spawn(self.remove(&request)),
            _ => {}
        }
        to.send(reply);
    }

    async fn delete(&self, request: Rc<Request>, warm: Reply) -> Reply {
        let votes = [(0, warm), (1, self.staging.ask(request.clone()).await)];
        let refusal = unrecorded(votes.iter().map(|(_, reply)| reply)).err();
        refusal.or(decide(AllMode::Sync, &request, &votes, 2)).unwrap_or(Reply::MISS)
    }

    fn remove(&self, change: &Request) -> impl Future<Output = ()> + use<> {
        // Only the server's queue has a limit on values.
        let (staging, change) =
            (self.staging.clone(), Rc::new(Request { value: Default::default(), ..change.clone() }));
        async move { drop(purge([&staging], &change).await) }
    }

    /// The client waits only if its next command on the key could get there first.
    fn feed(self: Rc<Self>, change: Rc<Request>, reply: Reply, to: ReplyTo) {
        let (waits, staged) = (self.staging.may_be_overtaken(&change), self.staging.ask(change.clone()));
        let remove = self.remove(&change);
        let mend = async move {
            if !staged.await.is_success() {
                remove.await;
            }
        };
        if waits {
            return to.after(async move {
                mend.await;
                reply
            });
        }
        crate::net::spawn(mend);
        to.send(reply);
    }

    fn copy_if_absent(self: Rc<Self>, read: Rc<Request>) {
        if self.copying.get() >= self.context.settings.max_shadow_requests {
            return self.context.counters.count(Event::ShadowDropped);
        }
        self.copying.update(|copying| copying + 1);
        crate::net::spawn(async move {
            let [warm, staging] = [&self.warm, &self.staging].map(|child| Place { child, request: &read });
            if let Ok(seen @ Found::Placeholder { is_ours: true, .. }) = staging.lease().await {
                match warm.fetch().await {
                    Ok(Found::Item(item)) => drop(staging.store(&item, &seen).await),
                    _ => staging.give_up(&seen).await,
                }
            }
            self.copying.update(|copying| copying - 1);
        });
    }
}

/// What does to the staging child what this has done to the warm one. A CAS would mean nothing there.
fn as_staged(request: &Rc<Request>) -> Option<Rc<Request>> {
    if request.op.class() != Class::Store || request.extends_value() {
        return (!request.is_conditional())
            .then(|| Rc::new(Request { diverted: true, ..Request::clone(&effect::without_creating(request)) }));
    }
    let (client_flags, ttl) = request.stored_as();
    let set = request.storing(Op::Set, &Item::new(request.value.clone(), client_flags, 0), ttl);
    // With `I`, the warm child may have kept the value only as a stale one.
    (!request.meta.has(b'I')).then(|| Rc::new(Request { diverted: true, ..set }))
}

impl Route for Staging {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let (warm, asked) = (self.warm.clone(), request.clone());
        warm.send(request, ReplyTo::then(move |reply| self.after_warm(asked, reply, to)));
    }

    fn sends_at_once(&self, request: &Request) -> bool {
        request.only_looks()
    }

    fn copies(&self) -> Copies {
        Copies::FromTheFirst
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        let when = if request.op.class() == Class::Delete { When::Always } else { When::Background };
        when.after_first([&self.warm, &self.staging], request)
    }
}
