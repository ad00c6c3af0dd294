//! What every route can use besides its own node of the plan.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use super::parts::effect;
use super::parts::local_cache::LocalCaches;
use super::parts::misses::Misses;
use crate::backend::{ReplyTo, Servers};
use crate::metrics::WorkerCounters;
use crate::net;
use crate::protocol::{Op, Request};

/// What the command line says about routing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    pub invalid_route_to_default: bool,
    pub allow_only_gets: bool,
    /// For each shadowed server and worker.
    pub max_shadow_requests: usize,
}

/// What the routes of one worker share, from one route file to the next.
pub struct Context {
    pub settings: Settings,
    pub servers: Arc<Servers>,
    pub counters: Arc<WorkerCounters>,
    pub misses: Rc<RefCell<Misses>>,
    pub local_caches: Arc<LocalCaches>,
    /// A hash of each client's IP address, with `--retain-source-ip`.
    pub address_hashes: RefCell<HashMap<u32, u64>>,
}

impl Context {
    /// Has the local caches forget the key when the request has been answered, if it can change the item.
    pub fn forgetting(&self, request: &Request, to: ReplyTo) -> ReplyTo {
        if !effect::changes(request) && request.op != Op::LeaseSet {
            return to;
        }
        let (caches, digest) = (self.local_caches.clone(), request.key.digest());
        to.map(move |reply| {
            caches.forget(digest, net::now());
            reply
        })
    }
}
