//! Several clients send random commands through one connection to each server, and the same to a bare
//! memcached. The replies must agree. `ROUNDS` and `SEED` give the long form, which `scripts/replies` runs.

mod commands;

use std::io::BufReader;
use std::time::Duration;

use commands::{Commands, Judge, NOT_FOR_CLIENTS};

use crate::GUTTER;
use crate::support::{Client, Memcached, Release, Rig, flags, keys, setting};

const CLIENTS: usize = 3;
const LEASES: &str = r#"{"type": "LeaseRoute", "child": "PoolRoute|all"}"#;

/// Ends the reply to each command.
const END: (&str, &str) = ("mn\r\n", "MN\r\n");

#[derive(Clone, Copy, Debug)]
struct Case {
    release: Release,
    flags: &'static [&'static str],
    servers: usize,
    route: &'static str,
}

impl Case {
    /// Whether a request may fail though the server is up.
    fn is_lossy(self) -> bool {
        [flags::FEW_BUFFERS, flags::FEW_CONNECTIONS, flags::IDLE_TIMEOUT].contains(&self.flags)
    }

    fn large(self) -> usize {
        match self.flags {
            flags::NO_EVICTIONS | flags::SMALL_ITEMS => 3000,
            // An item that is on flash cannot be appended to, and when it moves is chance.
            flags::EXTSTORE => 0,
            _ => 40_000,
        }
    }

    fn start(self, flags: &[&str]) -> Memcached {
        let server = self.release.start(flags);
        if self.flags == flags::NO_EVICTIONS {
            server.fill(self.large());
        }
        server
    }
}

fn agree(case: Case, rounds: u64, seed: u64) {
    let servers: Vec<_> = (0..case.servers).map(|_| case.start(case.flags)).collect();
    let redials = if case.flags == flags::FEW_CONNECTIONS { "1" } else { "60000" };
    let rig = Rig::on(
        servers,
        case.route,
        &["--disable-miss-on-get-errors", "--reset-inactive-connection-interval", redials],
    );
    let (twin, old) = (case.start(if case.is_lossy() { &[] } else { case.flags }), Release::Old.start(&[]));
    let cold: Vec<String> = (0..CLIENTS).flat_map(|client| keys(&format!("client{client}cold"), 4)).collect();
    [rig.client(), twin.client()].iter_mut().for_each(|client| client.set_all(&cold, &"c".repeat(1500)));
    if case.flags == flags::EXTSTORE {
        rig.servers.iter().for_each(|server| server.wait_for_flash(server.stat("curr_items")));
    }

    let (rig, twin, old) = (&rig, &twin, &old);
    let compared: u64 = std::thread::scope(|scope| {
        let start = |number| {
            let checker = Checker::new(case, number, seed, rig, [twin, old]);
            scope.spawn(move || checker.run(rounds))
        };
        let clients: Vec<_> = (0..CLIENTS).map(start).collect();
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    });
    let failed = rig.proxy.server_errors();
    println!("{case:?}, seed {seed}: {compared} batches agreed, and servers failed {failed} requests");
    assert!(
        compared > 0 && (failed > 0 || ![flags::FEW_BUFFERS, flags::NO_EVICTIONS].contains(&case.flags)),
        "{case:?}"
    );
    assert!(!rig.proxy.log().contains("server is down"), "{case:?}");
}

struct Checker<'a> {
    case: Case,
    number: usize,
    rig: &'a Rig,
    commands: Commands,
    through: Client,
    twin: Client,
    old: Client,
}

impl<'a> Checker<'a> {
    fn new(case: Case, number: usize, seed: u64, rig: &'a Rig, bare: [&Memcached; 2]) -> Checker<'a> {
        let mut commands = Commands::new(&format!("client{number}"), seed << 8 | number as u64, case.release);
        (commands.large, commands.empties_placeholders) = (case.large(), case.route != LEASES);
        Checker { case, number, rig, commands, through: rig.client(), twin: bare[0].client(), old: bare[1].client() }
    }

    /// Returns how many batches were compared in full.
    fn run(mut self, rounds: u64) -> u64 {
        let mut compared = 0;
        for round in 0..rounds {
            let (batch, failures) = (self.commands.batch(), self.failures());
            let got = self.through_proxy(&batch, round);
            self.check_own(&batch, &got);
            let is_whole = self.failures() == failures;
            if is_whole {
                self.compare(&batch, &got, round);
                compared += 1;
            }
            // After a failure the two sides may hold different things. And appended values must not grow for ever.
            if !is_whole || round % 25 == 24 {
                self.commands.prefix = format!("client{}r{round}", self.number);
            }
        }
        compared
    }

    fn failures(&self) -> u64 {
        if self.case.is_lossy() { self.rig.proxy.server_errors() } else { 0 }
    }

    /// The first client now and then makes the server show its flags.
    fn through_proxy(&mut self, batch: &[(String, Judge)], round: u64) -> Vec<String> {
        let (mut wide, mut _crowd) = (None, Vec::new());
        match self.case.flags {
            _ if self.number != 0 || round % 10 != 5 => {}
            flags::FEW_BUFFERS => {
                // A client earns the room for so wide a get with its first.
                let get = format!("get {}", keys("absent", 900).join(" "));
                wide.insert(self.rig.client()).send(format!("{get}\r\n{get}\r\n"));
            }
            flags::FEW_CONNECTIONS => _crowd = self.rig.servers[0].crowd(),
            flags::IDLE_TIMEOUT if round == 15 => std::thread::sleep(Duration::from_millis(2500)),
            _ => {}
        }
        let piece = match self.commands.random.u8(..8) {
            0 if batch.iter().all(|(command, _)| command.len() < 1000) => 7,
            _ => self.commands.random.usize(200..5000),
        };
        let got = replies(&mut self.through, batch.iter().map(|(command, _)| command), piece);
        wide.map(Client::finish);
        got
    }

    fn check_own(&self, batch: &[(String, Judge)], got: &[String]) {
        for ((command, judge), reply) in batch.iter().zip(got) {
            let is_others = |other| other != self.number && reply.contains(&format!("client{other}"));
            let opaque = |text: &str| {
                text.lines().next()?.split(' ').skip(1).find(|word| word.starts_with("Oclient")).map(String::from)
            };
            let is_own =
                !(0..CLIENTS).any(is_others) && opaque(reply).is_none_or(|named| opaque(command) == Some(named));
            assert!(is_own, "{:?}: {command:.300?} got {reply:.300?}", self.case);
            if *judge == Judge::Refusal {
                assert!(reply.contains("ERROR") && reply.lines().count() == 1, "{command:?} got {reply:?}");
            }
        }
    }

    fn compare(&mut self, batch: &[(String, Judge)], got: &[String], round: u64) {
        for (judge, bare) in [(Judge::Twin, &mut self.twin), (Judge::Old, &mut self.old)] {
            let judged = || batch.iter().zip(got).filter(|((_, each), _)| *each == judge);
            let expected = replies(bare, judged().map(|((command, _), _)| command), usize::MAX);
            for (((command, _), got), expected) in judged().zip(expected) {
                let sent: Vec<_> = batch.iter().map(|(command, _)| format!("{command:.120}")).collect();
                let (got, expected) = (masked(got), masked(&expected));
                assert!(
                    got == expected,
                    "{:?}, round {round}\nsent     {command:.300?}\nexpected {expected:.600}\ngot      {got:.600}\nin {sent:#?}",
                    self.case
                );
            }
        }
    }
}

/// Sends the commands at once, in pieces, and gives the reply to each.
fn replies<'a>(client: &mut Client, commands: impl Iterator<Item = &'a String>, piece: usize) -> Vec<String> {
    let commands: Vec<String> = commands.map(|command| format!("{command}{}", END.0)).collect();
    let mut sender = Client(BufReader::new(client.socket().try_clone().unwrap()));
    std::thread::scope(|scope| {
        scope.spawn(|| commands.concat().as_bytes().chunks(piece).for_each(|bytes| sender.send(bytes)));
        let mut reply = || String::from_utf8_lossy(&client.read_through(END.1.as_bytes()).unwrap()).replace(END.1, "");
        commands.iter().map(|_| reply()).collect()
    })
}

/// Leaves out what is a server's own: CAS values, ages, and what is left of a lifetime.
fn masked(reply: &str) -> String {
    let line = |line: &str| {
        let word = |(place, word): (usize, &str)| match word.split_at_checked(1) {
            _ if place == 4 && line.starts_with("VALUE") || place > 1 && line.starts_with("ME ") => "#".into(),
            Some((letter @ ("c" | "l" | "t"), digits)) if digits.parse::<u64>().is_ok() => format!("{letter}#"),
            _ => word.to_owned(),
        };
        line.split(' ').enumerate().map(word).collect::<Vec<_>>().join(" ")
    };
    reply.split("\r\n").map(line).collect::<Vec<_>>().join("|")
}

fn agree_on_both(servers: usize, route: &'static str) {
    for release in Release::BOTH {
        agree(Case { release, flags: &[], servers, route }, setting("ROUNDS", 100), setting("SEED", 1));
    }
}

/// Each release gets a route of its own in the short form, and both in the long.
fn agree_with(flags: &'static [&'static str]) {
    let routes = [(1, LEASES), (2, GUTTER)];
    for (place, release) in Release::BOTH.into_iter().enumerate() {
        for &(servers, route) in if std::env::var_os("ROUNDS").is_some() { &routes[..] } else { &routes[place..=place] }
        {
            agree(Case { release, flags, servers, route }, setting("ROUNDS", 40), setting("SEED", 1));
        }
    }
}

#[test]
fn one_server_answers_through_the_proxy_as_it_does_alone() {
    agree_on_both(1, "PoolRoute|all");
}

#[test]
fn a_pool_answers_as_one_server_does() {
    agree_on_both(3, "PoolRoute|all");
}

#[test]
fn a_pool_with_a_gutter_answers_as_one_server_does() {
    agree_on_both(3, GUTTER);
}

#[test]
fn a_pool_with_leases_answers_as_one_server_does() {
    agree_on_both(3, LEASES);
}

#[test]
fn a_full_server_answers_as_it_does_alone() {
    agree_with(flags::NO_EVICTIONS);
}

#[test]
fn a_server_without_cas_answers_as_it_does_alone() {
    agree_with(flags::NO_CAS);
}

#[test]
fn a_server_with_small_items_answers_as_it_does_alone() {
    agree_with(flags::SMALL_ITEMS);
}

#[test]
fn a_server_with_extstore_answers_as_it_does_alone() {
    agree_with(flags::EXTSTORE);
}

#[test]
fn a_server_with_few_connections_gives_right_replies_or_none() {
    agree_with(flags::FEW_CONNECTIONS);
}

#[test]
fn a_server_with_few_buffers_gives_right_replies_or_none() {
    agree_with(flags::FEW_BUFFERS);
}

#[test]
fn a_server_with_an_idle_timeout_gives_right_replies_or_none() {
    agree_with(flags::IDLE_TIMEOUT);
}

#[test]
fn commands_for_a_servers_operator_do_not_reach_it() {
    for release in Release::BOTH {
        let rig = Rig::on([release.start(&["-A"])], "PoolRoute|a", &[]);
        for command in NOT_FOR_CLIENTS.split('|') {
            assert!(rig.client().ask(command).contains("ERROR"), "{command}");
        }
        assert_eq!(rig.wires[0].connections(), 0);
    }
}
