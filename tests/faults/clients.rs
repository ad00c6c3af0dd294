//! Clients that read and change a small set of keys, and write down what they saw and when.

use std::io;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use crate::checker::{Event, Span};
use crate::support::{Client, keys, setting};

/// Few enough that clients collide, and enough that a key often goes unchanged through a fault.
static KEYS: LazyLock<usize> = LazyLock::new(|| setting("KEYS", 400) as usize);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Style {
    Plain,
    /// Plain, at the pace of a web server.
    Paced,
    /// A miss is followed, a few commands later, by a fill under its lease.
    Leases,
    PacedLeases,
    /// Each of its reads is of every key, so that it refills replicas at the worst moments.
    PacedWideReads,
}

struct Recorder {
    number: u64,
    large: usize,
    random: fastrand::Rng,
    history: Vec<Event>,
    /// The key, the start of the command that fills it, and the miss.
    pending_fill: Option<(usize, String, Span)>,
}

pub fn run(address: &str, style: Style, large: usize, number: u64, seed: u64, done: &AtomicBool) -> Vec<Event> {
    let random = fastrand::Rng::with_seed(seed << 8 | number);
    let mut recorder = Recorder { number, large, random, history: Vec::new(), pending_fill: None };
    while !done.load(Ordering::Relaxed) {
        let Ok(mut client) = Client::try_connect(address) else {
            std::thread::sleep(Duration::from_millis(2));
            continue;
        };
        recorder.pending_fill = None;
        while !done.load(Ordering::Relaxed) && recorder.step(&mut client, style).is_some() {
            if matches!(style, Style::Paced | Style::PacedLeases | Style::PacedWideReads) {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    }
    recorder.history
}

pub fn read_everything(mut client: Client) -> Vec<Event> {
    let read = |key| {
        let (reply, span) = timed(&mut client, &format!("get key{key}"));
        value_in(&reply.unwrap()).filter(|value| !value.is_empty()).map(|value| Event::Read { key, value, span })
    };
    (0..*KEYS).filter_map(read).collect()
}

/// `None` if the proxy was killed. A reply that never comes fails the test.
fn timed(client: &mut Client, command: &str) -> (Option<String>, Span) {
    let start = Instant::now();
    let reply = client.try_ask(command);
    assert!(!matches!(&reply, Err(error) if error.kind() == io::ErrorKind::WouldBlock), "a client hung on {command}");
    (reply.ok(), Span { start, end: Instant::now() })
}

fn value_in(reply: &str) -> Option<String> {
    reply.starts_with("VA").then(|| reply.split('|').nth(1).unwrap().trim_end().into())
}

impl Recorder {
    /// `None` if the connection was lost.
    fn step(&mut self, client: &mut Client, style: Style) -> Option<()> {
        let (key, value) = (self.random.usize(..*KEYS), format!("{}.{}", self.number, self.history.len()));
        let fill = self.pending_fill.take_if(|(pending, ..)| *pending == key || self.random.u8(..4) == 0);
        let padded = value.clone() + &" ".repeat(if self.random.u8(..6) == 0 { self.large } else { 0 });
        let (command, value) = match (fill, self.random.u8(..20)) {
            (Some((key, command, span)), _) => {
                let command = format!("{command} 0 0 {}|{value}", value.len());
                self.history.push(Event::Change { key, value: Some(value), span, acknowledged: false });
                return timed(client, &command).0.map(drop);
            }
            (_, 0) => (format!("delete key{key}"), None),
            (_, 1) => (format!("md key{key}"), None),
            (_, 2) => (format!("ms key{key} {}|{padded}", padded.len()), Some(value)),
            (_, 3..6) => (format!("set key{key} 0 0 {}|{padded}", padded.len()), Some(value)),
            _ if style == Style::PacedWideReads || self.random.u8(..100) == 0 => return self.read_many(client),
            _ => return self.read(client, key, style),
        };
        let (reply, span) = timed(client, &command);
        // A set that is too large removes the old value.
        let removed = reply.as_deref() == Some("SERVER_ERROR object too large for cache");
        let acknowledged =
            removed || matches!(reply.as_deref(), Some("STORED" | "DELETED" | "NOT_FOUND" | "HD" | "NF"));
        self.history.push(Event::Change { key, value, span, acknowledged });
        reply.map(drop)
    }

    /// Wide enough for a server with few buffers to throw its replies away.
    fn read_many(&mut self, client: &mut Client) -> Option<()> {
        let (reply, span) = timed(client, &format!("get {}", keys("key", *KEYS).join(" ")));
        for hit in reply?.split("VALUE key").skip(1) {
            let (key, value) = (hit.split(' ').next().unwrap(), hit.split('|').nth(1).unwrap().trim_end());
            self.history.push(Event::Read { key: key.parse().unwrap(), value: value.into(), span });
        }
        Some(())
    }

    fn read(&mut self, client: &mut Client, key: usize, style: Style) -> Option<()> {
        let leases = matches!(style, Style::Leases | Style::PacedLeases);
        let (reply, span) = timed(client, &format!("{} key{key}", if leases { "lease-get" } else { "get" }));
        let reply = reply?;
        self.history.extend(value_in(&reply).map(|value| Event::Read { key, value, span }));
        if let Some(token) =
            reply.strip_prefix("LVALUE ").and_then(|rest| rest.split(' ').nth(1)).filter(|token| token.len() > 1)
        {
            self.pending_fill = Some((key, format!("lease-set key{key} {token}"), span));
        }
        Some(())
    }
}
