//! What a route file comes to once it has been checked: plain data that every
//! worker builds its own route tree from.

mod address;
mod error_kind;
mod ids;
mod label;
mod listener;
mod login;
pub mod node;
mod placement;
mod prefix;
mod transport;
mod walk;

use std::collections::{BTreeMap, HashSet};
use std::ops::Index;
use std::sync::Arc;
use std::time::Duration;

pub use address::Address;
pub(super) use address::{Unusable, check_protocol, wants_tls};
pub use error_kind::{ErrorKind, ErrorSet};
pub use ids::{NodeId, PoolId, ServerId};
pub use listener::{Listening, SocketAccess, SocketMode};
pub use login::Login;
pub use node::Node;
pub use placement::{HashFields, InForce, Placement, PoolPlacement, ResizeTimes, Step};
pub use prefix::RoutingPrefix;
pub use transport::{Discovery, Identity, Tls, Verify};

use super::{Problem, Sources};

/// A checked route file.
#[derive(Debug)]
pub struct Plan {
    /// Children come before their parents. A node may have several parents, or
    /// none: a named handle that nothing uses, a child meant for other hosts.
    pub nodes: Vec<Node>,
    /// A [`Node::Root`] under the routes that the flags put over it, or the [`Node::Listeners`] that has several of those.
    pub root: NodeId,
    /// In the order of their addresses, so that a new name changes nothing. They are numbered from 1.
    pub listeners: Vec<Listening>,
    /// For every Unix socket that has none of its own.
    pub socket_access: SocketAccess,
    /// Each distinct server once.
    pub servers: Vec<Server>,
    /// The pools that some route names.
    pub pools: Vec<Pool>,
    /// Empty if there is none.
    pub shared_journal: Vec<ServerId>,
    /// The entries of those pools that DNS or an endpoint fills in, each with its pool's way to reach a server.
    pub discoveries: BTreeMap<Discovery, Server>,
    /// Of each pool with `resize`, and the first of any other.
    pub placements: Vec<PoolPlacement>,
    /// Those with which a client may log in. If there are none, it need not.
    pub client_logins: Vec<Login>,
    /// The file after macro expansion.
    pub preprocessed: serde_json::Value,
    pub sources: Sources,
    pub warnings: Vec<Problem>,
    /// The places that weaken the promise of no old values.
    pub gaps: Vec<Problem>,
}

impl Plan {
    /// The number, name and route of each listener. Those that flags ask for are all number 0, and have no name.
    pub fn entrances(&self) -> Vec<(usize, &str, NodeId)> {
        let Node::Listeners(listeners) = &self[self.root] else { return vec![(0, "", self.root)] };
        let named = (1..).zip(&listeners.named).map(|(number, (name, route))| (number, name.as_str(), *route));
        listeners.of_flags.map(|route| (0, "", route)).into_iter().chain(named).collect()
    }

    /// One for each server that each shadow covers.
    pub fn shadows(&self) -> usize {
        self.nodes.iter().map(|node| if let Node::Shadow(shadow) = node { shadow.shadows.len() } else { 0 }).sum()
    }

    /// Whether it has a route for the listeners that flags ask for.
    pub fn serves_flags(&self) -> bool {
        self.entrances().first().is_some_and(|(number, ..)| *number == 0)
    }

    /// The servers that a listener's clients can reach, or `None` if the file has no listeners.
    pub fn servers_behind(&self, listener: usize) -> Option<HashSet<Address>> {
        let entrances = Some(self.entrances()).filter(|_| !self.listeners.is_empty())?;
        let mut reached: HashSet<_> = entrances.iter().filter(|each| each.0 == listener).map(|each| each.2).collect();
        let mut servers = HashSet::new();
        for (id, node) in self.nodes.iter().enumerate().rev() {
            match node {
                _ if !reached.contains(&NodeId(id)) => {}
                Node::Server { server, .. } => _ = servers.insert(self[*server].address.clone()),
                _ => reached.extend(node.children()),
            }
        }
        Some(servers)
    }

    /// Whether the proxy keeps items of its own on the servers, which no client may touch.
    pub fn reserves_keys(&self) -> bool {
        let refills = |node: &Node| matches!(node, Node::Replica(replica) if replica.refill);
        !self.shared_journal.is_empty()
            || self.nodes.iter().any(refills)
            || self.placements.iter().any(|pool| pool.resize.is_some())
    }
}

impl Index<NodeId> for Plan {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id.0]
    }
}

impl Index<ServerId> for Plan {
    type Output = Server;

    fn index(&self, id: ServerId) -> &Server {
        &self.servers[id.0]
    }
}

impl Index<PoolId> for Plan {
    type Output = Pool;

    fn index(&self, id: PoolId) -> &Pool {
        &self.pools[id.0]
    }
}

/// One memcached. An address that two pools give different timeouts is two servers.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Server {
    pub address: Address,
    pub timeout: Duration,
    /// Never longer than `timeout`.
    pub connect_timeout: Duration,
    pub tls: Option<Arc<Tls>>,
    pub login: Option<Arc<Login>>,
    pub udp_gets: bool,
}

impl Server {
    /// Another server that is spoken to in the same way.
    pub fn at(&self, address: Address) -> Server {
        Server { udp_gets: self.udp_gets && !matches!(address, Address::Unix(_)), address, ..self.clone() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pool {
    pub name: String,
    /// In file order, duplicates kept. Slots that hold a route are left out.
    pub servers: Vec<ServerId>,
    pub down_limit: Option<DownLimit>,
}

/// Once `upper` servers of a pool are down, failures take no more of them out until only `lower` are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DownLimit {
    pub upper: usize,
    pub lower: usize,
}
