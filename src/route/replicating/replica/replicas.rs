//! The children of a `ReplicaRoute`, and the servers that a key has in each.

use std::cell::Cell;
use std::cmp::Reverse;
use std::rc::Rc;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::backend::Link;
use crate::config::node;
use crate::protocol::{Key, Request};
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::Handle;

pub struct Replicas {
    children: Vec<(Handle, u64)>,
    pub refill: bool,
    /// The refills that run in the background.
    pub refilling: Cell<usize>,
    pub context: Rc<Context>,
}

impl Replicas {
    pub fn new(node: &node::Replica, builder: &Builder) -> Replicas {
        let children = node.children.iter().map(|&(child, name)| (builder.child(child), name)).collect();
        Replicas { children, refill: node.refill, refilling: Cell::new(0), context: builder.context.clone() }
    }

    /// As the file lists them.
    pub fn children(&self) -> impl Iterator<Item = &Handle> {
        self.children.iter().map(|(child, _)| child)
    }

    /// Sidecars of all releases must agree on it. A replica that joins or leaves does not reorder the rest.
    pub fn in_deciding_order(&self, request: &Request) -> Vec<&Handle> {
        let mut children: Vec<_> = self.children.iter().collect();
        children.sort_by_cached_key(|(_, name)| Reverse(xxh3_64_with_seed(request.key.routing_part(), *name)));
        children.into_iter().map(|(child, _)| child).collect()
    }
}

/// The server that a replica would ask first.
pub fn link_of(replica: &Handle, request: &Rc<Request>) -> Option<Rc<Link>> {
    let mut first = None;
    replica.reach(request, &mut |reached| {
        if first.is_none() && !reached.is_outdated {
            first = Some(reached.server.link.clone());
        }
    });
    first
}

/// Every server that could hold the key for a replica, with the key as it has it.
pub fn servers_of(replica: &Handle, request: &Request) -> Vec<(Rc<Link>, Key)> {
    let mut servers = Vec::new();
    replica.reach(&Rc::new(request.sibling_delete()), &mut |reached| {
        servers.push((reached.server.link.clone(), reached.key))
    });
    servers
}

pub fn can_copy(replica: &Handle, request: &Rc<Request>) -> bool {
    link_of(replica, request).is_some_and(|link| link.can_copy())
}
