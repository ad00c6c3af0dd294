//! What all the sidecars together owe to one server, as the shared journal last said.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::metrics::FleetSnapshot;
use crate::protocol::{Cause, Class, Failure, Request};

const OWED: Failure = Failure::fixed(Cause::Down, "the server has yet to take a delete from another sidecar");

/// According to one memcached of the shared pool.
#[derive(Clone, Default)]
pub struct Debts {
    pub keys: HashSet<Box<[u8]>>,
    /// Whether any other key may be owed too.
    pub exclude_all: bool,
    pub count: u64,
    /// Since when none has been delivered.
    pub since: Option<Instant>,
    /// While the server has a list, a debt is answered before every sidecar has read it.
    pub has_list: bool,
}

impl Debts {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && !self.exclude_all && self.count == 0
    }

    pub fn exclude(&self, key: &[u8]) -> bool {
        self.exclude_all || self.keys.contains(key)
    }
}

#[derive(Default)]
pub struct FleetDebts {
    /// Spares the lock while there are none.
    any: AtomicBool,
    by_member: Mutex<Vec<(usize, Debts)>>,
}

impl FleetDebts {
    pub fn set(&self, member: usize, debts: Debts) {
        let mut by_member = self.by_member.lock();
        by_member.retain(|(other, _)| *other != member);
        by_member.extend((!debts.is_empty() || debts.has_list).then_some((member, debts)));
        self.any.store(by_member.iter().any(|(_, debts)| !debts.is_empty()), SeqCst);
    }

    pub fn has_list(&self) -> bool {
        self.by_member.lock().iter().any(|(_, debts)| debts.has_list)
    }

    #[inline]
    pub fn any(&self) -> bool {
        self.any.load(SeqCst)
    }

    #[inline]
    pub fn check(&self, request: &Request) -> Result<(), &'static Failure> {
        if self.any() && self.excludes(request) { Err(const { &OWED }) } else { Ok(()) }
    }

    /// What replaces the old value may go to the server, and so makes no new debt.
    #[inline(never)]
    fn excludes(&self, request: &Request) -> bool {
        let replaces = request.is_plain_set() || request.op.class() == Class::Delete && !request.is_conditional();
        !replaces && self.by_member.lock().iter().any(|(_, debts)| debts.exclude(&request.key))
    }

    pub fn snapshot(&self) -> FleetSnapshot {
        let by_member = self.by_member.lock();
        let all = || by_member.iter().map(|(_, debts)| debts);
        FleetSnapshot {
            owed: all().map(|debts| debts.count.max(debts.keys.len() as u64)).max().unwrap_or(0),
            age: all().filter_map(|debts| Some(debts.since?.elapsed())).max().unwrap_or_default(),
            excludes_all: all().any(|debts| debts.exclude_all),
            flushes: 0,
        }
    }
}
