//! `PrefixSelectorRoute`: the longest prefix of the key picks the child.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::{Cause, Failure, PlainRead, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{FirstServer, Handle, Hop, Route};

const NO_POLICY: Failure = Failure::fixed(Cause::NoRoute, "no policy matches the key, and there is no wildcard");

struct PrefixSelector {
    /// Sorted.
    policies: Vec<(Box<[u8]>, Handle)>,
    wildcard: Option<Handle>,
}

impl Blueprint for node::PrefixSelector {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(PrefixSelector {
            policies: self.policies.iter().map(|(prefix, id)| (prefix.as_bytes().into(), builder.child(*id))).collect(),
            wildcard: self.wildcard.map(|id| builder.child(id)),
        })
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl PrefixSelector {
    fn child(&self, mut key: &[u8]) -> Option<&Handle> {
        // The last policy that sorts no later than the key is its longest prefix, or shares with
        // it all that a shorter one could.
        while let Some((prefix, child)) =
            self.policies[..self.policies.partition_point(|(prefix, _)| **prefix <= *key)].last()
        {
            if key.starts_with(prefix) {
                return Some(child);
            }
            key = &key[..key.iter().zip(prefix).take_while(|(ours, theirs)| ours == theirs).count()];
        }
        self.wildcard.as_ref()
    }
}

impl Route for PrefixSelector {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match self.child(request.key.routing_part()) {
            Some(child) => child.send(request, to),
            None => to.send(NO_POLICY.into()),
        }
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        self.child(read.key)?.route.first_server(read, client)
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child(request.key.routing_part()).map_or_else(Vec::new, |child| child.only_hop(request))
    }
}
