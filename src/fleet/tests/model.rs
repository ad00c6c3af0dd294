//! The real members in a seeded simulation, with sidecars that die between any two commands.
//!
//! Every few simulated milliseconds, each sidecar is asked whether it would read any old value. `SEEDS` sets how
//! many runs each test makes.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures::future::join_all;
use tokio::task::{JoinSet, LocalSet, spawn_local};
use tokio::time::{Instant, sleep};

use super::setting;
use super::world::{Cache, Host, Pool, pause};
use crate::backend::{Inbox, Reach};
use crate::fleet::format::{INDEX, Index};
use crate::fleet::member::Member;

const SIDECARS: usize = 4;
const FAULTS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Freeze,
    Restart,
    LoseDisk,
    Cut,
    Evict,
    FreezePool,
    EmptyPool,
}

#[derive(Default)]
struct Fleet {
    cache: Rc<Cache>,
    pools: Vec<Rc<Pool>>,
    /// Each with its tasks, which end when they are dropped.
    hosts: RefCell<Vec<(Rc<Host>, JoinSet<()>)>>,
    /// The keys whose delete has been acknowledged, and when.
    deleted: RefCell<BTreeMap<Box<[u8]>, Instant>>,
    keys: Cell<u64>,
    has_clients: Cell<bool>,
    /// For how long after its acknowledgement a key has been readable, at most.
    oldest: Cell<Option<Duration>>,
}

impl Fleet {
    fn start(self: &Rc<Self>, host: &Rc<Host>) -> JoinSet<()> {
        let (mut tasks, mut inboxes) = (JoinSet::new(), Vec::new());
        for (number, pool) in self.pools.iter().enumerate() {
            let (inbox, notices) = Inbox::new("shared");
            let member = Member::new(pool.clone(), (host.clone(), number), inbox.clone(), self.pools.len());
            tasks.spawn_local(async move { member.run(notices).await });
            inboxes.push(inbox);
        }
        host.sharing.use_inboxes(inboxes.clone());
        let (fleet, host) = (self.clone(), host.clone());
        tasks.spawn_local(async move {
            for inbox in inboxes {
                inbox.reach.subscribe().wait_for(|reach| *reach != Reach::Untried).await.unwrap();
            }
            // One in four is idle, and so never sees the server fail.
            let clients = (0..fastrand::usize(..4)).map(|_| fleet.client(&host));
            tokio::join!(host.recover(), fleet.watch(&host), join_all(clients));
        });
        tasks
    }

    async fn client(&self, host: &Host) {
        while self.has_clients.get() {
            self.keys.update(|keys| keys + 1);
            let key: Box<[u8]> = self.keys.get().to_string().into_bytes().into();
            self.cache.keys.borrow_mut().insert(key.clone());
            host.delete(key.clone()).await;
            self.deleted.borrow_mut().insert(key, Instant::now());
            pause(1..120).await;
        }
    }

    async fn watch(&self, host: &Host) {
        loop {
            self.deleted.borrow_mut().retain(|key, _| self.cache.keys.borrow().contains(key));
            let deleted = self.deleted.borrow().iter().filter(|(key, _)| host.would_read(key)).map(|(_, at)| *at).min();
            self.oldest.update(|oldest| oldest.max(deleted.map(|at| at.elapsed())));
            pause(5..40).await;
        }
    }

    async fn inject(self: Rc<Self>, fault: Fault) {
        let (place, pool) = (fastrand::usize(..SIDECARS), fastrand::choice(&self.pools).unwrap());
        let host = self.hosts.borrow()[place].0.clone();
        let for_a_while = async |broken: &Cell<bool>| {
            if !broken.replace(true) {
                pause(if fastrand::bool() { 1..800 } else { 800..6000 }).await;
                broken.set(false);
            }
        };
        match fault {
            Fault::Freeze => for_a_while(&self.cache.is_frozen).await,
            Fault::Cut => for_a_while(&host.is_cut).await,
            Fault::FreezePool => for_a_while(&pool.is_frozen).await,
            Fault::EmptyPool => drop(pool.items.take()),
            Fault::Evict => pool.items.borrow_mut().retain(|key, _| key == INDEX || fastrand::u8(..10) > 0),
            Fault::Restart | Fault::LoseDisk => {
                let journal = if fault == Fault::Restart { host.journal.clone() } else { Rc::default() };
                let host = Host::new(self.cache.clone(), host.is_cut.clone(), journal);
                let tasks = self.start(&host);
                self.hosts.borrow_mut()[place] = (host, tasks);
            }
        }
    }
}

struct Outcome {
    oldest: Option<Duration>,
    flushes: u64,
}

/// At the end of every run, all debts must be delivered, nothing excluded, and the pools clean.
fn run(seed: u64, members: usize, memory: u64, faults: &[Fault]) -> Outcome {
    fastrand::seed(seed);
    let fleet = Rc::new(Fleet {
        pools: (0..members).map(|_| Pool::new(memory, faults.contains(&Fault::Evict))).collect(),
        ..Fleet::default()
    });
    let play = async {
        fleet.has_clients.set(true);
        for _ in 0..SIDECARS {
            let host = Host::new(fleet.cache.clone(), Rc::default(), Rc::default());
            let tasks = fleet.start(&host);
            fleet.hosts.borrow_mut().push((host, tasks));
            pause(0..200).await;
        }
        for _ in 0..FAULTS {
            spawn_local(fleet.clone().inject(*fastrand::choice(faults).unwrap()));
            pause(0..2500).await;
        }
        fleet.has_clients.set(false);
        sleep(Duration::from_secs(30)).await;

        let context = format!("seed {seed}, {members} members, {faults:?}");
        assert_eq!(fleet.deleted.borrow().len(), 0, "deletes were never delivered: {context}");
        assert!(
            fleet.hosts.take().iter().all(|(host, _)| host.would_read(b"any")),
            "the server is still out: {context}"
        );
        for pool in &fleet.pools {
            assert_eq!(Index::parse(&pool.items.borrow()[INDEX].0).unwrap().lists, [], "{context}");
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    LocalSet::new().block_on(&runtime, play);
    Outcome { oldest: fleet.oldest.get(), flushes: fleet.cache.flushes.get() }
}

/// Gives the number of flushes.
fn holds(bound: Option<Duration>, memory: u64, faults: &[Fault]) -> u64 {
    let check = |seed| {
        let Outcome { oldest, flushes } = run(seed, 1 + seed as usize % 3, memory, faults);
        assert!(oldest <= bound, "seed {seed}: an old value could be read {oldest:?} after its delete");
        flushes
    };
    (0..setting("SEEDS", 12)).map(check).sum()
}

const AMPLE: u64 = 64 << 20;
const SECOND: Option<Duration> = Some(Duration::from_secs(1));

#[test]
fn no_old_value_is_read_after_a_common_outage_and_nothing_is_flushed() {
    assert_eq!(holds(None, AMPLE, &[Fault::Freeze, Fault::Freeze, Fault::Restart, Fault::LoseDisk]), 0);
}

#[test]
fn no_old_value_is_read_a_second_after_a_delete_by_a_sidecar_that_is_cut_off() {
    assert_eq!(holds(SECOND, AMPLE, &[Fault::Cut, Fault::Cut, Fault::Freeze, Fault::Restart, Fault::LoseDisk]), 0);
}

#[test]
fn what_is_evicted_is_never_taken_for_delivered() {
    assert!(holds(SECOND, AMPLE, &[Fault::Cut, Fault::Freeze, Fault::Evict, Fault::Evict, Fault::LoseDisk]) > 0);
}

#[test]
fn a_list_that_outgrows_the_pool_ends_in_a_flush() {
    assert!(holds(None, 32 << 10, &[Fault::Freeze, Fault::LoseDisk]) > 0);
}

#[test]
fn debts_outlast_the_loss_of_the_pool() {
    holds(
        Some(Duration::MAX),
        AMPLE,
        &[Fault::Cut, Fault::Freeze, Fault::Restart, Fault::FreezePool, Fault::EmptyPool],
    );
}

#[test]
fn the_simulation_sees_the_old_values_that_a_cut_allows() {
    assert!((0..12).any(|seed| run(seed, 1, AMPLE, &[Fault::Cut]).oldest.is_some()));
}
