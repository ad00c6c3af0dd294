//! `ModifyKeyRoute`: the child sees another key.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::{Key, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{Handle, Hop, Route};

struct ModifyKey {
    child: Handle,
    rules: node::ModifyKey,
}

impl Blueprint for node::ModifyKey {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(ModifyKey { child: builder.child(self.child), rules: self.clone() })
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl ModifyKey {
    fn modified(&self, request: &Request) -> Rc<Request> {
        let (key, ensure) = (&request.key[..], self.rules.ensure_prefix.as_bytes());
        let replaced = self.rules.replace_prefix.as_ref().and_then(|old| key.strip_prefix(old.as_bytes()));
        let overwritten = key.get(ensure.len()..).filter(|_| self.rules.in_place);
        let rest = replaced.or(key.strip_prefix(ensure)).or(overwritten).unwrap_or(key);
        let mut modified = request.with_key(Key::joined(&[ensure, rest, self.rules.suffix.as_bytes()]));
        if let Some(prefix) = &self.rules.routing_prefix {
            modified.prefix = Some(prefix.as_bytes().into());
        }
        Rc::new(modified)
    }
}

impl Route for ModifyKey {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        self.child.send(self.modified(&request), to);
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child.only_hop(&self.modified(request))
    }
}
