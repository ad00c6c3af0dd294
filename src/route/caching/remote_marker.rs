//! `RemoteMarkerRoute`: for a region whose database replica lags.
//!
//! A delete leaves a marker that says "the replica may not have this yet". While it is there, a
//! miss should be filled from the primary region. Deleting the marker says that the replica has
//! caught up.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::metrics::Event;
use crate::protocol::{Class, Key, Op, PlainRead, Reply, Request, Ttl, unix_now};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{FirstServer, Handle, Hop, Route, When};

struct RemoteMarker {
    child: Handle,
    markers: Handle,
    primary: Option<Handle>,
    prefix: Box<[u8]>,
    ttl: u32,
    context: Rc<Context>,
}

impl Blueprint for node::RemoteMarker {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(RemoteMarker {
            child: builder.child(self.child),
            markers: builder.child(self.markers),
            primary: self.primary.map(|id| builder.child(id)),
            prefix: self.marker_prefix.as_bytes().into(),
            ttl: self.marker_ttl,
            context: builder.context.clone(),
        })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        self.primary.into_iter().collect()
    }
}

impl RemoteMarker {
    fn marker(&self, request: &Request, op: Op) -> Request {
        Request { key: Key::joined(&[&self.prefix, &request.key]), ..request.sibling(op) }
    }

    /// If the request is for a marker, a delete of the key that it marks.
    fn marked(&self, request: &Request) -> Option<Request> {
        let key = request.key.strip_prefix(&self.prefix[..]).filter(|key| !key.is_empty())?;
        Some(Request { key: Key::new(key), ..request.sibling(Op::Delete) })
    }

    fn setting_marker(&self, request: &Request) -> Request {
        Request { ttl: Ttl::lasting(self.ttl.into(), unix_now()), value: "1".into(), ..self.marker(request, Op::Set) }
    }

    /// The marker comes first, so that whoever misses the key finds it.
    fn mark_and_delete(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let marked = self.markers.ask(self.setting_marker(&request));
        to.after(async move {
            let marked = marked.await;
            let deleted = self.child.ask(request).await;
            if marked.is_error() {
                return marked;
            }
            self.context.counters.count(Event::MarkerSet);
            deleted
        });
    }

    /// The key goes first, in case it was filled from the replica while that lagged.
    fn delete_and_unmark(self: Rc<Self>, key: Request, marker: Rc<Request>, to: ReplyTo) {
        let deleted = self.child.ask(key);
        to.after(async move {
            let deleted = deleted.await;
            if deleted.is_error() { deleted } else { self.markers.ask(marker).await }
        });
    }

    async fn after_miss(&self, primary: &Handle, request: Rc<Request>, miss: Reply) -> Reply {
        if !self.markers.ask(self.marker(&request, Op::Get)).await.is_success() {
            return miss;
        }
        self.context.counters.count(Event::PrimaryRead);
        let read = if request.op == Op::LeaseGet { Rc::new(request.sibling(Op::Get)) } else { request };
        Some(primary.ask(read).await).filter(Reply::is_success).unwrap_or(miss)
    }
}

impl Route for RemoteMarker {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match (self.marked(&request), request.op.class(), self.primary.clone()) {
            (Some(key), Class::Delete, _) => self.delete_and_unmark(key, request, to),
            (Some(_), ..) => self.markers.send(request, to),
            (None, Class::Delete, _) => self.mark_and_delete(request, to),
            (None, Class::Read, Some(primary)) => {
                let (route, asked) = (self.clone(), request.clone());
                let next = move |reply: Reply| match reply.is_success() {
                    true => to.send(reply),
                    false => to.after(async move { route.after_miss(&primary, asked, reply).await }),
                };
                self.child.send(request, ReplyTo::then(next));
            }
            _ => self.child.send(request, to),
        }
    }

    fn sends_at_once(&self, request: &Request) -> bool {
        request.op.class() != Class::Delete
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        let first = self.child.route.first_server(read, client).filter(|_| !read.key.starts_with(&self.prefix))?;
        Some(if self.primary.is_some() { first.seeing_misses() } else { first })
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        match (self.marked(request), request.op.class()) {
            (Some(key), Class::Delete) => {
                vec![self.child.hop(When::Always, &Rc::new(key)), self.markers.hop(When::Always, request)]
            }
            (Some(_), _) => self.markers.only_hop(request),
            (None, Class::Delete) => {
                vec![
                    self.markers.hop(When::Always, &Rc::new(self.setting_marker(request))),
                    self.child.hop(When::Always, request),
                ]
            }
            (None, Class::Read) => When::Sometimes.after_first([&self.child].into_iter().chain(&self.primary), request),
            (None, _) => self.child.only_hop(request),
        }
    }
}
