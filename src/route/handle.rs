//! What a route does with a request, and how its parents hold it.

use std::rc::Rc;

use super::leaf::Leaf;
use super::parts::local_cache::LocalCache;
use crate::backend::ReplyTo;
use crate::config::NodeId;
use crate::protocol::{PlainRead, Reply, Request};

pub trait Route {
    /// Must lead to exactly one reply on `to`.
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo);

    /// Every child that the request could reach from here, without sending anything. This is how
    /// `explain` draws a path, and how a missed write finds the servers that it is owed to.
    fn hops(&self, request: &Rc<Request>) -> Vec<Hop>;

    /// The server that [`Route::send`] would give a plain read to first, if a hit there is the answer and
    /// the way there leaves no trace. The read then goes straight to it, and the routes see it only if it fails.
    fn first_server(&self, _: &PlainRead<'_>, _client: u32) -> Option<FirstServer<'_>> {
        None
    }

    /// Whether the request has reached its first children by the time that `send` returns.
    fn sends_at_once(&self, _: &Request) -> bool {
        true
    }

    /// Which of its hops get copies from which, so that a delete has to take care.
    fn copies(&self) -> Copies {
        Copies::None
    }

    /// Brings the key to its new owner, if this is a pool whose keys are moving. Any reply but an error says that it has.
    fn carry_over(self: Rc<Self>, _: Rc<Request>, to: ReplyTo) {
        to.send(Reply::MISS);
    }

    /// The place among its children that it gives the request, if it is a hash.
    fn hashes_to(&self, _: &Request) -> Option<usize> {
        None
    }

    /// The server that this route is, if it is one.
    fn as_leaf(&self) -> Option<&Leaf> {
        None
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Copies {
    None,
    FromTheFirst,
    FromAny,
}

pub struct FirstServer<'a> {
    pub server: &'a Leaf,
    /// Whether a route on the way does something about a miss.
    pub sees_misses: bool,
    /// One on the way, which is asked first.
    pub cache: Option<&'a LocalCache>,
}

impl FirstServer<'_> {
    pub fn seeing_misses(self) -> Self {
        FirstServer { sees_misses: true, ..self }
    }
}

/// When a request takes a hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum When {
    Always,
    /// By chance or by load, as one of several.
    Sometimes,
    AfterFailure,
    /// After a miss or a failure.
    AfterMiss,
    /// Always, with no say in the reply.
    Background,
    /// Never, but a copy that it has outdated there is removed.
    Outdated,
}

impl When {
    /// The hops of a route that always sends to its first child, and to the others at this time.
    pub fn after_first<'a>(self, children: impl IntoIterator<Item = &'a Handle>, request: &Rc<Request>) -> Vec<Hop> {
        let times = std::iter::once(When::Always).chain(std::iter::repeat(self));
        children.into_iter().zip(times).map(|(child, when)| child.hop(when, request)).collect()
    }
}

pub struct Hop {
    pub when: When,
    pub child: Handle,
    pub request: Rc<Request>,
}

/// A route, as its parents hold it.
#[derive(Clone)]
pub struct Handle {
    pub route: Rc<dyn Route>,
    pub id: NodeId,
}

impl Handle {
    #[inline]
    pub fn send(&self, request: impl Into<Rc<Request>>, to: ReplyTo) {
        self.route.clone().send(request.into(), to);
    }

    /// Sends at once, not when the future is first polled.
    pub fn ask<R: Into<Rc<Request>>>(&self, request: R) -> impl Future<Output = Reply> + use<R> {
        let (to, reply) = ReplyTo::future();
        self.send(request, to);
        reply
    }

    pub fn hop(&self, when: When, request: &Rc<Request>) -> Hop {
        Hop { when, child: self.clone(), request: request.clone() }
    }

    /// The hops of a route that passes the request to this child alone.
    pub fn only_hop(&self, request: &Rc<Request>) -> Vec<Hop> {
        vec![self.hop(When::Always, request)]
    }
}
