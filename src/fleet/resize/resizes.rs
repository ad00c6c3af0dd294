//! All the pools with `resize`, as the daemon runs them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::crawl::Carry;
use super::keeper::{Keeper, Written};
use super::record::{Proposal, Record, now};
use super::store::Store;
use super::stored;
use crate::backend::Servers;
use crate::config::{InForce, Plan, PoolPlacement, ResizeTimes};
use crate::metrics::ResizeSnapshot;

/// A wait goes by a steady clock, and the timetable by one that can be set.
const LONGEST_WAIT: u64 = 1000;

pub struct Resizes {
    servers: Arc<Servers>,
    carrier: mpsc::Sender<Carry>,
    pools: Mutex<BTreeMap<String, Pool>>,
    news: Arc<Notify>,
    started: u64,
}

struct Pool {
    keeper: Arc<Keeper>,
    /// The share of keys that the latest change moves.
    moving: Arc<Mutex<f64>>,
    /// Its tasks start once it has agreed for the first time, and stop with it.
    stop: Option<DropGuard>,
}

impl Resizes {
    pub fn new(servers: Arc<Servers>, carrier: mpsc::Sender<Carry>) -> Resizes {
        Resizes { servers, carrier, pools: Mutex::default(), news: Arc::default(), started: now() }
    }

    /// Takes up a plan that goes by the file alone. Returns when each pool that has changed has been to its servers.
    pub async fn follow(&self, plan: &Plan, previous: Option<&Plan>) {
        let is_resized = |name: &str| plan.placements.iter().any(|pool| pool.name == name && pool.resize.is_some());
        let ended: Vec<_> = self.pools.lock().extract_if(.., |name, _| !is_resized(name)).collect();
        let ended: Vec<_> = ended.into_iter().map(|(_, pool)| pool.keeper).collect();
        // A record that nobody keeps up would be taken for the truth when `resize` is next turned on.
        for pool in plan.placements.iter().filter(|pool| pool.resize.is_none()) {
            self.servers.journal.placement_file(&pool.name).map(fs::remove_file);
        }
        join_all(ended.iter().map(|keeper| keeper.erase())).await;

        let changed: Vec<_> =
            plan.placements.iter().filter_map(|pool| self.take_up(pool, pool.resize?, plan, previous)).collect();
        join_all(changed.iter().map(|keeper| keeper.agree())).await;
        for pool in self.pools.lock().values_mut().filter(|pool| pool.stop.is_none()) {
            let (stop, keeper) = (CancellationToken::new(), pool.keeper.clone());
            let note = note_changes(keeper.clone(), pool.moving.clone(), self.news.clone());
            tokio::spawn(stop.clone().run_until_cancelled_owned(futures::future::join(keeper.run(), note)));
            pool.stop = Some(stop.drop_guard());
        }
    }

    /// Gives the pool's keeper if it is new, or has a new placement to propose.
    fn take_up(
        &self,
        pool: &PoolPlacement,
        times: ResizeTimes,
        plan: &Plan,
        previous: Option<&Plan>,
    ) -> Option<Arc<Keeper>> {
        let changed = if previous.is_some() { now() } else { 0 };
        let mut written = Written {
            proposal: Proposal {
                placement: pool.placement.clone(),
                times,
                changed,
                started: self.started,
                waiting_since: u64::MAX,
            },
            servers: pool.servers.iter().map(|&id| plan[id].clone()).collect(),
            keep_routing_prefix: pool.keep_routing_prefix,
        };
        let mut pools = self.pools.lock();
        if let Some(Pool { keeper, .. }) = pools.get(&pool.name) {
            let mut known = keeper.written.lock();
            let is_new = known.proposal.placement != pool.placement;
            written.proposal.waiting_since = known.proposal.waiting_since;
            written.proposal.changed = if is_new { changed } else { known.proposal.changed };
            *known = written;
            return is_new.then(|| keeper.clone());
        }
        // One edit may turn `resize` on and change the placement.
        let before = previous.into_iter().flat_map(|plan| &plan.placements).find(|before| before.name == pool.name);
        let before = before.filter(|before| before.placement.is_known());
        let remembered = before.map(|before| Record::first(before.placement.clone(), now()));
        let remembered = remembered.or_else(|| read_file(&self.servers.journal.placement_file(&pool.name)?));
        let keeper = Arc::new(Keeper {
            store: Store::new(pool.name.clone(), self.servers.clone()),
            written: Mutex::new(written),
            remembered: Mutex::new(remembered),
            carrier: self.carrier.clone(),
            trouble: Mutex::default(),
        });
        pools.insert(pool.name.clone(), Pool { keeper: keeper.clone(), moving: Arc::default(), stop: None });
        Some(keeper)
    }

    /// For the pools that do not simply go by the file.
    pub fn in_force(&self) -> BTreeMap<String, InForce> {
        let (pools, now) = (self.pools.lock(), now());
        let differing = |(name, Pool { keeper, .. }): (&String, &Pool)| {
            let in_force = keeper.record()?.in_force(now);
            let is_as_written =
                in_force.leaving.is_none() && in_force.placement == keeper.written.lock().proposal.placement;
            (!is_as_written).then(|| (name.clone(), in_force))
        };
        pools.iter().filter_map(differing).collect()
    }

    /// Returns when something other than `applied` is in force.
    pub async fn change_from(&self, applied: &BTreeMap<String, InForce>) {
        loop {
            let now = now();
            if self.in_force() != *applied {
                return;
            }
            let next_step = |pool: &Pool| pool.keeper.record()?.change?.1.next_step(now);
            let next = self.pools.lock().values().filter_map(next_step).min();
            match next.map(|next| Duration::from_millis((next - now).min(LONGEST_WAIT))) {
                Some(wait) => drop(tokio::time::timeout(wait, self.news.notified()).await),
                None => self.news.notified().await,
            }
        }
    }

    pub fn snapshot(&self) -> Vec<ResizeSnapshot> {
        self.pools.lock().values().map(|pool| pool.keeper.snapshot(*pool.moving.lock())).collect()
    }
}

/// Tells the daemon of each new record, and keeps it on disk.
async fn note_changes(keeper: Arc<Keeper>, moving: Arc<Mutex<f64>>, news: Arc<Notify>) {
    let (mut changes, pool) = (keeper.store.record.subscribe(), &keeper.store.pool);
    loop {
        news.notify_one();
        let record = changes.borrow_and_update().clone();
        if let Some(record) = record {
            *moving.lock() = record.running(now()).map_or(0.0, |(old, _)| record.placement.share_moving_from(old));
            if let Some(path) = keeper.store.servers.journal.placement_file(pool)
                && let Ok(Err(error)) = tokio::task::spawn_blocking(move || write_file(&path, &record)).await
            {
                tracing::warn!(pool, %error, "cannot keep the pool's placement beside the journal");
            }
        }
        changes.changed().await.ok();
    }
}

fn write_file(path: &Path, record: &Record) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    fs::write(&draft, stored::write(record)).and_then(|()| fs::rename(&draft, path))
}

fn read_file(path: &Path) -> Option<Record> {
    let record = stored::read(&fs::read(path).ok()?, now());
    if record.is_none() {
        tracing::warn!(file = %path.display(), "cannot read the pool's last placement, so only its servers know it");
    }
    record
}
