//! `ModifyExptimeRoute`: sets or caps the lifetime of what is stored.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::NodeId;
use crate::config::node::{self, ExptimeAction};
use crate::protocol::{Class, Request, Ttl, unix_now};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{Handle, Hop, Route};

struct ModifyExptime {
    child: Handle,
    action: ExptimeAction,
}

impl Blueprint for node::ModifyExptime {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(ModifyExptime { child: builder.child(self.child), action: self.action })
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl Route for ModifyExptime {
    fn send(self: Rc<Self>, mut request: Rc<Request>, to: ReplyTo) {
        if !request.op.is_plain_get() && request.op.class() != Class::Delete {
            Rc::make_mut(&mut request).map_ttl(|ttl| match self.action {
                ExptimeAction::Set(seconds) => Ttl(seconds),
                ExptimeAction::Min(seconds) => ttl.capped(Ttl(seconds), unix_now()),
            });
        }
        self.child.send(request, to);
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child.only_hop(request)
    }
}
