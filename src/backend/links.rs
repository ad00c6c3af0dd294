//! One worker's links, which outlast a reload.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use super::link::Link;
use super::servers::Servers;
use super::window::Window;
use crate::config;
use crate::metrics::WorkerCounters;

pub struct Links {
    pub servers: Arc<Servers>,
    pub counters: Arc<WorkerCounters>,
    worker: usize,
    window: Rc<Window>,
    links: HashMap<config::Server, Rc<Link>>,
    /// Those that a reload removed while they had requests under way.
    retiring: Vec<Rc<Link>>,
}

impl Links {
    pub fn new(servers: Arc<Servers>, worker: usize, counters: Arc<WorkerCounters>) -> Links {
        let window = Rc::new(Window::new(servers.settings.window, counters.clone()));
        Links { servers, counters, worker, window, links: HashMap::new(), retiring: Vec::new() }
    }

    /// A link to each of `specs`. Those that it had already are kept, and any others are closed.
    pub fn replace(&mut self, specs: &[config::Server]) -> Vec<Rc<Link>> {
        let wanted: HashSet<_> = specs.iter().collect();
        for (_, link) in self.links.extract_if(|spec, _| !wanted.contains(spec)) {
            link.close_when_idle();
            self.retiring.push(link);
        }
        self.retiring.retain(|link| !link.share.is_idle());
        let link = |spec: &config::Server| {
            let new = || {
                let predecessors =
                    self.retiring.iter().filter(|old| old.spec.address == spec.address).cloned().collect();
                let (server, counters) = (self.servers.server(spec), self.counters.clone());
                Link::new(server, spec.clone(), self.worker, counters, self.window.clone(), predecessors)
            };
            self.links.entry(spec.clone()).or_insert_with(new).clone()
        };
        specs.iter().map(link).collect()
    }

    /// Whether every request that was sent has been answered, or has failed.
    pub fn are_idle(&self) -> bool {
        self.links.values().chain(&self.retiring).all(|link| link.share.is_idle())
    }
}
