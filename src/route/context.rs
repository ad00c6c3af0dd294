//! What every route can use besides its own node of the plan.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use super::parts::misses::Misses;
use crate::backend::Servers;
use crate::metrics::WorkerCounters;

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
}
