//! One worker's links, which outlast a reload.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use super::link::{Common, Link};
use super::servers::Servers;
use super::tally::Tally;
use super::window::Window;
use super::{redial, udp_exchange};
use crate::metrics::WorkerCounters;
use crate::{config, net};

pub struct Links {
    pub servers: Arc<Servers>,
    pub counters: Arc<WorkerCounters>,
    number: usize,
    common: Rc<Common>,
    links: HashMap<config::Server, Rc<Link>>,
    /// Those that a reload removed while they had requests under way.
    retiring: Vec<Rc<Link>>,
}

impl Links {
    pub fn new(servers: Arc<Servers>, number: usize, counters: Arc<WorkerCounters>) -> Links {
        let window = Rc::new(Window::new(servers.settings.window, counters.clone()));
        let common = Rc::new(Common {
            window,
            start_tcp: |link| net::spawn(redial::run(link)),
            start_udp: |link, udp| net::spawn(udp_exchange::run(link, udp)),
        });
        Links { servers, counters, number, common, links: HashMap::new(), retiring: Vec::new() }
    }

    /// A link to each of `specs`. Those that it had already are kept, and any others are closed.
    pub fn replace(&mut self, specs: &[config::Server]) -> Vec<Rc<Link>> {
        let wanted: HashSet<_> = specs.iter().collect();
        for (_, link) in self.links.extract_if(|spec, _| !wanted.contains(spec)) {
            link.close_when_idle();
            self.retiring.push(link);
        }
        self.retiring.retain(|link| !link.part.is_idle());
        let link = |spec: &config::Server| {
            let new = || {
                let predecessors =
                    self.retiring.iter().filter(|old| old.spec.address == spec.address).cloned().collect();
                let tally = Tally::new(self.number, self.counters.clone());
                Link::new(self.servers.server(spec), spec.clone(), self.common.clone(), tally, predecessors)
            };
            self.links.entry(spec.clone()).or_insert_with(new).clone()
        };
        specs.iter().map(link).collect()
    }

    /// Whether every request that was sent has been answered, or has failed.
    pub fn are_idle(&self) -> bool {
        self.links.values().chain(&self.retiring).all(|link| link.part.is_idle())
    }
}
