//! Clients write versioned values through a proxy with several workers while everything around
//! them fails, and a checker looks for any read that is older than an acknowledged change.
//!
//! `FAULTS` sets how many faults each test injects, and `SEED` which. `scripts/faults` runs the
//! long form. The seed fixes the faults and each client's commands, though not their interleaving.

#[path = "../support/mod.rs"]
mod support;

mod checker;
mod clients;
mod fleet;
mod nemesis;
mod partition;
mod resize;
mod sharers;
mod sidecars;

use std::sync::atomic::{AtomicBool, Ordering};

use checker::{Event, stale_reads};
use clients::Style;
use support::{Release, Rig, flags, setting};

const CLIENTS: u64 = 6;
const FLAGS: [&str; 4] =
    ["--num-proxies=3", "--server-timeout=100", "--probe-timeout-initial=10", "--probe-timeout-max=40"];

/// The servers, and the size of the value that is now and then written to try their limits.
#[derive(Clone, Copy, Debug)]
struct Servers {
    release: Release,
    flags: &'static [&'static str],
    large: usize,
}

impl Servers {
    fn usual() -> Servers {
        Servers { release: Release::usual(), flags: &[], large: 2000 }
    }
}

/// Gives the history of a run.
fn run(servers: Servers, file: &str, style: Style, flags: &[&str], faults: u64, seed: u64) -> Vec<Event> {
    let (mut rig, done) = (
        Rig::from_file_on(|| servers.release.start(servers.flags), file, &[&FLAGS, flags].concat()),
        AtomicBool::new(false),
    );
    let address = rig.proxy.address.clone();
    let mut history: Vec<Event> = std::thread::scope(|scope| {
        let (address, done) = (&address, &done);
        let start = |client| scope.spawn(move || clients::run(address, style, servers.large, client, seed, done));
        let clients: Vec<_> = (0..CLIENTS).map(start).collect();
        let injected = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            nemesis::inject(&mut rig, faults, servers.flags == flags::FEW_CONNECTIONS, seed)
        }));
        done.store(true, Ordering::Relaxed);
        injected.unwrap();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    // Once nothing is owed, every acknowledged delete must have reached the servers themselves.
    for server in 0..rig.servers.len() {
        rig.proxy.wait_for(rig.name(server), "up");
    }
    support::wait_until("nothing is under way", || rig.proxy.outstanding() == 0);
    support::wait_until("nothing is owed", || rig.proxy.metric("server_deletes_owed") == 0);
    history.extend(rig.servers.iter().flat_map(|server| clients::read_everything(server.client())));
    history
}

fn holds(file: &str, style: Style) {
    holds_on(Servers::usual(), file, style, setting("FAULTS", 40));
}

/// Each release gets a route file of its own in the short form, and all of them in the long.
fn holds_with(flags: &'static [&'static str], large: usize) {
    let files = [("leases.json", Style::Leases), ("gutter.json", Style::Plain), ("replicated.json", Style::Plain)];
    let long = std::env::var_os("FAULTS").is_some();
    for (place, release) in Release::BOTH.into_iter().enumerate() {
        for (file, style) in if long { &files[..] } else { &files[place..=place] } {
            holds_on(Servers { release, flags, large }, file, *style, setting("FAULTS", 150) / 10);
        }
    }
}

fn holds_on(servers: Servers, file: &str, style: Style, faults: u64) {
    let seed = setting("SEED", 1);
    let history = run(servers, file, style, &[], faults, seed);
    let hits = history.iter().filter(|event| matches!(event, Event::Read { .. })).count();
    println!(
        "{servers:?}, {file}, {style:?}, seed {seed}: {faults} faults, {} changes, {hits} values read",
        history.len() - hits
    );
    assert!(hits as u64 > faults, "too few reads hit for the run to show anything");
    assert_eq!(stale_reads(&history), [""; 0], "{servers:?}, {file}");
}

#[test]
fn no_read_is_stale_over_a_gutter() {
    holds("gutter.json", Style::Plain);
}

#[test]
fn no_read_is_stale_over_replicas() {
    holds("replicated.json", Style::Plain);
}

#[test]
fn no_read_is_stale_through_a_local_cache() {
    holds("hot-keys.json", Style::Plain);
}

#[test]
fn no_read_or_fill_is_stale_with_leases_over_a_gutter() {
    holds("leases.json", Style::Leases);
}

#[test]
fn no_read_is_stale_on_full_servers() {
    holds_with(flags::NO_EVICTIONS, 100_000);
}

#[test]
fn no_read_is_stale_without_cas() {
    holds_with(flags::NO_CAS, 2000);
}

#[test]
fn no_read_is_stale_with_small_items() {
    holds_with(flags::SMALL_ITEMS, 3000);
}

#[test]
fn no_read_is_stale_with_few_connections() {
    holds_with(flags::FEW_CONNECTIONS, 2000);
}

#[test]
fn no_read_is_stale_with_few_buffers() {
    holds_with(flags::FEW_BUFFERS, 2000);
}

#[test]
fn no_read_is_stale_with_an_idle_timeout() {
    holds_with(flags::IDLE_TIMEOUT, 2000);
}

#[test]
fn no_read_is_stale_with_extstore() {
    holds_with(flags::EXTSTORE, 2000);
}

#[test]
fn the_checker_finds_stale_reads_when_replay_is_off() {
    let finds = |seed| {
        !stale_reads(&run(Servers::usual(), "gutter.json", Style::Plain, &["--asynclog-disable"], 20, seed)).is_empty()
    };
    assert!((1..=5).any(finds));
}
