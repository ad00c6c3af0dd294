//! Where a pool puts its keys, and how far it has come from one such placement to the next.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value};

use super::{Address, ServerId};
use crate::hash::Selector;

/// The fields of a hash that decide where a key goes.
pub type HashFields = Map<String, Value>;

const SAMPLE: u64 = 10_000;

#[derive(Debug)]
pub struct Placement {
    /// Never empty.
    pub servers: Vec<Address>,
    /// `None` for replicas, each of which has every key.
    pub hash: Option<HashFields>,
    /// What `hash` comes to. One server needs none.
    pub selector: Option<Arc<Selector>>,
}

impl PartialEq for Placement {
    fn eq(&self, other: &Placement) -> bool {
        self.servers == other.servers && self.hash == other.hash
    }
}

impl Placement {
    pub fn owner(&self, routing_key: &[u8]) -> &Address {
        &self.servers[self.selector.as_ref().map_or(0, |selector| selector.pick(routing_key))]
    }

    pub fn puts(&self, routing_key: &[u8], on: &Address) -> bool {
        if self.hash.is_some() { self.owner(routing_key) == on } else { self.servers.contains(on) }
    }

    /// Whether DNS or discovery has named all of its servers.
    pub fn is_known(&self) -> bool {
        !self.servers.iter().any(|server| matches!(server, Address::Unresolved(_)))
    }

    /// Its servers that `other` does not have.
    pub fn servers_not_in(&self, other: &Placement) -> Vec<Address> {
        distinct(self.servers.iter().filter(|server| !other.servers.contains(server)))
    }

    /// Its servers that may have a key here which they do not have in `other`.
    pub fn gainers_from(&self, other: &Placement) -> Vec<Address> {
        let function = self.hash.as_ref().and_then(|hash| hash.get("hash_func")?.as_str());
        let is_weighted =
            self.hash.as_ref().is_some_and(|hash| hash.contains_key("weights") || hash.contains_key("tags"));
        let only_new_servers_gain = match function {
            None => true,
            _ if self.hash != other.hash => false,
            Some("Ring") => !is_weighted && other.servers_not_in(self).is_empty(),
            Some("Ch3") => self.servers.starts_with(&other.servers) && distinct(&self.servers) == self.servers,
            Some(_) => false,
        };
        if only_new_servers_gain { self.servers_not_in(other) } else { distinct(&self.servers) }
    }

    /// The share of made-up keys that have another owner in `other`.
    pub fn share_moving_from(&self, other: &Placement) -> f64 {
        let key = |number: u64| format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let moves = |key: &String| self.hash.is_some() && self.owner(key.as_bytes()) != other.owner(key.as_bytes());
        (0..SAMPLE).map(key).filter(moves).count() as f64 / SAMPLE as f64
    }
}

fn distinct<'a>(servers: impl IntoIterator<Item = &'a Address>) -> Vec<Address> {
    servers.into_iter().collect::<indexmap::IndexSet<_>>().into_iter().cloned().collect()
}

/// A pool's `resize`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResizeTimes {
    /// At least a second.
    pub skew: Duration,
    /// At least `skew`.
    pub warm: Duration,
}

/// A placement as the route file has it.
#[derive(Clone, Debug)]
pub struct PoolPlacement {
    /// The pool's, with an ending if the file places keys in it in more than one way.
    pub name: String,
    pub placement: Arc<Placement>,
    pub resize: Option<ResizeTimes>,
    /// One for each server of the placement.
    pub servers: Vec<ServerId>,
    pub keep_routing_prefix: bool,
}

/// Who answers for a key that moves. Any two neighbours are safe together.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    /// The start of step 1, while a new owner may still hold copies from an earlier time.
    Sweeping,
    OldOwner,
    Copying,
    NewOwner,
}

impl Step {
    pub fn number(self) -> u8 {
        (self as u8).max(1)
    }
}

/// The placement that the sidecars have agreed on, whatever the route file says.
#[derive(Clone, Debug, PartialEq)]
pub struct InForce {
    pub placement: Arc<Placement>,
    /// The one before it, while keys are still moving.
    pub leaving: Option<(Arc<Placement>, Step)>,
}
