//! `LocalCacheRoute`: keys that are read often are answered from the sidecar's memory.
//!
//! A key is forgotten when a change of it has been answered, and before its client hears of that. So a read
//! that follows the change on any worker finds neither the old value nor a fetch that began before it.

use std::rc::Rc;
use std::sync::Arc;

use crate::backend::ReplyTo;
use crate::config::{Node, NodeId, node};
use crate::metrics::Event;
use crate::net;
use crate::protocol::translate::{hit_for, is_hidden, needs_only_item, reply_with, revealing};
use crate::protocol::{Flags, Op, PlainRead, Reply, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{FirstServer, Handle, Hop, Route};
use crate::route::parts::local_cache::{Fetch, Fetched, LocalCache, Lookup};

struct Local {
    child: Handle,
    cache: Arc<LocalCache>,
    /// A refresh is then an `mg`, so that its miss takes no lease which nobody would fill.
    gets_take_leases: bool,
    context: Rc<Context>,
}

impl Blueprint for node::LocalCache {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        let context = builder.context.clone();
        let gets_take_leases =
            builder.plan.nodes.iter().any(|node| matches!(node, Node::Lease(lease) if lease.transparent));
        Rc::new(Local {
            child: builder.child(self.child),
            cache: context.local_caches.of(self),
            gets_take_leases,
            context,
        })
    }

    /// A read that is answered here would overtake a change that is on its way.
    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl Local {
    /// Whether the read has been to its server already, and has only to be seen by the routes.
    fn has_returned(&self, read: &Request) -> bool {
        let first = self.child.route.first_server(&PlainRead::of(read), read.origin.client);
        first.is_some_and(|first| first.server.has_returned())
    }

    fn fetch(self: Rc<Self>, fetch: Fetch, read: Rc<Request>, to: ReplyTo) {
        let (child, asked) = (self.child.clone(), revealing(&read));
        let keep = move |reply: Reply| {
            let is_hidden = matches!(&reply, Reply::Meta(meta) if is_hidden(meta));
            let fetched: Fetched = match &reply {
                Reply::Failed(failure) => Err(failure.clone()),
                _ => Ok(reply.item().filter(|_| !is_hidden).and_then(|item| item.as_block(&read.key))),
            };
            self.cache.finish(fetch, &fetched, net::now());
            to.send(match reply.item() {
                Some(item) => reply_with(&read, &reply, item),
                None => reply,
            });
        };
        child.send(asked, ReplyTo::then(keep));
    }
}

impl Route for Local {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if !needs_only_item(request.op, request.meta.as_bytes()) || self.has_returned(&request) {
            let to = self.context.forgetting(&request, to);
            return self.child.send(request, to);
        }
        let lookup = self.cache.look(&request, net::now());
        let is_served = matches!(lookup, Lookup::Hit(..) | Lookup::Wait(_));
        self.context.counters.count(if is_served { Event::LocalHit } else { Event::LocalMiss });
        if is_served {
            // Under a transparent lease, a hit ends this client's miss.
            self.context.misses.borrow_mut().remove(&request);
        }
        match lookup {
            Lookup::Pass => self.child.send(request, to),
            Lookup::Fetch(fetch) => self.fetch(fetch, request, to),
            Lookup::Hit(item, refresh) => {
                to.send(hit_for(&request, &item));
                if let Some(fetch) = refresh {
                    let meta = || Rc::new(Request { meta: Flags::of("v"), ..request.sibling(Op::Mg) });
                    let read = if self.gets_take_leases && request.key.is_spellable() { meta() } else { request };
                    self.fetch(fetch, read, ReplyTo::Nobody);
                }
            }
            Lookup::Wait(fetched) => to.after(async move {
                match fetched.await {
                    Ok(Ok(Some(item))) => hit_for(&request, &item),
                    Ok(Err(failure)) => failure.into(),
                    // A route below may make something of each client's miss, such as a lease.
                    Ok(Ok(None)) | Err(_) => self.child.ask(request).await,
                }
            }),
        }
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        let first = self.child.route.first_server(read, client)?;
        let cache = needs_only_item(read.op, read.flags).then_some(&*self.cache);
        first.cache.is_none().then_some(FirstServer { cache, ..first })
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child.only_hop(request)
    }
}
