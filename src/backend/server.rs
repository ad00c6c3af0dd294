//! What all workers know about a server.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::Settings;
use super::fail_open::FailOpen;
use super::fleet_debts::FleetDebts;
use super::fleet_name;
use super::postponed::Postponed;
use super::sharing::Debt;
use super::unconfirmed::UnconfirmedKeys;
use crate::config;
use crate::journal::Account;
use crate::metrics::{FleetSnapshot, Health, ServerCounters, ServerSnapshot, Warning, WarningKind};
use crate::protocol::server::Profile;
use crate::protocol::{Cause, Failure};

/// The same complaint about a server is logged no more often than this.
const COMPLAINT_GAP: Duration = Duration::from_secs(10);
/// As long as a restart is remembered.
const JUST_RETURNED: Duration = Duration::from_secs(600);

pub struct Server {
    pub name: String,
    pub fleet_name: Arc<str>,
    pub settings: Arc<Settings>,
    pub account: Arc<Account>,
    /// Shared by all servers.
    leases_taken: Arc<AtomicBool>,
    stale_values: AtomicBool,
    pub unconfirmed: UnconfirmedKeys,
    pub postponed: Postponed,
    pub fleet: FleetDebts,
    heard: Mutex<Heard>,
    /// How the latest route file says to reach it.
    spec: Mutex<config::Server>,
    health: AtomicU8,
    strikes: AtomicU32,
    /// That of the first of its pools to have one.
    pub(super) fail_open: Mutex<Option<Arc<FailOpen>>>,
    unreachable: AtomicBool,
    /// Whether it is out only as a precaution, so that the first probe need not wait.
    pub probe_at_once: AtomicBool,
    /// Cuts short the wait for the next probe.
    pub probe_now: Notify,
    pub failed_probes: AtomicU64,
    pub went_down: Notify,
    /// Connections that carry a write which the server has not answered, and may yet run.
    writers: AtomicUsize,
    /// Tells the abandoned ones among them to stop waiting for the server.
    pub stop_waiting: Notify,
    /// Whether a process before this one may have left such connections behind.
    pub old_writes: AtomicBool,
    pub replayed: AtomicU64,
    /// When it was last brought back.
    pub returned_at: Mutex<Option<Instant>>,
    /// For the fleet.
    pub flushes: AtomicU64,
    /// Cancelled when it leaves the route file.
    pub retired: CancellationToken,
    counters: Box<[OnceLock<Arc<ServerCounters>>]>,
}

/// What the server has said.
#[derive(Default)]
struct Heard {
    profile: Option<Arc<Profile>>,
    /// Why it refused the latest connection, if it did.
    refusal: Option<String>,
    complaint: Option<(Instant, String)>,
    /// What other sidecars call it, if that differs.
    other_name: Option<String>,
}

/// Counts as one of a server's writers for as long as it lives.
pub struct Writer(Arc<Server>);

impl Drop for Writer {
    fn drop(&mut self) {
        self.0.writers.fetch_sub(1, SeqCst);
    }
}

impl Server {
    pub fn new(
        spec: &config::Server,
        settings: Arc<Settings>,
        account: Arc<Account>,
        old_writes: bool,
        leases_taken: Arc<AtomicBool>,
    ) -> Server {
        let health = if account.is_clear() { Health::Up } else { Health::Down };
        Server {
            name: spec.address.to_string(),
            fleet_name: fleet_name::of(&spec.address),
            fleet: FleetDebts::default(),
            probe_now: Notify::new(),
            failed_probes: AtomicU64::new(0),
            flushes: AtomicU64::new(0),
            counters: (0..settings.workers).map(|_| OnceLock::new()).collect(),
            settings,
            postponed: Postponed::new(account.clone()),
            account,
            leases_taken,
            stale_values: AtomicBool::new(false),
            heard: Mutex::default(),
            unconfirmed: UnconfirmedKeys::default(),
            spec: Mutex::new(spec.clone()),
            health: AtomicU8::new(health as u8),
            strikes: AtomicU32::new(0),
            fail_open: Mutex::default(),
            unreachable: AtomicBool::new(false),
            probe_at_once: AtomicBool::new(health == Health::Down),
            went_down: Notify::new(),
            writers: AtomicUsize::new(0),
            stop_waiting: Notify::new(),
            old_writes: AtomicBool::new(old_writes),
            replayed: AtomicU64::new(0),
            returned_at: Mutex::default(),
            retired: CancellationToken::new(),
        }
    }

    pub fn spec(&self) -> config::Server {
        self.spec.lock().clone()
    }

    pub fn set_spec(&self, spec: &config::Server) {
        *self.spec.lock() = spec.clone();
    }

    pub fn profile(&self) -> Option<Arc<Profile>> {
        self.heard.lock().profile.clone()
    }

    pub fn note_profile(&self, profile: Profile) -> Arc<Profile> {
        let mut heard = self.heard.lock();
        if heard.refusal.take().is_some() || heard.profile.as_deref() != Some(&profile) {
            self.settings.news.notify_one();
        }
        heard.profile.insert(Arc::new(profile)).clone()
    }

    /// Notes a connection that could not be opened, if the server itself turned it away.
    pub fn note_refusal(&self, failure: &Failure) {
        if failure.cause == Cause::Declined {
            self.complain("the server refused a connection", failure.message());
            self.heard.lock().refusal = Some(failure.message().into());
        }
    }

    /// Logs a trouble that does not take the server out, and so may repeat.
    pub fn complain(&self, what: &str, reason: &str) {
        let (mut heard, now) = (self.heard.lock(), Instant::now());
        if heard.complaint.as_ref().is_none_or(|(at, last)| last != what || now - *at > COMPLAINT_GAP) {
            heard.complaint = Some((now, what.into()));
            drop(heard);
            tracing::warn!(server = self.name, reason, "{what}");
        }
    }

    pub fn note_other_name(&self, name: Option<String>) {
        if std::mem::replace(&mut self.heard.lock().other_name, name.clone()) != name
            && let Some(name) = name
        {
            tracing::warn!(server = self.name, "the server {}", other_name_text(&name));
        }
    }

    #[inline]
    pub fn is_shared(&self) -> bool {
        self.settings.sharing.is_on()
    }

    /// Tells the fleet of a debt that our journal has. The future ends when its client may be answered.
    pub fn share(&self, key: &[u8]) -> impl Future<Output = ()> + use<> {
        self.settings.sharing.post(Debt { server: self.fleet_name.clone(), key: key.into(), mark: self.account.mark() })
    }

    pub fn note_lease(&self) {
        if !self.leases_taken.swap(true, Relaxed) {
            self.settings.news.notify_one();
        }
    }

    pub fn keep_stale_values(&self) {
        self.stale_values.store(true, Relaxed);
    }

    pub fn keeps_stale_values(&self) -> bool {
        self.stale_values.load(Relaxed)
    }

    /// A debt takes it out for every worker from the moment that the journal has it.
    #[inline]
    pub fn health(&self) -> Health {
        match Health::ALL[usize::from(self.health.load(SeqCst))] {
            Health::Up if !self.account.is_clear() => Health::Replaying,
            health => health,
        }
    }

    /// Whether it is down and takes no connections, unlike one that is only slow.
    pub fn is_unreachable(&self) -> bool {
        self.health() == Health::Down && self.unreachable.load(Relaxed)
    }

    /// Whether it has lately been delivered deletes, which may have stood in for writes.
    pub fn has_just_returned(&self, now: Instant) -> bool {
        self.replayed.load(Relaxed) > 0 && self.returned_at.lock().is_some_and(|at| now < at + JUST_RETURNED)
    }

    /// Takes a step towards being up, unless it has failed since it was `from`.
    pub fn advance(&self, from: Health, to: Health) {
        self.health.compare_exchange(from as u8, to as u8, SeqCst, SeqCst).ok();
    }

    #[inline]
    pub fn note_answer(&self) {
        if self.strikes.load(Relaxed) != 0 {
            self.strikes.store(0, Relaxed);
        }
    }

    /// Judges a connection's failure, which cost `requests` their answers.
    pub fn note_failure(&self, failure: &Failure, requests: usize, unanswered_write: bool) {
        let count = u32::try_from(requests).unwrap_or(u32::MAX);
        let strikes = self.strikes.fetch_add(count, Relaxed).saturating_add(count);
        let unreachable = matches!(failure.cause, Cause::ConnectError | Cause::ConnectTimeout);
        let failing = self.settings.strikes.is_some_and(|limit| unreachable || strikes >= limit)
            && !self.fail_open.lock().as_ref().is_some_and(|pool| pool.spares_one());
        // A write that may still run could undo whatever is sent after it.
        if failing || unanswered_write {
            self.probe_at_once.store(!failing, Relaxed);
            self.take_down(failure);
        }
    }

    pub fn take_down(&self, failure: &Failure) {
        self.unreachable.store(matches!(failure.cause, Cause::ConnectError | Cause::ConnectTimeout), Relaxed);
        if self.health.swap(Health::Down as u8, SeqCst) != Health::Down as u8 {
            tracing::warn!(server = self.name, reason = failure.message(), "server is down");
            self.went_down.notify_one();
        }
    }

    pub fn writer(self: &Arc<Self>) -> Writer {
        self.writers.fetch_add(1, SeqCst);
        Writer(self.clone())
    }

    pub fn has_writers(&self) -> bool {
        self.writers.load(SeqCst) > 0
    }

    pub fn counters(&self, worker: usize) -> Arc<ServerCounters> {
        self.counters[worker].get_or_init(Arc::default).clone()
    }

    pub fn snapshot(&self) -> ServerSnapshot {
        let mut counters: Option<Box<ServerCounters>> = None;
        for worker in self.counters.iter().filter_map(OnceLock::get) {
            counters.get_or_insert_default().absorb(worker);
        }
        let (profile, refusal, other_name) = {
            let heard = self.heard.lock();
            (heard.profile.clone(), heard.refusal.clone(), heard.other_name.clone())
        };
        let refusal = refusal.map(|said| Warning {
            kind: WarningKind::Refusing,
            text: format!("refused the latest connection ({said})"),
        });
        let other_name = other_name.map(|name| Warning { kind: WarningKind::OtherName, text: other_name_text(&name) });
        let fleet = FleetSnapshot { flushes: self.flushes.load(Relaxed), ..self.fleet.snapshot() };
        ServerSnapshot {
            version: profile.map(|profile| profile.version.clone()),
            warnings: refusal.into_iter().chain(other_name).collect(),
            name: self.name.clone(),
            timeout: self.spec().timeout,
            health: match self.health() {
                Health::Up if fleet.excludes_all => Health::Replaying,
                health => health,
            },
            fleet,
            strikes: self.strikes.load(Relaxed),
            unreachable: self.unreachable.load(Relaxed),
            owed: self.account.owed() + self.postponed.len() as u64,
            overflowed: self.account.is_overflowed(),
            replayed: self.replayed.load(Relaxed),
            counters,
        }
    }
}

fn other_name_text(name: &str) -> String {
    format!("is {name} to another sidecar, so their debts to it are not shared; spell it alike in every route file")
}
