//! The servers of the route file, and each worker's links to them. Both outlast a reload.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures::StreamExt;
use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;

use super::greeting::greet;
use super::server::Server;
use super::window::Window;
use super::{Link, Settings, recovery};
use crate::config::{self, Address};
use crate::journal::Journal;
use crate::metrics::{ServerSnapshot, WorkerCounters};
use crate::protocol::server::Profile;
use crate::protocol::{Failure, Ttl};

const FLUSHES_AT_ONCE: usize = 64;

/// The servers in which the process before this one may have left writes.
pub enum Haunted {
    All,
    Only(HashSet<String>),
}

pub struct Fleet {
    pub journal: Journal,
    /// Whether a lease has been asked for or come across, so that any server may hold placeholders.
    pub leases_taken: Arc<AtomicBool>,
    settings: Arc<Settings>,
    haunted: Haunted,
    /// Where probes and replays run, away from the workers. Without it, none do.
    recovery: Option<Handle>,
    servers: Mutex<BTreeMap<Address, Arc<Server>>>,
    ever_stale: Mutex<HashSet<String>>,
}

impl Fleet {
    pub fn new(settings: Settings, journal: Journal, haunted: Haunted, recovery: Option<Handle>) -> Fleet {
        Fleet {
            journal,
            haunted,
            leases_taken: Arc::default(),
            settings: Arc::new(settings),
            recovery,
            servers: Mutex::default(),
            ever_stale: Mutex::default(),
        }
    }

    /// The servers that have been under a `stale_ttl`, and so may hold values that were deleted.
    pub fn ever_stale(&self) -> MutexGuard<'_, HashSet<String>> {
        self.ever_stale.lock()
    }

    fn server(&self, spec: &config::Server) -> Arc<Server> {
        let enlist = || {
            let address = spec.address.to_string();
            let haunted = match &self.haunted {
                Haunted::All => true,
                Haunted::Only(addresses) => addresses.contains(&address),
            };
            let account = self.journal.account(&address);
            let server =
                Arc::new(Server::new(spec, self.settings.clone(), account, haunted, self.leases_taken.clone()));
            if let Some(runtime) = &self.recovery {
                runtime.spawn(server.retired.clone().run_until_cancelled_owned(recovery::tend(server.clone())));
            }
            server
        };
        let server = self.servers.lock().entry(spec.address.clone()).or_insert_with(enlist).clone();
        server.set_spec(spec);
        server
    }

    /// Retires every other server. What they are owed stays in the journal for a while.
    pub fn keep_only(&self, specs: &[config::Server]) {
        let wanted: HashSet<&Address> = specs.iter().map(|spec| &spec.address).collect();
        for (_, server) in self.servers.lock().extract_if(.., |address, _| !wanted.contains(address)) {
            server.retired.cancel();
            server.postponed.owe_all();
        }
        let names: HashSet<String> = wanted.iter().map(ToString::to_string).collect();
        self.settings.runs.trim(&names);
        self.journal.keep_only(names.iter());
    }

    /// What the server last said of itself, if it has been used.
    pub fn profile(&self, address: &Address) -> Option<Arc<Profile>> {
        self.servers.lock().get(address)?.profile()
    }

    /// The servers that may yet run a write that they have not answered, from this process or an earlier one.
    pub fn haunted_servers(&self) -> Vec<String> {
        let servers = self.servers.lock();
        let haunted =
            servers.iter().filter(|(_, server)| server.has_writers() || server.haunted.load(Ordering::Relaxed));
        haunted.map(|(address, _)| address.to_string()).collect()
    }

    pub fn snapshot(&self) -> Vec<ServerSnapshot> {
        self.servers.lock().values().map(|server| server.snapshot()).collect()
    }

    /// Flushes every server, and gives the first failure if there is one.
    pub async fn flush_all(&self, delay: Ttl) -> Result<(), Failure> {
        let servers: Vec<_> = self.servers.lock().values().cloned().collect();
        let flush = async |server: Arc<Server>| greet(&server, &server.spec()).await?.direct.flush(delay).await;
        let outcomes: Vec<_> =
            futures::stream::iter(servers).map(flush).buffer_unordered(FLUSHES_AT_ONCE).collect().await;
        outcomes.into_iter().collect()
    }
}

/// One worker's links.
pub struct Links {
    pub fleet: Arc<Fleet>,
    pub counters: Arc<WorkerCounters>,
    worker: usize,
    window: Rc<Window>,
    links: HashMap<config::Server, Rc<Link>>,
    /// Those that a reload removed while they had requests under way.
    retiring: Vec<Rc<Link>>,
}

impl Links {
    pub fn new(fleet: Arc<Fleet>, worker: usize, counters: Arc<WorkerCounters>) -> Links {
        let window = Rc::new(Window::new(fleet.settings.window, counters.clone()));
        Links { fleet, counters, worker, window, links: HashMap::new(), retiring: Vec::new() }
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
                let elders = self.retiring.iter().filter(|old| old.spec.address == spec.address).cloned().collect();
                let (server, counters) = (self.fleet.server(spec), self.counters.clone());
                Link::new(server, spec.clone(), self.worker, counters, self.window.clone(), elders)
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
