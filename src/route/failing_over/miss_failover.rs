//! `MissFailoverRoute`: read each child in turn until one has the key. Writes go to the first.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::{Class, PlainRead, Reply, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{FirstServer, Handle, Hop, Route, When};
use crate::route::parts::outdated;
use crate::route::parts::purge::delete_on_all;
use crate::route::parts::vote::severity;

struct MissFailover {
    children: Vec<Handle>,
    return_best_on_error: bool,
}

impl Blueprint for node::MissFailover {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(MissFailover {
            children: builder.children(&self.children),
            return_best_on_error: self.return_best_on_error,
        })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        self.children[1..].to_vec()
    }
}

impl MissFailover {
    /// `so_far` is the reply to give if no later child has a better one.
    fn read(self: Rc<Self>, child: usize, request: Rc<Request>, so_far: Option<Reply>, to: ReplyTo) {
        let (route, asked) = (self.clone(), request.clone());
        let next = move |reply: Reply| {
            let reply = match so_far {
                // The fill goes to the first child, so only that one's lease is of any use.
                Some(lease @ Reply::Lease { .. }) if !reply.is_success() => lease,
                Some(best) if route.return_best_on_error && severity(&best) < severity(&reply) => best,
                _ => reply,
            };
            if reply.is_success() || child + 1 == route.children.len() {
                return to.send(reply);
            }
            route.read(child + 1, asked, Some(reply), to);
        };
        self.children[child].send(request, ReplyTo::then(next));
    }
}

impl Route for MissFailover {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match request.op.class() {
            Class::Read => self.read(0, request, None, to),
            Class::Delete => to.after(delete_on_all(&Vec::from_iter(&self.children), &request)),
            _ => outdated::send(self.hops(&request), to),
        }
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        self.children[0].route.first_server(read, client).map(FirstServer::seeing_misses)
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        match request.op.class() {
            Class::Read => When::AfterMiss.after_first(&self.children, request),
            Class::Delete => When::Always.after_first(&self.children, request),
            _ => outdated::hops(&self.children[0], &self.children[1..], request),
        }
    }
}
