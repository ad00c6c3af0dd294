//! Shadows: a share of a server's requests is copied to another route, whose replies are ignored.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::NodeId;
use crate::config::node::{self, ShadowKeys, ShadowTarget};
use crate::hash::key_hash;
use crate::metrics::Event;
use crate::protocol::{Op, Reply, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{Handle, Hop, Route, When};
use crate::route::parts::recent::Recent;

const MAX_TOKENS: usize = 1024;

struct Shadow {
    child: Handle,
    shadows: Vec<(Handle, ShadowTarget)>,
    outstanding: Cell<usize>,
    /// For a real lease and a shadow, that shadow's own token.
    tokens: RefCell<Recent<(u64, usize), u64>>,
    context: Rc<Context>,
}

impl Blueprint for node::Shadow {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(Shadow {
            child: builder.child(self.child),
            shadows: self.shadows.iter().map(|shadow| (builder.child(shadow.target), shadow.clone())).collect(),
            outstanding: Cell::new(0),
            tokens: RefCell::new(Recent::new(MAX_TOKENS)),
            context: builder.context.clone(),
        })
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        self.shadows.iter().map(|shadow| shadow.target).collect()
    }
}

impl Shadow {
    /// The shadows whose range the key is in, by position.
    fn covering<'a>(&'a self, request: &'a Request) -> impl Iterator<Item = usize> + 'a {
        let key = request.key.routing_part();
        (0..self.shadows.len()).filter(move |&shadow| match &self.shadows[shadow].1.keys {
            ShadowKeys::Range(range) => range.contains(&key_hash(key)),
            ShadowKeys::Exact(keys) => keys.contains(key),
        })
    }

    /// `real_token` is that of the lease which the child has just granted for this request.
    fn copy(self: &Rc<Self>, request: &Request, real_token: Option<u64>) {
        for shadow in self.covering(request).filter(|&shadow| fastrand::f64() < self.shadows[shadow].1.fraction) {
            if self.outstanding.get() >= self.context.settings.max_shadow_requests {
                self.context.counters.count(Event::ShadowDropped);
                continue;
            }
            let mut copy = Request { diverted: true, ..request.clone() };
            if copy.op == Op::LeaseSet {
                copy.number = self.tokens.borrow_mut().remove(&(request.number, shadow)).unwrap_or(0);
            }
            self.outstanding.update(|outstanding| outstanding + 1);
            let route = self.clone();
            let done = move |reply| {
                route.outstanding.update(|outstanding| outstanding - 1);
                if let Some((real, own)) = real_token.zip(granted_token(&reply)) {
                    route.tokens.borrow_mut().insert((real, shadow), own);
                }
            };
            self.shadows[shadow].0.send(copy, ReplyTo::then(done));
        }
    }
}

fn granted_token(reply: &Reply) -> Option<u64> {
    if let Reply::Lease { item, granted: true } = reply { Some(item.cas()) } else { None }
}

impl Route for Shadow {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if request.op != Op::LeaseGet {
            self.copy(&request, None);
            return self.child.send(request, to);
        }
        let (route, asked) = (self.clone(), request.clone());
        let copy = move |reply| {
            route.copy(&asked, granted_token(&reply));
            reply
        };
        self.child.send(request, to.map(copy));
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        let shadows = self.covering(request).map(|shadow| &self.shadows[shadow].0);
        When::Background.after_first([&self.child].into_iter().chain(shadows), request)
    }
}
