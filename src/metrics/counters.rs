//! The counters of one worker, and of one worker's traffic to one server.

use super::{Histogram, HotKeys};
use std::sync::Arc;

use super::counter::{Counter, add_each};
use crate::protocol::{Cause, Class, Op, Reply};

const OPS: usize = Op::ALL.len();
const CAUSES: usize = Cause::COUNT;

macro_rules! events {
    ($($event:ident $name:literal $help:literal,)*) => {
        /// Something that is simply counted.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event { $($event,)* }

        impl Event {
            /// Each with its metric's name and help.
            pub(super) const ALL: [(Event, &str, &str); [$($name,)*].len()] =
                [$((Event::$event, concat!("memrouter_", $name, "_total"), $help),)*];
        }
    };
}

events! {
    Hit "hits" "Keys that were read and found.",
    Miss "misses" "Keys that were read and not found, failed reads included.",
    Error "request_errors" "Requests that ended in an error, even if the client saw a miss.",
    BadCommand "bad_commands" "Commands that were refused as malformed or too large.",
    Flush "flushes" "flush_all commands received.",
    Connection "client_connections_accepted" "Client connections accepted.",
    ConnectionRefused "client_connections_refused" "Client connections turned away at --max-conns.",
    BytesRead "client_received_bytes" "Bytes read from clients.",
    BytesWritten "client_sent_bytes" "Bytes written to clients.",
    Stalled "client_connections_stalled" "Clients disconnected for holding memory that others waited for.",
    FailedHandshake "client_handshake_failures" "Client connections whose TLS handshake failed or took too long.",
    FailedLogin "client_login_failures" "Logins with a wrong user or password.",
    Failover "failovers" "Requests sent to another child after one failed, gutters included.",
    FailoverFailed "failovers_failed" "Requests that failed on every child that they could go to.",
    FailoverLimited "failovers_limited" "Requests that failover_limit kept from failing over.",
    GutterRequest "gutter_requests" "Requests sent to a gutter in place of their own server.",
    GutterHit "gutter_hits" "Reads that a gutter answered with a value.",
    GutterMiss "gutter_misses" "Reads that a gutter answered with a miss, or failed.",
    MissedWrite "missed_writes" "Writes that one child missed while another took them.",
    Journalled "deletes_journalled" "Deletes recorded for a server that missed them.",
    JournalRefusal "journal_refusals" "Deletes that could not be recorded.",
    LeaseGranted "leases_granted" "Misses that were given the lease.",
    LeaseDenied "leases_denied" "Misses that found the lease taken.",
    LeaseWait "lease_waits" "Gets that waited for another client's fill.",
    LeaseWaitExpired "lease_waits_expired" "Waits that reached wait_ms and became a miss.",
    FillRefused "lease_fills_refused" "Fills refused because the key had changed.",
    ColdHit "warm_up_cold_hits" "Reads of a WarmUpRoute that the cold child answered.",
    WarmHit "warm_up_warm_hits" "Reads of a WarmUpRoute that only the warm child could answer.",
    HeldOff "warm_up_held_off" "Warm copies passed over because of a recent delete.",
    OldOwnerHit "resize_old_owner_hits" "Reads in step 2 of a resize that found their value only on the old owner.",
    LocalHit "local_cache_hits" "Reads that a local cache answered, or that shared its fetch.",
    LocalMiss "local_cache_misses" "Reads that a local cache could have answered, and passed on.",
    Hedge "replica_hedges" "Reads sent to another replica because the first was late.",
    Refill "replica_refills" "Values copied to a replica that lacked them.",
    MarkerSet "remote_markers_set" "Remote markers set by a delete.",
    PrimaryRead "remote_primary_reads" "Marked misses looked up in the primary region.",
    UdpGet "udp_gets" "Keys asked for over UDP.",
    UdpFallback "udp_fallbacks" "Times that a server's gets went back to TCP.",
    DevNull "dev_null_requests" "Requests that a DevNullRoute dropped.",
    RateLimited "rate_limited_requests" "Requests over a rate limit.",
    ShadowDropped "shadow_requests_dropped" "Copies not sent to a shadow because too many were outstanding.",
}

/// Padded so that two workers never write to one cache line.
#[derive(Debug)]
#[repr(align(128))]
pub struct WorkerCounters {
    /// From clients, for each [`Op`].
    pub requests: [Counter; OPS],
    /// What clients were told of those that are not reads, for each [`Op`] and [`Outcome`].
    pub outcomes: [[Counter; Outcome::ALL.len()]; OPS],
    /// To servers: first what clients asked for, then failovers and shadows.
    pub sent: [[Counter; OPS]; 2],
    /// For each [`Cause`], split as `sent` is.
    pub failures: [[Counter; CAUSES]; 2],
    pub refused: [Counter; 2],
    pub latency: Histogram,
    pub clients: Counter,
    /// The window's size, the requests that wait for it, and how long those before them did.
    pub window: Counter,
    pub window_waiting: Counter,
    pub window_waits: Histogram,
    /// Not added up by [`WorkerCounters::sum`].
    pub hot_keys: HotKeys,
    events: [Counter; Event::ALL.len()],
}

impl Default for WorkerCounters {
    fn default() -> WorkerCounters {
        WorkerCounters {
            requests: Default::default(),
            outcomes: Default::default(),
            sent: Default::default(),
            failures: Default::default(),
            refused: Default::default(),
            latency: Histogram::of_latency(),
            clients: Counter::default(),
            window: Counter::default(),
            window_waiting: Counter::default(),
            window_waits: Histogram::of_latency(),
            hot_keys: HotKeys::default(),
            events: std::array::from_fn(|_| Counter::default()),
        }
    }
}

impl WorkerCounters {
    #[inline]
    pub fn count(&self, event: Event) {
        self.count_many(event, 1);
    }

    #[inline]
    pub fn count_many(&self, event: Event, times: u64) {
        self.events[event as usize].add(times);
    }

    pub fn get(&self, event: Event) -> u64 {
        self.events[event as usize].get()
    }

    pub fn sum(workers: &[Arc<WorkerCounters>]) -> WorkerCounters {
        let totals = WorkerCounters::default();
        workers.iter().for_each(|worker| totals.absorb(worker));
        totals
    }

    fn absorb(&self, other: &WorkerCounters) {
        add_each(&self.requests, &other.requests);
        add_each(self.outcomes.as_flattened(), other.outcomes.as_flattened());
        add_each(self.sent.as_flattened(), other.sent.as_flattened());
        add_each(self.failures.as_flattened(), other.failures.as_flattened());
        add_each(&self.refused, &other.refused);
        add_each(&self.events, &other.events);
        self.latency.absorb(&other.latency);
        self.clients.add(other.clients.get());
        self.window.add(other.window.get());
        self.window_waiting.add(other.window_waiting.get());
        self.window_waits.absorb(&other.window_waits);
    }
}

/// What a server answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Deleted,
    Touched,
    Found,
    NotFound,
    NotStored,
    Stored,
    Exists,
    Refused,
}

impl Outcome {
    pub const ALL: [Outcome; 8] = [
        Outcome::Deleted,
        Outcome::Touched,
        Outcome::Found,
        Outcome::NotFound,
        Outcome::NotStored,
        Outcome::Stored,
        Outcome::Exists,
        Outcome::Refused,
    ];

    /// A failure has a [`Cause`] instead.
    #[inline]
    pub fn of(op: Op, reply: &Reply) -> Result<Outcome, Cause> {
        Ok(match (reply, op.class()) {
            (Reply::Hit(_), _) => Outcome::Found,
            (Reply::Failed(failure), _) if failure.cause == Cause::Declined => return Err(Cause::Remote),
            (Reply::Failed(failure), _) => return Err(failure.cause),
            (Reply::Refused(_), _) => Outcome::Refused,
            (_, Class::Read) if reply.is_success() => Outcome::Found,
            (_, Class::Delete) if reply.is_success() => Outcome::Deleted,
            (_, Class::Touch) if reply.is_success() => Outcome::Touched,
            _ if reply.is_success() => Outcome::Stored,
            _ if reply.is_exists() => Outcome::Exists,
            _ if reply.is_not_stored() => Outcome::NotStored,
            _ => Outcome::NotFound,
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Outcome::Deleted => "deleted",
            Outcome::Touched => "touched",
            Outcome::Found => "found",
            Outcome::NotFound => "notfound",
            Outcome::NotStored => "notstored",
            Outcome::Stored => "stored",
            Outcome::Exists => "exists",
            Outcome::Refused => "client_error",
        }
    }
}

#[derive(Debug)]
#[repr(align(128))]
pub struct ServerCounters {
    pub outcomes: [Counter; Outcome::ALL.len()],
    pub failures: [Counter; CAUSES],
    pub latency: Histogram,
    /// Requests in each write.
    pub batches: Histogram,
    /// Reads that were answered by another's.
    pub coalesced: Counter,
    /// Requests queued or sent, and not yet answered.
    pub outstanding: Counter,
    pub connections_opened: Counter,
    pub connections: Counter,
}

impl Default for ServerCounters {
    fn default() -> ServerCounters {
        ServerCounters {
            outcomes: Default::default(),
            failures: Default::default(),
            latency: Histogram::of_latency(),
            batches: Histogram::of_sizes(),
            coalesced: Counter::default(),
            outstanding: Counter::default(),
            connections_opened: Counter::default(),
            connections: Counter::default(),
        }
    }
}

impl ServerCounters {
    pub fn absorb(&self, other: &ServerCounters) {
        add_each(&self.outcomes, &other.outcomes);
        add_each(&self.failures, &other.failures);
        self.latency.absorb(&other.latency);
        self.batches.absorb(&other.batches);
        self.coalesced.add(other.coalesced.get());
        self.outstanding.add(other.outstanding.get());
        self.connections_opened.add(other.connections_opened.get());
        self.connections.add(other.connections.get());
    }
}
