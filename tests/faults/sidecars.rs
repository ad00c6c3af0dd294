//! Ready route files with three sidecars, which share a journal.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::checker::{Event, stale_reads_after};
use crate::clients::{self, Style};
use crate::sharers::Shared;
use crate::support::{Memcached, Proxy, setting};

const SIDECARS: usize = 3;
const SECOND: Duration = Duration::from_secs(1);

/// The servers that hold keys come first.
fn stage(file: &str, timeout: &str) -> (Vec<Memcached>, Vec<Proxy>) {
    let mut text = std::fs::read_to_string(format!("{}/routes/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    if !text.contains("shared_journal") {
        let shared = r#""shared_journal": "shared", "pools": {"shared": {"servers": ["127.0.0.1:11229"]},"#;
        text = text.replace(r#""pools": {"#, shared);
    }
    text = text.replace(r#""shared": {"#, r#""shared": {"server_timeout": 60000, "#);
    let mut servers = Vec::new();
    for written in (11221..=11229).map(|port| format!("127.0.0.1:{port}")) {
        if text.contains(&written) {
            text = text.replace(&written, &servers.push_mut(Memcached::start()).address);
        }
    }
    (servers, (0..SIDECARS).map(|_| Proxy::start(&text, &["--num-proxies=2", timeout])).collect())
}

/// A read through the sidecar that acknowledged a change must see it at once, and through another after `bound`.
fn holds(file: &str, with_keys: usize, bound: Duration) {
    let ((mut servers, mut sidecars), done) = (stage(file, "--server-timeout=250"), &AtomicBool::new(false));
    let (entrances, seed, faults) =
        (Vec::from_iter(sidecars.iter().map(|it| it.address.clone())), setting("SEED", 1), setting("FAULTS", 60) / 3);
    let histories: Vec<Vec<Event>> = std::thread::scope(|scope| {
        let style = |number| match number {
            _ if number % 16 == 15 => Style::PacedWideReads,
            _ if number % 2 == 0 => Style::Paced,
            _ => Style::PacedLeases,
        };
        let start =
            |(number, address)| scope.spawn(move || clients::run(address, style(number), 2000, number, seed, done));
        let clients: Vec<_> = (0..)
            .zip(entrances.iter().map(String::as_str).cycle().take(setting("CLIENTS", 12) as usize))
            .map(start)
            .collect();
        let injected = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..faults {
                let (server, lasts) =
                    (&mut servers[random.usize(..with_keys)], Duration::from_millis(random.u64(10..700)));
                match random.u8(..5) {
                    0 => sidecars[random.usize(..SIDECARS)].launch(),
                    1 | 2 => {
                        server.kill();
                        std::thread::sleep(lasts / 4);
                        server.start_again();
                    }
                    _ => {
                        server.freeze();
                        std::thread::sleep(lasts);
                        server.thaw();
                    }
                }
                std::thread::sleep(Duration::from_millis(random.u64(..500)));
            }
        }));
        done.store(true, SeqCst);
        injected.unwrap();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    });
    let all: Vec<&Event> = histories.iter().flatten().collect();
    let reads = all.iter().filter(|event| matches!(event, Event::Read { .. })).count();
    println!(
        "{file}, three sidecars, seed {seed}: {faults} faults, {} changes, {reads} values read",
        all.len() - reads
    );
    assert!(reads as u64 > faults, "too few reads hit for the run to show anything");
    assert_eq!(stale_reads_after(&all, bound), [""; 0]);
    for sidecar in 0..SIDECARS {
        // A value begins with the number of the client that wrote it.
        let is_foreign = |value: &str| value.split('.').next().unwrap().parse::<usize>().unwrap() % SIDECARS != sidecar;
        let mut own: Vec<&Event> = histories.iter().skip(sidecar).step_by(SIDECARS).flatten().collect();
        own.retain(|event| !matches!(event, Event::Read { value, .. } if is_foreign(value)));
        assert_eq!(stale_reads_after(&own, Duration::ZERO), [""; 0], "through sidecar {sidecar}");
    }
}

#[test]
fn no_read_is_stale_over_replicas_with_three_sidecars() {
    holds("replicated.json", 2, SECOND);
}

#[test]
fn no_read_is_stale_over_zones_with_three_sidecars() {
    holds("zones.json", 6, SECOND);
}

#[test]
fn no_read_is_stale_beyond_the_lifetime_of_a_local_cache_with_three_sidecars() {
    holds("hot-keys.json", 4, 2 * SECOND);
}

#[test]
fn three_sidecars_share_locks_and_counters_on_replicas_that_stall() {
    let ((servers, sidecars), shared, done) =
        (stage("zones.json", "--server-timeout=60000"), &Shared::default(), &AtomicBool::new(false));
    Shared::prepare(&mut sidecars[0].client());
    std::thread::scope(|scope| {
        for (number, address) in (0..).zip(sidecars.iter().chain(&sidecars).map(|sidecar| &sidecar.address)) {
            for step in [Shared::lock, Shared::count] {
                scope.spawn(move || shared.run(address, number, done, step));
            }
        }
        for server in servers[..6].iter().cycle().take(24) {
            server.freeze();
            std::thread::sleep(Duration::from_millis(40));
            server.thaw();
            std::thread::sleep(Duration::from_millis(100));
        }
        done.store(true, SeqCst);
    });
    assert!(shared.increments() > 0 && shared.locks_taken.load(SeqCst) > 0);
    assert_eq!(*shared.wrongs.lock().unwrap(), [""; 0]);
    for counter in (0..24).map(|number| format!("counter{number}")) {
        let copies: Vec<_> = servers[..6].iter().filter_map(|server| server.get(&counter)).collect();
        assert_eq!(copies, [&*copies[0]; 3], "{counter}");
    }
}
