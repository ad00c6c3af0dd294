//! The route tree: one file for each kind of route, built from the plan by each worker.
//!
//! Sending is a plain call, so a request is in its server's batch before the next one is parsed.
//! A route that needs a second step takes it when the first reply comes, through [`ReplyTo`].

mod build;
mod caching;
mod choosing;
mod explain;
mod failing_over;
mod limiting;
mod parts;
mod path;
mod replicating;
mod rewriting;
mod router;
mod server;
mod traits;
mod trying_out;
mod warnings;

pub use path::{Path, When};
pub use router::Router;
pub use warnings::{Warnings, warnings};

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use crate::backend::{ReplyTo, Servers};
use crate::config::NodeId;
use crate::metrics::WorkerCounters;
use crate::protocol::{PlainRead, Reply, Request};

/// What the command line says about routing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub invalid_route_to_default: bool,
    pub allow_only_gets: bool,
    /// For each shadowed server and worker.
    pub max_shadow_requests: usize,
}

trait Route {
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

    fn as_server(&self) -> Option<&server::Server> {
        None
    }
}

struct FirstServer<'a> {
    server: &'a server::Server,
    /// Whether a route on the way does something about a miss.
    sees_misses: bool,
}

impl FirstServer<'_> {
    fn seeing_misses(self) -> Self {
        FirstServer { sees_misses: true, ..self }
    }
}

struct Hop {
    when: When,
    child: Handle,
    request: Rc<Request>,
}

/// A route, as its parents hold it.
#[derive(Clone)]
struct Handle {
    route: Rc<dyn Route>,
    id: NodeId,
}

impl Handle {
    #[inline]
    fn send(&self, request: impl Into<Rc<Request>>, to: ReplyTo) {
        self.route.clone().send(request.into(), to);
    }

    /// Sends at once, not when the future is first polled.
    fn ask<R: Into<Rc<Request>>>(&self, request: R) -> impl Future<Output = Reply> + use<R> {
        let (to, reply) = ReplyTo::future();
        self.send(request, to);
        reply
    }

    fn hop(&self, when: When, request: &Rc<Request>) -> Hop {
        Hop { when, child: self.clone(), request: request.clone() }
    }

    /// The hops of a route that passes the request to this child alone.
    fn only_hop(&self, request: &Rc<Request>) -> Vec<Hop> {
        vec![self.hop(When::Always, request)]
    }
}

/// What the routes of one worker share, from one route file to the next.
struct Context {
    settings: Settings,
    servers: Arc<Servers>,
    counters: Arc<WorkerCounters>,
    misses: Rc<RefCell<caching::lease::Misses>>,
}
