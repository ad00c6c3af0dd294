//! The leaf of the tree: one server. Here a request becomes something that stock memcached knows.

mod guard;
mod lease;
mod room;
mod tag;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering;

use super::build::Builder;
use super::traits::ServerTraits;
use super::{Context, FirstServer, Hop, Route};
use crate::backend::{Link, ReplyTo};
use crate::config::ServerId;
use crate::protocol::translate::{from_meta, to_meta};
use crate::protocol::{Cause, Class, Failure, Key, Op, PlainRead, Reply, Request};
pub use lease::DEFAULT_LEASE;
use tag::Tag;

/// No route may stand in for this: the pool's real servers would keep their old values.
const NOBODY_TO_OWE: Failure = Failure::fixed(Cause::Journal, "DNS has named no server of the pool yet");

pub struct Server {
    pub link: Rc<Link>,
    keep_routing_prefix: bool,
    /// Whether deletes that it misses are owed to it.
    pub journal: bool,
    traits: ServerTraits,
    tag: Tag,
    context: Rc<Context>,
    /// The reply that the next request has had already, by going straight to the link.
    pub returned: Cell<Option<Reply>>,
}

impl Server {
    pub fn new(id: ServerId, keep_routing_prefix: bool, journal: bool, builder: &Builder) -> Server {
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
            link,
            keep_routing_prefix,
            journal,
            traits,
            context,
            returned: Cell::new(None),
        }
    }

    /// The key as the server has it.
    pub fn key_of(&self, request: &Request) -> Key {
        match &request.prefix {
            Some(prefix) if self.keep_routing_prefix => Key::joined(&[prefix, &request.key]),
            _ => request.key.clone(),
        }
    }

    /// Sends a command that memcached knows, as it is.
    #[inline]
    pub fn forward(&self, request: Rc<Request>, to: ReplyTo) {
        if self.journal && request.op.class() == Class::Delete {
            self.link.send_or_owe(request, to);
        } else {
            self.link.send(request, to);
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
            return self.forward(request, to);
        }
        self.forward(Rc::new(to_meta(&request)), to.map(move |reply| from_meta(&request, reply)));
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
        (!needs_no_look || keeps_cas) && self.has_placeholders() && !self.link.lacks_meta()
    }

    #[inline]
    fn has_placeholders(&self) -> bool {
        self.traits.placeholders || self.context.servers.leases_taken.load(Ordering::Relaxed)
    }

    fn adapt(self: Rc<Self>, mut request: Rc<Request>, mut to: ReplyTo) {
        if !request.op.is_read() && self.link.is_unresolved() {
            return to.send(NOBODY_TO_OWE.into());
        }
        if self.keep_routing_prefix && request.prefix.is_some() {
            request = Rc::new(request.with_key(self.key_of(&request)));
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
            Op::Get | Op::Gets if self.traits.stale_values && !self.link.lacks_meta() => self.get_fresh(request, to),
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
        match self.returned.take() {
            Some(reply) => to.send(reply),
            None => self.adapt(request, to),
        }
    }

    fn first_server(&self, read: &PlainRead<'_>, _client: u32) -> Option<FirstServer<'_>> {
        (!(self.traits.stale_values || self.traits.stands_in && read.wants_cas()))
            .then_some(FirstServer { server: self, sees_misses: false })
    }

    fn hops(&self, _: &Rc<Request>) -> Vec<Hop> {
        Vec::new()
    }

    fn sends_at_once(&self, request: &Request) -> bool {
        !self.guards(request) && !self.asks_for_room(request)
    }

    fn as_server(&self) -> Option<&Server> {
        Some(self)
    }
}
