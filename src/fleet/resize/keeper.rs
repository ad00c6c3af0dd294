//! One pool's placement: polling its record, proposing the route file's, and doing the work that a change needs.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::sleep;
use xxhash_rust::xxh3::xxh3_64;

use super::crawl::{CLAIMED, Carry, Crawl, Job};
use super::record::{Proposal, Record, Timetable, now};
use super::store::Store;
use crate::config::{self, Address, Placement};
use crate::metrics::ResizeSnapshot;
use crate::protocol::Cause;

/// All sidecars poll the same few servers, so that each soon reads what another has written.
const POLLED: usize = 2;
/// Any other gets its turn at most this often, in milliseconds.
const TURN_EVERY: u64 = 10_000;
const SLOWEST_POLL: u64 = 30_000;
/// For how long step 2 is held up by a server that takes connections and still fails.
const PATIENCE: u64 = 300_000;
const VISITS_AT_ONCE: usize = 64;
const CRAWLS_AT_ONCE: usize = 4;

/// The pool as the route file has it.
pub struct Written {
    pub proposal: Proposal,
    pub servers: Vec<config::Server>,
    pub keep_routing_prefix: bool,
}

pub struct Keeper {
    pub store: Store,
    pub written: Mutex<Written>,
    /// What this sidecar last used, for when no server has a record.
    pub remembered: Mutex<Option<Record>>,
    pub carrier: mpsc::Sender<Carry>,
    /// Why a server has yet to be gone through.
    pub trouble: Mutex<Option<String>>,
}

impl Keeper {
    pub async fn run(self: Arc<Self>) {
        tokio::join!(self.poll(), self.work());
    }

    pub fn record(&self) -> Option<Record> {
        self.store.known().or_else(|| self.remembered.lock().clone())
    }

    /// Reads every server's copy, and then proposes the file's placement if that is another. A sidecar that reaches
    /// no server proposes nothing, since it could undo a change that it has not seen.
    pub async fn agree(&self) {
        if !self.visit(self.servers()).await {
            return;
        }
        let before = self.store.known();
        let (remembered, placement) = (self.remembered.lock().take(), self.written.lock().proposal.placement.clone());
        let first = remembered.or_else(|| placement.is_known().then(|| Record::first(placement, now())));
        first.iter().filter(|_| before.is_none()).for_each(|first| self.store.merge(first));
        self.amendment().iter().for_each(|amended| self.store.merge(amended));
        if self.store.known() != before {
            self.visit(self.servers()).await;
        }
        self.store.stay_with(&self.polled());
    }

    pub async fn erase(&self) {
        futures::future::join_all(self.servers().iter().map(|server| self.store.erase(server))).await;
    }

    fn amendment(&self) -> Option<Record> {
        let (record, mut written, now) = (self.store.known()?, self.written.lock(), now());
        let proposal = &mut written.proposal;
        proposal.waiting_since =
            if proposal.placement == record.placement { u64::MAX } else { proposal.waiting_since.min(now) };
        let is_gone = |server: &Address| self.store.servers.find(server).is_some_and(|server| server.is_unreachable());
        record.amended(proposal, record.placement.servers_not_in(&proposal.placement).iter().any(is_gone), now)
    }

    async fn poll(&self) {
        let (mut turn, mut turned) = (fastrand::usize(..1 << 16), now());
        loop {
            sleep(self.gap()).await;
            let (servers, mut visited) = (self.servers(), self.polled());
            if now().abs_diff(turned) >= TURN_EVERY {
                (turn, turned) = (turn + 1, now());
                let next = servers.get(turn % servers.len().max(1));
                visited.extend(next.filter(|next| !visited.contains(next)).cloned());
            }
            self.visit(visited).await;
            self.store.stay_with(&self.polled());
            if self.store.known().is_none() || self.amendment().is_some() {
                self.agree().await;
            }
        }
    }

    fn gap(&self) -> Duration {
        let idle = (self.written.lock().proposal.times.skew.as_millis() as u64 / 4).min(SLOWEST_POLL);
        Duration::from_millis(match self.store.known().map(|record| record.change) {
            Some(Some((_, times))) if now() < times.end() + times.skew_ms => idle.min(times.notice() / 4),
            Some(_) => idle,
            None => idle.min(1000),
        })
    }

    /// Those of the record and those of the file, in an order on which all sidecars agree.
    fn servers(&self) -> Vec<config::Server> {
        let record = self.record();
        let old = record.as_ref().and_then(|record| record.running(now())).map(|(old, _)| old.clone());
        let proposed = self.written.lock().proposal.placement.clone();
        let mut servers = indexmap::IndexSet::new();
        for placement in old.into_iter().chain(record.map(|record| record.placement)).chain([proposed]) {
            let mut addresses = placement.servers.clone();
            addresses.retain(|address| !matches!(address, Address::Unresolved(_)));
            addresses.sort_by_cached_key(|address| xxh3_64(address.to_string().as_bytes()));
            servers.extend(addresses);
        }
        servers.iter().map(|address| self.server_at(address)).collect()
    }

    /// A server that has failed is passed over for longer than the notice of step 2. A sidecar that misses that notice
    /// deletes the items that others have handed over, so until it has come the first servers are polled regardless.
    fn polled(&self) -> Vec<config::Server> {
        let awaits_notice =
            self.record().and_then(|record| record.change).is_some_and(|(_, times)| times.swept.is_none());
        let servers = self.servers();
        let worthy = servers.iter().filter(|server| self.store.is_worth_a_visit(&server.address));
        let mut polled: Vec<_> = servers.iter().take(if awaits_notice { POLLED } else { 0 }).cloned().collect();
        for server in worthy.take(POLLED) {
            if !polled.contains(server) {
                polled.push(server.clone());
            }
        }
        polled
    }

    fn server_at(&self, address: &Address) -> config::Server {
        let servers = &self.written.lock().servers;
        servers.iter().find(|server| server.address == *address).unwrap_or(&servers[0]).at(address.clone())
    }

    /// Says whether any has answered.
    async fn visit(&self, servers: Vec<config::Server>) -> bool {
        // A record must not lead the proxy to a socket of this machine, unless the file names such servers too.
        let has_socket =
            |placement: &Placement| placement.servers.iter().any(|server| matches!(server, Address::Unix(_)));
        let takes_sockets = has_socket(&self.written.lock().proposal.placement)
            || self.record().is_some_and(|record| record.placements().any(has_socket));
        let visit = |server: config::Server| async move {
            self.store.visit(&server, |record| takes_sockets || !record.placements().any(has_socket)).await
        };
        let visits = futures::stream::iter(servers).map(visit).buffer_unordered(VISITS_AT_ONCE);
        visits.collect::<Vec<bool>>().await.contains(&true)
    }

    /// Does whichever job the record is waiting for, and drops it when another sidecar has finished it.
    async fn work(&self) {
        let mut changes = self.store.record.subscribe();
        loop {
            let record = changes.borrow_and_update().clone();
            self.trouble.lock().take();
            let job = async {
                match &record {
                    Some(record) => self.do_job(record).await,
                    None => pending().await,
                }
            };
            tokio::select! {
                _ = changes.changed() => {}
                done = job => {
                    self.store.merge(&done);
                    self.visit(self.servers()).await;
                }
            }
        }
    }

    /// Gives the record with the job marked as done. It never ends if there is none to do.
    async fn do_job(&self, record: &Record) -> Record {
        let Some((old, times)) = record.running(now()).filter(|(_, times)| times.carried.is_none()) else {
            return pending().await;
        };
        let (new, job) = (&record.placement, if times.swept.is_none() { Job::Sweep } else { Job::Carry });
        let (mut servers, give_up_at) = match job {
            Job::Sweep => (new.gainers_from(old), u64::MAX),
            Job::Carry if new.hash.is_none() => (Vec::new(), 0),
            Job::Carry => {
                sleep(Duration::from_millis(times.carry_from().saturating_sub(now()))).await;
                (old.gainers_from(new), (times.step_2() + times.warm_ms).min(times.step_3()))
            }
        };
        let (store, keep_routing_prefix) = (&self.store, self.written.lock().keep_routing_prefix);
        let crawl = Crawl { job, store, number: record.number, old, new, keep_routing_prefix, carrier: &self.carrier };
        fastrand::shuffle(&mut servers);
        let pause = Duration::from_millis(times.notice() / 4);
        while !servers.is_empty() {
            servers = self.crawl_each(&crawl, servers, give_up_at).await;
            sleep(pause * u32::try_from(servers.len().div_ceil(CRAWLS_AT_ONCE)).unwrap_or(1)).await;
        }
        let done = match job {
            Job::Sweep => Timetable { swept: Some(now()), ..*times },
            Job::Carry => Timetable { carried: Some(now()), ..*times },
        };
        Record { change: Some((old.clone(), done)), ..record.clone() }
    }

    /// Gives the servers that have to be tried again.
    async fn crawl_each(&self, crawl: &Crawl<'_>, servers: Vec<Address>, give_up_at: u64) -> Vec<Address> {
        let one = |address: Address| async move {
            let failure = crawl.run(&self.server_at(&address)).await.err()?;
            let (pool, reason) = (&self.store.pool, failure.message());
            // One that only stalls may yet give up its locks and counters.
            let is_gone = matches!(failure.cause, Cause::ConnectError | Cause::ConnectTimeout);
            if failure != CLAIMED && now().saturating_sub(if is_gone { 0 } else { PATIENCE }) >= give_up_at {
                tracing::warn!(pool, server = %address, reason, "the server's idle keys are not carried over");
                return None;
            }
            let trouble = format!("{address}: {reason}");
            if failure.cause != Cause::Local
                && crawl.job == Job::Sweep
                && let Some(server) = self.store.servers.find(&address)
            {
                server.complain("the pool's resize waits until the server has been swept", reason);
            }
            *self.trouble.lock() = Some(trouble);
            Some(address)
        };
        let left = futures::stream::iter(servers).map(one).buffer_unordered(CRAWLS_AT_ONCE);
        left.collect::<Vec<_>>().await.into_iter().flatten().collect()
    }

    pub fn snapshot(&self, moving: f64) -> ResizeSnapshot {
        let (record, now, pool) = (self.record(), now(), self.store.pool.clone());
        let proposed = self.written.lock().proposal.placement.clone();
        let has_next = proposed.is_known() && record.as_ref().is_some_and(|record| record.placement != proposed);
        let Some((record, (old, times))) = record.as_ref().and_then(|record| Some((record, record.running(now)?)))
        else {
            return ResizeSnapshot { pool, has_next, ..ResizeSnapshot::default() };
        };
        let is_late = match times.swept {
            None => now > times.known_by,
            Some(_) => times.carried.is_none() && now > times.step_2() + times.warm_ms && now < times.step_3(),
        };
        ResizeSnapshot {
            pool,
            step: times.step(now).map_or(0, |step| step.number()),
            moving,
            seconds_left: times.earliest_end(now).saturating_sub(now).div_ceil(1000),
            leaving: old.servers_not_in(&record.placement).iter().map(Address::to_string).collect(),
            held_up_by: is_late
                .then(|| self.trouble.lock().clone().unwrap_or("going through the servers' keys".into())),
            has_next,
        }
    }
}
