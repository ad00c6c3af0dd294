//! The servers of the route file, which all workers share and which outlast a reload.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use futures::StreamExt;
use parking_lot::{Mutex, MutexGuard};
use tokio::runtime::Handle;

use super::fail_open::FailOpen;
use super::greeting::greet;
use super::server::Server;
use super::sharing::Sharing;
use super::{Settings, recovery};
use crate::config::{self, Address};
use crate::journal::Journal;
use crate::metrics::{Health, ServerSnapshot};
use crate::protocol::server::Profile;
use crate::protocol::{Failure, Ttl};

const FLUSHES_AT_ONCE: usize = 64;

/// The servers in which the process before this one may have left writes.
pub enum OldWrites {
    Anywhere,
    Only(HashSet<String>),
}

pub struct Servers {
    pub journal: Journal,
    /// Whether a lease has been asked for or come across, so that any server may hold placeholders.
    pub leases_taken: Arc<AtomicBool>,
    pub(super) settings: Arc<Settings>,
    old_writes: OldWrites,
    /// Where probes and replays run, away from the workers. Without it, none do.
    recovery: Option<Handle>,
    all: Mutex<BTreeMap<Address, Arc<Server>>>,
    by_fleet_name: Mutex<HashMap<Arc<str>, Arc<Server>>>,
    ever_stale: Mutex<HashSet<String>>,
}

impl Servers {
    pub fn new(settings: Settings, journal: Journal, old_writes: OldWrites, recovery: Option<Handle>) -> Servers {
        Servers {
            journal,
            old_writes,
            leases_taken: Arc::default(),
            settings: Arc::new(settings),
            recovery,
            all: Mutex::default(),
            by_fleet_name: Mutex::default(),
            ever_stale: Mutex::default(),
        }
    }

    /// The servers that have been under a `stale_ttl`, and so may hold values that were deleted.
    pub fn ever_stale(&self) -> MutexGuard<'_, HashSet<String>> {
        self.ever_stale.lock()
    }

    pub fn sharing(&self) -> &Sharing {
        &self.settings.sharing
    }

    pub fn all(&self) -> Vec<Arc<Server>> {
        self.all.lock().values().cloned().collect()
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// One that the routes in force have.
    pub fn find(&self, address: &Address) -> Option<Arc<Server>> {
        self.all.lock().get(address).cloned()
    }

    pub fn by_fleet_name(&self, name: &str) -> Option<Arc<Server>> {
        self.by_fleet_name.lock().get(name).cloned()
    }

    pub fn server(&self, spec: &config::Server) -> Arc<Server> {
        let enlist = || {
            let address = spec.address.to_string();
            let old_writes = match &self.old_writes {
                OldWrites::Anywhere => true,
                OldWrites::Only(addresses) => addresses.contains(&address),
            };
            let account = self.journal.account(&address);
            let server =
                Arc::new(Server::new(spec, self.settings.clone(), account, old_writes, self.leases_taken.clone()));
            self.by_fleet_name.lock().insert(server.fleet_name.clone(), server.clone());
            self.sharing().exclude_if_listed(&server.fleet_name, &server.fleet);
            if !server.account.is_clear() {
                self.sharing().post_all_again();
            }
            if let Some(runtime) = &self.recovery {
                runtime.spawn(server.retired.clone().run_until_cancelled_owned(recovery::tend(server.clone())));
            }
            server
        };
        let server = self.all.lock().entry(spec.address.clone()).or_insert_with(enlist).clone();
        server.set_spec(spec);
        server
    }

    /// For when the workers have the plan.
    pub fn follow(&self, plan: &config::Plan) {
        self.keep_only(&plan.servers);
        let all = self.all.lock();
        all.values().for_each(|server| *server.fail_open.lock() = None);
        for (pool, limit) in plan.pools.iter().filter_map(|pool| Some((pool, pool.down_limit?))) {
            let addresses: HashSet<_> = pool.servers.iter().map(|id| &plan[*id].address).collect();
            let members: Vec<_> = addresses.into_iter().filter_map(|address| all.get(address)).collect();
            let watched: Vec<_> = members.iter().copied().map(Arc::downgrade).collect();
            let count = move || watched.iter().filter_map(Weak::upgrade).filter(|s| s.health() == Health::Down).count();
            let fail_open = Arc::new(FailOpen::new(limit, count));
            members.iter().for_each(|server| _ = server.fail_open.lock().get_or_insert_with(|| fail_open.clone()));
        }
    }

    /// Retires every other server. What they are owed stays in the journal for a while.
    fn keep_only(&self, specs: &[config::Server]) {
        let wanted: HashSet<&Address> = specs.iter().map(|spec| &spec.address).collect();
        for (_, server) in self.all.lock().extract_if(.., |address, _| !wanted.contains(address)) {
            self.by_fleet_name.lock().remove(&server.fleet_name);
            server.retired.cancel();
            server.postponed.owe_all();
        }
        let names: HashSet<String> = wanted.iter().map(ToString::to_string).collect();
        self.settings.runs.trim(&names);
        self.journal.keep_only(names.iter());
    }

    /// What the server last said of itself, if it has been used.
    pub fn profile(&self, address: &Address) -> Option<Arc<Profile>> {
        self.all.lock().get(address)?.profile()
    }

    /// The servers that may yet run a write that they have not answered, from this process or an earlier one.
    pub fn with_old_writes(&self) -> Vec<String> {
        let servers = self.all.lock();
        let old_writes =
            servers.iter().filter(|(_, server)| server.has_writers() || server.old_writes.load(Ordering::Relaxed));
        old_writes.map(|(address, _)| address.to_string()).collect()
    }

    pub fn snapshot(&self) -> Vec<ServerSnapshot> {
        self.all.lock().values().map(|server| server.snapshot()).collect()
    }

    /// Flushes every server, or `only` some, but never those of the shared journal. Gives the first failure, if any.
    pub async fn flush_all(&self, delay: Ttl, only: Option<HashSet<Address>>) -> Result<(), Failure> {
        let (mut servers, shared) = (self.all(), self.sharing().members());
        servers.retain(|server| shared.iter().all(|(name, _)| *name != server.name));
        servers.retain(|server| only.as_ref().is_none_or(|only| only.contains(&server.spec().address)));
        let flush = async |server: Arc<Server>| greet(&server, &server.spec()).await?.direct.flush(delay).await;
        let outcomes: Vec<_> =
            futures::stream::iter(servers).map(flush).buffer_unordered(FLUSHES_AT_ONCE).collect().await;
        outcomes.into_iter().collect()
    }
}
