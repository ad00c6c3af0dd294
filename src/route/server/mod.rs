//! The leaf of the tree: one server. Here a request becomes something that stock memcached knows.

mod guard;
mod lease;
mod room;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering;

use super::blueprint::Blueprint;
use super::builder::Builder;
use super::context::Context;
use super::handle::{FirstServer, Hop, Route};
use super::leaf::{Leaf, ServerTraits, refuse_reserved};
use super::parts::tag::Tag;
use crate::backend::ReplyTo;
use crate::config::{NodeId, ServerId};
use crate::protocol::translate::{from_meta, to_meta};
use crate::protocol::{Cause, Class, Failure, Op, PlainRead, Reply, Request};

/// No route may stand in for this: the pool's real servers would keep their old values.
const NOBODY_TO_OWE: Failure = Failure::fixed(Cause::Journal, "DNS has named no server of the pool yet");

pub struct ServerNode {
    pub server: ServerId,
    pub keep_routing_prefix: bool,
    pub journal: bool,
}

struct Server {
    leaf: Leaf,
    traits: ServerTraits,
    tag: Tag,
    context: Rc<Context>,
}

impl Blueprint for ServerNode {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(Server::new(self.server, self.keep_routing_prefix, self.journal, builder))
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }

    fn ends_path(&self) -> bool {
        true
    }
}

impl Server {
    fn new(id: ServerId, keep_routing_prefix: bool, journal: bool, builder: &Builder) -> Server {
        let link = builder.links[id.0].clone();
        let (mut traits, context) = (builder.traits[id.0], builder.context.clone());
        // Stale values stay in the server after a reload has removed the route that left them.
        if traits.stale_values {
            context.servers.ever_stale().insert(link.name().into());
        } else if context.servers.ever_stale().contains(link.name()) {
            (traits.stale_values, traits.placeholders) = (true, true);
        }
        if traits.stale_values {
            link.keep_stale_values();
        }
        Server {
            tag: Tag::of(link.name()),
            leaf: Leaf {
                link,
                keep_routing_prefix,
                journal,
                reserves_keys: builder.reserves_keys,
                returned: Cell::new(None),
            },
            traits,
            context,
        }
    }

    /// Sends a command as it is if memcached can take it so, or else as its meta equivalent.
    #[inline]
    fn translate(&self, mut request: Rc<Request>, to: ReplyTo) {
        // memcached can echo a base64 key undecoded, where a space would forge a flag and a newline a reply.
        if !request.key.is_spellable() {
            if request.op == Op::Me && request.key.contains(&b'\n') {
                return to.send(Reply::Refused("CLIENT_ERROR me cannot show a key that holds a newline".into()));
            }
            Rc::make_mut(&mut request).meta.remove(b'k');
        }
        if request.op.is_meta() || request.meta.is_empty() && request.key.is_spellable() {
            return self.leaf.forward(request, to);
        }
        self.leaf.forward(Rc::new(to_meta(&request)), to.map(move |reply| from_meta(&request, reply)));
    }

    async fn ask(&self, request: impl Into<Rc<Request>>) -> Reply {
        let (to, reply) = ReplyTo::future();
        self.translate(request.into(), to);
        reply.await
    }

    /// Whether the command would take a placeholder for an item, so that it needs a look first.
    fn guards(&self, request: &Request) -> bool {
        let op = request.op;
        let needs_no_look = op.is_meta() || op.is_plain_get() || matches!(op, Op::Set | Op::Delete | Op::LeaseSet);
        let keeps_cas = request.empties_item() && !request.meta.has(b'I');
        (!needs_no_look || keeps_cas) && self.has_placeholders() && !self.leaf.link.lacks_meta()
    }

    #[inline]
    fn has_placeholders(&self) -> bool {
        self.traits.placeholders || self.context.servers.leases_taken.load(Ordering::Relaxed)
    }

    fn adapt(self: Rc<Self>, mut request: Rc<Request>, mut to: ReplyTo) {
        if !request.op.is_read() && self.leaf.link.is_unresolved() {
            return to.send(NOBODY_TO_OWE.into());
        }
        if self.leaf.keep_routing_prefix && request.prefix.is_some() {
            request = Rc::new(request.with_key(self.leaf.key_of(&request)));
        }
        if self.leaf.is_reserved(&request.key) {
            return refuse_reserved(to);
        }
        if self.traits.stands_in {
            to = self.tag.apply(&mut request, to);
        }
        if request.op.class() == Class::Store {
            if self.asks_for_room(&request) {
                return self.send_if_there_is_room(request, to);
            }
            to = self.remove_old_if_too_large(&request, to);
        }
        self.dispatch(request, to);
    }

    #[inline]
    fn dispatch(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match request.op {
            Op::Get | Op::Gets if self.traits.stale_values && !self.leaf.link.lacks_meta() => {
                self.get_fresh(request, to)
            }
            Op::Get | Op::Gets | Op::Set | Op::Delete => self.translate(request, to),
            Op::LeaseGet => self.lease_get(&request, to),
            Op::LeaseSet => self.lease_set(request, to),
            Op::Metaget => to.after(async move { self.metaget(&request).await }),
            _ if self.guards(&request) => to.after(async move { self.guarded(request).await }),
            _ => self.translate(request, to),
        }
    }
}

impl Route for Server {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match self.leaf.returned.take() {
            Some(reply) => to.send(reply),
            None => self.adapt(request, to),
        }
    }

    fn first_server(&self, read: &PlainRead<'_>, _client: u32) -> Option<FirstServer<'_>> {
        (!(self.traits.stale_values || self.traits.stands_in && read.wants_cas() || self.leaf.is_reserved(read.key)))
            .then_some(FirstServer { server: &self.leaf, sees_misses: false, cache: None })
    }

    fn hops(&self, _: &Rc<Request>) -> Vec<Hop> {
        Vec::new()
    }

    fn sends_at_once(&self, request: &Request) -> bool {
        !self.guards(request) && !self.asks_for_room(request)
    }

    fn as_leaf(&self) -> Option<&Leaf> {
        Some(&self.leaf)
    }
}
