//! Clients write versioned values through a proxy with several workers while everything around
//! them fails, and a checker looks for any read that is older than an acknowledged change.
//!
//! `FAULTS` sets how many faults each test injects, and `SEED` which. `scripts/faults` runs the
//! long form. The seed fixes the faults and each client's commands, though not their interleaving.

#[path = "../support/mod.rs"]
mod support;

mod checker;
mod clients;
mod nemesis;
mod partition;

use std::sync::atomic::{AtomicBool, Ordering};

use checker::{Event, stale_reads};
use clients::Style;
use support::Rig;

const CLIENTS: u64 = 6;
const FLAGS: [&str; 4] =
    ["--num-proxies=3", "--server-timeout=100", "--probe-timeout-initial=10", "--probe-timeout-max=40"];

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

/// Gives the history of a run.
fn run(file: &str, style: Style, flags: &[&str], faults: u64, seed: u64) -> Vec<Event> {
    let (mut rig, done) = (Rig::from_file(file, &[&FLAGS, flags].concat()), AtomicBool::new(false));
    let address = rig.proxy.address.clone();
    let mut history: Vec<Event> = std::thread::scope(|scope| {
        let (address, done) = (&address, &done);
        let start = |client| scope.spawn(move || clients::run(address, style, client, seed, done));
        let clients: Vec<_> = (0..CLIENTS).map(start).collect();
        let injected =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| nemesis::inject(&mut rig, faults, seed)));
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
    let (faults, seed) = (setting("FAULTS", 40), setting("SEED", 1));
    let history = run(file, style, &[], faults, seed);
    let hits = history.iter().filter(|event| matches!(event, Event::Read { .. })).count();
    println!("{file}, {style:?}, seed {seed}: {faults} faults, {} changes, {hits} values read", history.len() - hits);
    assert!(hits as u64 > faults, "too few reads hit for the run to show anything");
    assert_eq!(stale_reads(&history), [""; 0]);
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
fn no_read_or_fill_is_stale_with_leases_over_a_gutter() {
    holds("leases.json", Style::Leases);
}

#[test]
fn the_checker_finds_stale_reads_when_replay_is_off() {
    let finds = |seed| !stale_reads(&run("gutter.json", Style::Plain, &["--asynclog-disable"], 20, seed)).is_empty();
    assert!((1..=5).any(finds));
}
