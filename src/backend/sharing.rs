//! The way from a worker to the shared journal, if there is one.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

use super::fleet_debts::{Debts, FleetDebts};

/// For each member. Beyond it, debts are posted later, from the journal.
const MAX_NOTICES: usize = 1 << 18;
/// How long the fleet's word that it clears the gutter is relied on.
const GUTTER_WORD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Sharing {
    is_on: AtomicBool,
    inboxes: Mutex<Vec<Arc<Inbox>>>,
    unposted: Arc<()>,
    gutter_known_until: Mutex<Option<Instant>>,
    /// By member: the servers that have debts there, and are not in the route file.
    others: Mutex<HashMap<usize, Vec<Arc<str>>>>,
}

/// Takes notices for one memcached of the shared pool.
pub struct Inbox {
    pub server: String,
    notices: mpsc::Sender<Notice>,
    pub reach: watch::Sender<Reach>,
    /// Whether it lacks some of our debts, so that all have to be posted again, and whether that has begun.
    pub missed: AtomicBool,
    pub reposting: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    Untried,
    Reachable,
    Unreachable,
}

pub struct Notice {
    /// Without one, it says that we are about to store in a gutter.
    pub debt: Option<Debt>,
    /// Gets the time by which every sidecar knows.
    pub answer: oneshot::Sender<Instant>,
}

#[derive(Clone)]
pub struct Debt {
    /// Its name in the fleet.
    pub server: Arc<str>,
    pub key: Box<[u8]>,
    /// The journal's count of debts, with this one in it.
    pub mark: u64,
}

impl Inbox {
    pub fn new(server: &str) -> (Arc<Inbox>, mpsc::Receiver<Notice>) {
        let ((notices, receiver), reach) = (mpsc::channel(MAX_NOTICES), watch::Sender::new(Reach::Untried));
        (
            Arc::new(Inbox { server: server.into(), notices, reach, missed: true.into(), reposting: false.into() }),
            receiver,
        )
    }

    /// A pool that is down costs no wait.
    fn send(&self, debt: Option<Debt>) -> Option<oneshot::Receiver<Instant>> {
        let ((answer, wait), is_debt) = (oneshot::channel(), debt.is_some());
        let is_sent =
            *self.reach.borrow() == Reach::Reachable && self.notices.try_send(Notice { debt, answer }).is_ok();
        self.missed.fetch_or(is_debt && !is_sent, SeqCst);
        is_sent.then_some(wait)
    }
}

impl Sharing {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn use_inboxes(&self, inboxes: Vec<Arc<Inbox>>) {
        self.is_on.store(!inboxes.is_empty(), Relaxed);
        *self.inboxes.lock() = inboxes;
    }

    /// Each memcached of the shared pool, and whether it can be reached.
    pub fn members(&self) -> Vec<(String, bool)> {
        self.inboxes
            .lock()
            .iter()
            .map(|inbox| (inbox.server.clone(), *inbox.reach.borrow() == Reach::Reachable))
            .collect()
    }

    /// To be kept for as long as a debt is on its way to the pool, so that the process does not end meanwhile.
    pub fn unposted(&self) -> Arc<()> {
        self.unposted.clone()
    }

    pub fn has_unposted(&self) -> bool {
        Arc::strong_count(&self.unposted) > 1
    }

    pub(super) fn post_all_again(&self) {
        self.inboxes.lock().iter().for_each(|inbox| inbox.missed.store(true, SeqCst));
    }

    /// Posts at once. The debt must be in our own journal already, and the future ends when its client may be answered.
    pub fn post(&self, debt: Debt) -> impl Future<Output = ()> + use<> {
        self.tell(Some(debt))
    }

    /// Ends when every sidecar's writes clear the gutter, so that something may be stored there.
    pub async fn announce_gutter(&self) {
        let asked = Instant::now();
        if self.is_on() && self.gutter_known_until.lock().is_none_or(|until| until <= asked) {
            self.tell(None).await;
            *self.gutter_known_until.lock() = Some(asked + GUTTER_WORD);
        }
    }

    fn tell(&self, debt: Option<Debt>) -> impl Future<Output = ()> + use<> {
        let waits: Vec<_> = self.inboxes.lock().iter().filter_map(|inbox| inbox.send(debt.clone())).collect();
        async move {
            for wait in waits {
                if let Some(time) = wait.await.ok().filter(|time| *time > Instant::now()) {
                    tokio::time::sleep_until(time).await;
                }
            }
        }
    }

    pub fn note_others(&self, member: usize, servers: Vec<Arc<str>>) {
        let mut others = self.others.lock();
        others.insert(member, servers);
        others.retain(|_, servers| !servers.is_empty());
    }

    /// Keeps a server that has just joined the route file out, until its lists have been read.
    pub(super) fn exclude_if_listed(&self, server: &Arc<str>, fleet: &FleetDebts) {
        for (member, _) in self.others.lock().iter().filter(|(_, servers)| servers.contains(server)) {
            fleet.set(*member, Debts { exclude_all: true, ..Debts::default() });
        }
    }
}
