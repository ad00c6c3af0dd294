//! Three sidecars under load, while four servers grow to six and shrink to three. Each hears of a change at its own time.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use serde_json::{Value, json};

use crate::checker::{Event, stale_reads_after};
use crate::clients::{self, Style};
use crate::sharers::Shared;
use crate::support::{Memcached, Proxy, Relay, setting, wait_until};

const SIDECARS: usize = 3;
/// Which servers the pool has. The first list comes again for another round.
const POOLS: [&[usize]; 3] = [&[0, 1, 2, 3], &[0, 1, 2, 3, 4, 5], &[1, 3, 5]];
const GUTTER: usize = 6;
const SHARED: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    /// For less than the timeout, unless the run has a short one.
    Freeze,
    KillServer,
    KillSidecar,
    LoseDisk,
}

#[derive(Clone, Copy, Debug)]
struct Run {
    resize: bool,
    /// Whether each sidecar has addresses of its own for the servers. It then shares no record with the others, and
    /// so is in another step than they are for as long as it has heard of the change later.
    own_clocks: bool,
    faults: &'static [Fault],
    /// With a short timeout and a shared journal.
    outages: bool,
    leases_over_a_gutter: bool,
}

const CALM: Run = Run { resize: true, own_clocks: false, faults: &[], outages: false, leases_over_a_gutter: false };

struct Outcome {
    stale: Vec<String>,
    wrongs: Vec<String>,
    hit_rate: f64,
}

impl Run {
    fn routes(&self, addresses: &[String], members: &[usize]) -> String {
        // Locks and counters are safe only if all hear of the sweep's end within half a skew. On a busy machine that
        // takes seconds, sidecars with records of their own have to sweep first, and every key has to be read once.
        let (skew, warm) = match self {
            Run { leases_over_a_gutter: true, .. } => (3, 4),
            Run { own_clocks: true, .. } => (10, 10),
            _ => (8, 10),
        };
        let resize = if self.resize { json!({"skew": skew, "warm": warm}) } else { json!(false) };
        let (servers, tags): (Vec<_>, Vec<_>) =
            members.iter().map(|&at| (&addresses[at], format!("server{at}"))).unzip();
        let mut route: Value =
            json!({"type": "PoolRoute", "pool": "main", "hash": {"hash_func": "Ring", "tags": tags}});
        if self.leases_over_a_gutter {
            route = json!({"type": "LeaseRoute", "child": {"type": "GutterRoute", "child": route, "gutter": "PoolRoute|gutter"}});
        }
        let pools = json!({
            "main": {"servers": servers, "resize": resize},
            "gutter": {"servers": [addresses[GUTTER]]},
            "shared": {"servers": [addresses[SHARED]], "server_timeout": 60_000},
        });
        let mut routes = json!({"pools": pools, "route": route});
        if self.outages {
            routes["shared_journal"] = json!("shared");
        }
        routes.to_string()
    }

    /// On a busy machine the shortest takes every server out at once, and a sidecar then misses the end of the sweep.
    fn timeout_ms(&self) -> u64 {
        match self {
            Run { outages: false, .. } => 60_000,
            Run { leases_over_a_gutter: true, .. } => 250,
            _ => 750,
        }
    }

    fn go(self) -> Outcome {
        let mut servers: Vec<_> = (0..=SHARED).map(|_| Memcached::start()).collect();
        let wires: Vec<Vec<_>> =
            (0..SIDECARS).map(|_| servers.iter().map(|server| Relay::to(&server.address)).collect()).collect();
        let address = |sidecar: usize, server: usize| {
            if self.own_clocks { &wires[sidecar][server].address } else { &servers[server].address }.clone()
        };
        let addresses: Vec<Vec<_>> =
            (0..SIDECARS).map(|sidecar| (0..=SHARED).map(|at| address(sidecar, at)).collect()).collect();
        let timeout = &format!("--server-timeout={}", self.timeout_ms());
        let start =
            |addresses: &Vec<String>| Proxy::start(&self.routes(addresses, POOLS[0]), &["--num-proxies=2", timeout]);
        let mut sidecars: Vec<_> = addresses.iter().map(start).collect();
        Shared::prepare(&mut sidecars[0].client());

        let (shared, done, seed) = (&Shared::default(), &AtomicBool::new(false), setting("SEED", 1));
        let entrances: Vec<_> = sidecars.iter().map(|sidecar| sidecar.address.clone()).collect();
        let style = if self.leases_over_a_gutter { Style::PacedLeases } else { Style::Paced };
        let mut faults = 0;
        let history: Vec<Event> = std::thread::scope(|scope| {
            let mut writers = Vec::new();
            for (number, address) in (0..).zip(entrances.iter().chain(&entrances)) {
                writers.push(scope.spawn(move || clients::run(address, style, 2000, number, seed, done)));
                let steps = [Shared::lock, Shared::count, Shared::read];
                for step in steps.into_iter().take(if number < SIDECARS as u64 { 3 } else { 2 }) {
                    scope.spawn(move || shared.run(address, seed << 8 | number, done, step));
                }
            }
            let changed = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                let mut random = fastrand::Rng::with_seed(seed);
                // Old values are sure to show only at the third, when servers come back with theirs.
                let changes = setting("CHANGES", if self.resize { 2 } else { 3 });
                for members in POOLS.iter().cycle().skip(1).take(changes as usize) {
                    for (sidecar, addresses) in sidecars.iter().zip(&addresses) {
                        sidecar.write("routes.json", self.routes(addresses, members));
                        std::thread::sleep(Duration::from_millis(700));
                    }
                    let step = |sidecar: &Proxy| sidecar.metric("resize_step");
                    wait_until("the resize has begun", || {
                        !self.resize || sidecars.iter().all(|sidecar| step(sidecar) > 0)
                    });
                    // Without `resize`, for as long as with it.
                    let mut rounds = 0..if self.resize { 0 } else { 30 };
                    wait_until("the resize is over", || {
                        faults += u64::from(self.inject(&mut servers, &mut sidecars, &mut random));
                        std::thread::sleep(Duration::from_millis(random.u64(200..400)));
                        rounds.next().is_none() && (!self.resize || sidecars.iter().all(|sidecar| step(sidecar) == 0))
                    });
                }
            }));
            done.store(true, SeqCst);
            changed.unwrap();
            writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
        });
        wait_until("every server is up", || !sidecars[0].page("/status.json").contains(r#""state":"down""#));
        wait_until("nothing is owed", || !self.outages || sidecars[0].metric("server_fleet_deletes_owed") == 0);
        shared.finish(&mut sidecars[0].client());

        // On a busy machine, a short timeout can cut one sidecar off from a server that the others reach.
        let bound = Duration::from_secs(self.outages.into());
        let stale = stale_reads_after(&Vec::from_iter(&history), bound);
        let (hits, misses, locks) =
            (shared.hits.load(SeqCst), shared.misses.load(SeqCst), shared.locks_taken.load(SeqCst));
        let (wrongs, hit_rate) = (shared.wrongs.lock().unwrap().clone(), hits as f64 / (hits + misses) as f64);
        println!(
            "{self:?}, seed {seed}: {faults} faults, {} reads and changes, {locks} locks, {} increments, {misses} misses in {} \
             reads of keys in use, {} stale, {} wrong",
            history.len(),
            shared.increments(),
            hits + misses,
            stale.len(),
            wrongs.len(),
        );
        assert!(locks > 0 && shared.increments() > 0 && hits > 0);
        Outcome { stale, wrongs, hit_rate }
    }

    fn inject(&self, servers: &mut [Memcached], sidecars: &mut [Proxy], random: &mut fastrand::Rng) -> bool {
        let Some(fault) = random.choice(self.faults) else { return false };
        let (server, sidecar) = (&mut servers[random.usize(..GUTTER)], &mut sidecars[random.usize(..SIDECARS)]);
        match fault {
            Fault::Freeze => {
                server.freeze();
                std::thread::sleep(Duration::from_millis(
                    random.u64(10..if self.outages { self.timeout_ms() * 12 / 5 } else { 200 }),
                ));
                server.thaw();
            }
            Fault::KillServer => server.start_again(),
            Fault::KillSidecar => sidecar.launch(),
            Fault::LoseDisk => {
                sidecar.kill();
                std::fs::remove_dir_all(sidecar.path("journal")).unwrap();
                sidecar.launch();
            }
        }
        true
    }
}

#[track_caller]
fn assert_exact(Outcome { stale, wrongs, .. }: &Outcome) {
    assert_eq!([&stale[..], &wrongs[..wrongs.len().min(10)]].concat(), [""; 0]);
}

#[test]
fn a_pool_grows_and_shrinks_with_a_warm_cache_and_nothing_wrong() {
    let outcome = CALM.go();
    assert_exact(&outcome);
    assert!(outcome.hit_rate > 0.99);
}

#[test]
fn sidecars_in_neighbouring_steps_are_safe_together() {
    assert_exact(&Run { own_clocks: true, ..CALM }.go());
}

#[test]
fn sidecars_that_are_killed_and_servers_that_stall_in_the_steps_break_no_lock_or_counter() {
    assert_exact(&Run { faults: &[Fault::Freeze, Fault::KillSidecar, Fault::LoseDisk], ..CALM }.go());
}

/// The deletes that are owed for a lock's release end its next holder's lock, with or without a resize.
#[test]
fn outages_in_the_steps_bring_back_no_value_and_restart_no_counter() {
    let mut outcome = Run { faults: &[Fault::Freeze], outages: true, ..CALM }.go();
    outcome.wrongs.retain(|wrong| !wrong.contains("held twice"));
    assert_exact(&outcome);
}

#[test]
fn no_read_or_fill_is_stale_while_a_pool_under_leases_and_a_gutter_is_resized_among_faults() {
    let faults = &[Fault::Freeze, Fault::KillServer, Fault::KillSidecar, Fault::LoseDisk];
    assert_eq!(Run { faults, outages: true, leases_over_a_gutter: true, ..CALM }.go().stale, [""; 0]);
}

#[test]
fn without_resize_the_same_changes_serve_old_values_and_lose_counters() {
    let outcome = Run { resize: false, ..CALM }.go();
    assert!(!outcome.stale.is_empty() && !outcome.wrongs.is_empty());
}
