//! Five sidecars, each on a host of its own, with one history for all.
//!
//! Each test injects the faults of some rows of the shared journal's promise, and checks those rows' bound.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use serde_json::json;

use crate::checker::{Event, stale_reads_after};
use crate::clients::{self, Style};
use crate::support::{Host, Memcached, Proxy, free_port, setting, wait_until};

const SIDECARS: usize = 5;
const CLIENTS_OF_EACH: usize = 3;
/// They are followed by a gutter and by the shared pool.
const SERVERS: usize = 10;
const POOL: usize = SERVERS + 1;
const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Freeze,
    Kill,
    Restart,
    LoseDisk,
    /// One sidecar's link to one server, in either direction or both.
    Cut,
    /// Some items of the pool's lists.
    Evict,
    CutFromPool,
    FreezePool,
    EmptyPool,
    /// With other items, until memcached evicts whatever it likes.
    FillPool,
}

struct Fleet {
    sidecars: Vec<Proxy>,
    servers: Vec<Memcached>,
    hosts: Vec<Host>,
}

/// A server, and the host whose link to it is broken, unless the server itself is.
type Place = (usize, Option<usize>);

impl Fleet {
    fn start(is_shared: bool) -> Fleet {
        let hosts: Vec<_> = (0..SIDECARS).map(|_| Host::new()).collect();
        let start = |_| Memcached::start_at(&format!("{}:{}", hosts[0].near_ip(), free_port()), &["-m", "8"]);
        let servers: Vec<_> = (0..=POOL).map(start).collect();
        let addresses: Vec<_> = servers.iter().map(|server| &server.address).collect();
        let mut routes = json!({
            "pools": {
                "main": {"servers": addresses[..SERVERS]},
                "gutter": {"servers": [addresses[SERVERS]]},
                "shared": {"servers": [addresses[POOL]], "server_timeout": 1500},
            },
            "route": {"type": "GutterRoute", "child": "PoolRoute|main", "gutter": "PoolRoute|gutter", "ttl": 5},
        });
        if is_shared {
            routes["shared_journal"] = json!("shared");
        }
        let start = |host: &Host| {
            host.add_route(&hosts[0].near_ip());
            let flags =
                ["--num-proxies=2", "--server-timeout=200", "--probe-timeout-initial=100", "--probe-timeout-max=1000"];
            let mut sidecar = host.proxy(&routes.to_string(), &flags);
            sidecar.launch();
            sidecar
        };
        Fleet { sidecars: hosts.iter().map(start).collect(), servers, hosts }
    }

    /// Faults overlap, and last from well under a timeout to well over the time in which a server is taken out.
    fn inject(&mut self, kinds: &[Fault], faults: u64, gap: u64, seed: u64) {
        let (mut random, mut broken) = (fastrand::Rng::with_seed(seed), Vec::<(Instant, Place, Fault)>::new());
        let mut injected = 0;
        while injected < faults || !broken.is_empty() {
            let (fault, host) = (*random.choice(kinds).unwrap(), random.usize(..SIDECARS));
            let place = match fault {
                Fault::Freeze | Fault::Kill => (random.usize(..POOL), None),
                Fault::Cut => (random.usize(..POOL), Some(host)),
                Fault::CutFromPool => (POOL, Some(host)),
                _ => (POOL, None),
            };
            if injected < faults && broken.iter().all(|(_, other, _)| *other != place) {
                injected += 1;
                if self.begin(fault, place.0, host, &mut random) {
                    let lasts = if random.bool() { random.u64(10..500) } else { random.u64(500..3000) };
                    broken.push((Instant::now() + Duration::from_millis(lasts), place, fault));
                }
            }
            std::thread::sleep(Duration::from_millis(random.u64(..2 * gap)));
            for (_, (server, host), fault) in broken.extract_if(.., |(until, ..)| *until <= Instant::now()) {
                match host {
                    Some(host) => self.hosts[host].mend_link(self.servers[server].port()),
                    None if fault == Fault::Kill => self.servers[server].start_again(),
                    None => self.servers[server].thaw(),
                }
            }
        }
    }

    /// Returns whether it has to be mended.
    fn begin(&mut self, fault: Fault, server: usize, host: usize, random: &mut fastrand::Rng) -> bool {
        let server = &mut self.servers[server];
        match fault {
            Fault::Freeze | Fault::FreezePool => server.freeze(),
            Fault::Kill => server.kill(),
            Fault::Cut | Fault::CutFromPool => {
                self.hosts[host].cut_link(server.port(), [&["to"][..], &["from"], &["to", "from"]][random.usize(..3)])
            }
            Fault::Restart => self.sidecars[host].launch(),
            Fault::LoseDisk => {
                self.sidecars[host].kill();
                std::fs::remove_dir_all(self.sidecars[host].path("journal")).unwrap();
                self.sidecars[host].launch();
            }
            Fault::Evict => {
                let mut client = server.client();
                let index = client.get("memrouter:shared:1:index").unwrap_or_default();
                let list = random.choice(Vec::from_iter(index.lines().skip(1))).map_or("", |line| &line[..16]);
                let last = client.get(&format!("memrouter:shared:1:{list}:batches")).unwrap_or_default();
                let item = random.choice([last.trim(), last.trim(), "progress", "bytes", "batches"]).unwrap();
                client.ask(&format!("delete memrouter:shared:1:{list}:{item}"));
            }
            Fault::EmptyPool => server.start_again(),
            Fault::FillPool => {
                let fill =
                    |size: usize| (0..12_000).map(move |number| format!("ms {size}.{number} {size} q|{:size$}", ""));
                server.client().ask(&Vec::from_iter([40, 60, 90, 130, 400].into_iter().flat_map(fill)).join("|"));
            }
        }
        matches!(fault, Fault::Freeze | Fault::FreezePool | Fault::Kill | Fault::Cut | Fault::CutFromPool)
    }
}

struct Run {
    by_sidecar: Vec<Vec<Event>>,
    /// What the servers held at the end.
    left: Vec<Event>,
    /// When this machine was too busy to run a thread, and so perhaps a poll.
    stalls: Vec<Instant>,
}

fn run(is_shared: bool, kinds: &[Fault], faults: u64, gap: u64) -> Run {
    let (mut fleet, done, seed) = (Fleet::start(is_shared), AtomicBool::new(false), setting("SEED", 1));
    let addresses: Vec<_> = fleet.sidecars.iter().map(|sidecar| sidecar.address.clone()).collect();
    let (by_sidecar, stalls) = std::thread::scope(|scope| {
        let (addresses, done) = (&addresses, &done);
        let start = |number: usize| {
            scope.spawn(move || {
                clients::run(&addresses[number / CLIENTS_OF_EACH], Style::Paced, 200, number as u64, seed, done)
            })
        };
        let clients: Vec<_> = (0..SIDECARS * CLIENTS_OF_EACH).map(start).collect();
        let stalls = scope.spawn(|| watch_for_stalls(done));
        let injected =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| fleet.inject(kinds, faults, gap, seed)));
        done.store(true, Ordering::Relaxed);
        injected.unwrap();
        let mut histories = clients.into_iter().map(|client| client.join().unwrap());
        let by_sidecar = (0..SIDECARS).map(|_| histories.by_ref().take(CLIENTS_OF_EACH).flatten().collect()).collect();
        (by_sidecar, stalls.join().unwrap())
    });
    for sidecar in &fleet.sidecars {
        fleet.servers[..POOL].iter().for_each(|server| sidecar.wait_for(&server.address, "up"));
        wait_until("nothing is owed", || sidecar.metric("server_deletes_owed") == 0);
        wait_until("the fleet owes nothing", || !is_shared || sidecar.metric("server_fleet_deletes_owed") == 0);
    }
    let left = fleet.servers[..SERVERS].iter().flat_map(|server| clients::read_everything(server.client())).collect();
    Run { by_sidecar, left, stalls }
}

fn watch_for_stalls(done: &AtomicBool) -> Vec<Instant> {
    let mut stalls = Vec::new();
    while !done.load(Ordering::Relaxed) {
        let before = Instant::now();
        std::thread::sleep(Duration::from_millis(5));
        stalls.extend((before.elapsed() > Duration::from_millis(50)).then(Instant::now));
    }
    stalls
}

impl Run {
    /// The bounds take it that a sidecar gets to run, so the reads just after a stall are not judged.
    fn stale_reads(&self, bound: Duration) -> Vec<String> {
        let is_judged = |event: &&Event| match event {
            Event::Read { span, .. } => {
                !self.stalls.iter().any(|&end| (end - SECOND / 10..end + SECOND / 2).contains(&span.start))
            }
            Event::Change { .. } => true,
        };
        let history: Vec<_> = self.by_sidecar.iter().flatten().filter(is_judged).chain(&self.left).collect();
        let reads = history.iter().filter(|event| matches!(event, Event::Read { .. })).count();
        println!(
            "bound {bound:?}: {} changes, {reads} values read, {} stalls",
            history.len() - reads,
            self.stalls.len()
        );
        assert!(reads > self.left.len(), "too few reads hit for the run to show anything");
        stale_reads_after(&history, bound)
    }

    /// A sidecar's reads of what it has written itself, against its own changes.
    fn stale_own_reads(&self) -> Vec<String> {
        let of_one = |(sidecar, history): (usize, &Vec<Event>)| {
            let writer = |value: &str| value.split('.').next().unwrap().parse::<usize>().unwrap() / CLIENTS_OF_EACH;
            let is_own = |event: &&Event| !matches!(event, Event::Read { value, .. } if writer(value) != sidecar);
            stale_reads_after(&Vec::from_iter(history.iter().filter(is_own)), Duration::ZERO)
        };
        self.by_sidecar.iter().enumerate().flat_map(of_one).collect()
    }
}

const OF_LINKS: [Fault; 12] = {
    use Fault::*;
    [Cut, Cut, Cut, Cut, Cut, Cut, Cut, Freeze, Kill, Restart, LoseDisk, Evict]
};

fn faults(tenths: u64) -> u64 {
    setting("FLEET_FAULTS", 200) * tenths / 10
}

#[test]
#[ignore = "needs root for network namespaces; scripts/test --all runs it"]
fn no_sidecar_reads_an_old_value_after_a_common_outage() {
    use Fault::*;
    let run = run(true, &[Freeze, Freeze, Freeze, Kill, Restart, LoseDisk], faults(2), 220);
    assert_eq!(run.stale_reads(Duration::ZERO), [""; 0]);
}

#[test]
#[ignore = "needs root for network namespaces; scripts/test --all runs it"]
fn no_sidecar_reads_an_old_value_after_a_second_whatever_link_is_cut() {
    assert_eq!(run(true, &OF_LINKS, faults(6), 70).stale_reads(SECOND), [""; 0]);
}

#[test]
#[ignore = "needs root for network namespaces; scripts/test --all runs it"]
fn each_sidecar_keeps_its_own_promise_without_the_pool_and_every_debt_is_delivered() {
    use Fault::*;
    let kinds = [Cut, Cut, Cut, Cut, Freeze, Freeze, Kill, Restart, CutFromPool, FreezePool, EmptyPool, FillPool];
    let run = run(true, &kinds, faults(2), 150);
    assert_eq!(run.stale_own_reads(), [""; 0]);
    let changes = run.by_sidecar.iter().flatten().filter(|event| matches!(event, Event::Change { .. }));
    assert_eq!(stale_reads_after(&Vec::from_iter(changes.chain(&run.left)), Duration::ZERO), [""; 0]);
}

#[test]
#[ignore = "needs root for network namespaces; scripts/test --all runs it"]
fn the_checker_finds_old_values_when_the_journal_is_not_shared() {
    assert!(!run(false, &OF_LINKS, 120, 70).stale_reads(SECOND).is_empty());
}
