//! Random streams go to the proxy and to one memcached, and the bytes that come back must agree.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use fastrand::Rng;

use crate::GUTTER;
use crate::support::{Client, Memcached, Rig};

struct Commands {
    random: Rng,
    /// CAS values are a server's own, so they agree only when there is one server.
    with_cas: bool,
}

impl Commands {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.random.usize(..choices.len())]
    }

    fn key(&mut self) -> String {
        match self.random.u8(..40) {
            0 => "k".repeat(250),
            1 => self.pick(&["noreply", "/img/2024/a.png", "a|#|b", "tab\there", "é\u{1}", "0"]).into(),
            _ => format!("key{}", self.random.u8(..12)),
        }
    }

    /// memcached pads a number that has shrunk, or not, as its pipeline happens to be cut. So
    /// counters have keys of their own, and stay at five digits.
    fn counter(&mut self) -> String {
        if self.random.bool() { self.key() } else { format!("counter{}", self.random.u8(..3)) }
    }

    fn value(&mut self) -> String {
        match self.random.u8(..40) {
            0 => "x".repeat(self.random.usize(30_000..70_000)),
            1..15 => format!("v{}", self.random.u64(..1000)),
            _ => self.pick(&["", "text", "END\r\n", "a\r\nget b", "VALUE a 0 1"]).into(),
        }
    }

    fn noreply(&mut self) -> &'static str {
        self.pick(&["", "", "", " noreply"])
    }

    fn ttl(&mut self) -> &'static str {
        self.pick(&["0", "0", "9000", "+9000", "-1"])
    }

    fn text(&mut self) -> String {
        let key = self.key();
        match self.random.u8(..12) {
            0..4 => {
                let names = ["get", "get", "gat 9000", "gets", "gats 9000"];
                let name = self.pick(&names[..if self.with_cas { 5 } else { 3 }]);
                let more: String =
                    (0..self.random.usize(..30).saturating_sub(15)).map(|_| format!(" {}", self.key())).collect();
                format!("{name} {key}{more}{}", self.pick(&["\r\n", "\r\n", "  \r\n", "\n"]))
            }
            4..8 => {
                let (name, value) = (self.pick(&["set", "set", "add", "replace", "append", "prepend"]), self.value());
                format!(
                    "{name} {key} {} {} {}{}\r\n{value}\r\n",
                    self.random.u32(..3) << 30,
                    self.ttl(),
                    value.len(),
                    self.noreply()
                )
            }
            8 if self.random.u8(..4) == 0 => format!("set counter{} 0 0 5\r\n50000\r\n", self.random.u8(..3)),
            8 => format!(
                "{} {} {}{}\r\n",
                self.pick(&["incr", "decr"]),
                self.counter(),
                self.random.u8(..),
                self.noreply()
            ),
            9 => format!("touch {key} {}{}\r\n", self.ttl(), self.noreply()),
            10 => format!("cas {key} 0 0 1 {}{}\r\nc\r\n", u64::MAX - 1, self.noreply()),
            _ => format!("delete {key}{}{}\r\n", self.pick(&["", " 0"]), self.noreply()),
        }
    }

    fn meta(&mut self) -> String {
        let (name, optional): (_, &[&str]) = match self.random.u8(..8) {
            0..3 => ("mg", &["v", "v", "f", "s", "T9000", "u"]),
            3..6 => ("ms", &["F7", "T9000", "MA", "ME", "MR", "MX"]),
            6 => ("md", &["C18446744073709551614"]),
            _ => ("ma", &["v", "D5", "MD", "Dx"]),
        };
        let mut flags = Vec::new();
        for flag in optional.iter().chain(&["q", "k", "Oabc", "Phint", "c"]) {
            if self.random.u8(..3) == 0 && (*flag != "c" || self.with_cas) {
                flags.push(*flag);
            }
        }
        flags.extend(
            (self.random.u8(..30) == 0).then(|| self.pick(&["q", "!", "Tx", "Oooooooooooooooooooooooooooooooooooooo"])),
        );
        let mut key = if name == "ma" { self.counter() } else { self.key() };
        if self.random.u8(..4) == 0 && key.len() < 100 {
            // memcached echoes such a key in base64 or not, by how the item was stored.
            let odd = if flags.contains(&"k") { &key } else { "two words" };
            key = STANDARD.encode(self.pick(&[&key, &key, odd]));
            flags.push("b");
        }
        self.random.shuffle(&mut flags);
        match (name, flags.join(" "), self.value()) {
            ("ms", flags, value) => format!("ms {key} {} {flags}\r\n{value}\r\n", value.len()),
            (_, flags, _) => format!("{name} {key} {flags}\r\n"),
        }
    }

    fn bad(&mut self) -> String {
        let line = self.pick(&[
            "",
            " ",
            "g",
            "GET key1",
            "nonsense",
            "get",
            "gat",
            "gat 1",
            "gat x key1",
            "get key1\0key2",
            "mx",
            "mg",
            "me",
            "me ! b",
            "set key1",
            "set key1 0 0",
            "set key1 x 0 1\r\n1",
            "set key1 0 0.5 1\r\n1",
            "set key1 0 0 -1",
            "set key1 -1 0 1\r\n1",
            "set key1 0 0 1\r\n123",
            "set key1 0 0 1 noreply\r\n123",
            "set key1 0 0 1 a b\r\n1",
            "set key1 0 0 1 maybe\r\n1",
            "set key1 x 0 1 noreply\r\n1",
            "cas key1 0 0 1\r\n1",
            "cas key1 0 0 1 x\r\n1",
            "set LONG 0 0 1\r\n1",
            "incr key1",
            "incr key1 0.2",
            "incr key1 -1",
            "incr key1 noreply",
            "incr key1 99999999999999999999",
            "decr LONG 1",
            "touch key1",
            "touch key1 0.2",
            "touch LONG 1",
            "delete",
            "delete key1 5",
            "delete key1 noreply 0",
            "delete LONG",
            "delete key1 0 0 0",
            "verbosity",
            "verbosity 0",
            "verbosity x",
            "verbosity 0 noreply",
            "flush_all x",
            "flush_all 1 2 3",
            "mg LONG v",
            "mg *** b",
            "md *** b",
            "ms *** 1 b\r\n1",
            "ms key1",
            "ms key1 x",
            "ms key1 -1",
            "ms key1 1 q\r\n123",
            "ms LONG 1\r\n1",
            "mg key1 MANY",
            "ms key1 1 MANY\r\n1",
            "ma key1 MANY",
            "mn now",
            "stats nonsense",
            "shutdown",
        ]);
        line.replace("LONG", &"k".repeat(251)).replace("MANY", &"v ".repeat(self.random.usize(15..25))) + "\r\n"
    }

    fn batch(&mut self) -> String {
        let command = |_| match self.random.u8(..10) {
            0 => self.bad(),
            1..5 => self.meta(),
            _ => self.text(),
        };
        (0..20).map(command).collect()
    }
}

/// Sends the batch in pieces, and gives every reply.
fn replies(client: &mut Client, batch: &str, random: &mut Rng) -> String {
    let stream = format!("{batch}mg end-of-batch k\r\n");
    let mut sender = Client(std::io::BufReader::new(client.socket().try_clone().unwrap()));
    let piece = if stream.len() < 4000 && random.u8(..8) == 0 { 1 } else { random.usize(1..stream.len()).max(50) };
    std::thread::scope(|scope| {
        scope.spawn(|| stream.as_bytes().chunks(piece).for_each(|bytes| sender.send(bytes)));
        client.read_through(b"EN kend-of-batch\r\n").unwrap().escape_ascii().to_string()
    })
}

fn agree(seed: u64, servers: usize, route: &str) {
    let (rig, alone) = (Rig::start(servers, route, &[]), Memcached::start());
    let (mut through, mut direct) = (rig.client(), alone.client());
    let mut commands = Commands { random: Rng::with_seed(seed), with_cas: servers == 1 };
    for round in 0..400 {
        let batch = commands.batch();
        let mut expected = replies(&mut direct, &batch, &mut commands.random);
        let mut got = replies(&mut through, &batch, &mut commands.random);
        if servers == 1 {
            // Commands on different keys may reach the server in another order, and be numbered so.
            (expected, got) = (without_cas(&expected), without_cas(&got));
        }
        assert!(
            got == expected,
            "seed {seed}, round {round}\nsent {:.3000}\nexpected {expected:.3000}\ngot      {got:.3000}",
            batch.escape_debug().to_string()
        );
    }
}

/// Replaces each CAS with `#`.
fn without_cas(replies: &str) -> String {
    let line = |line: &str| {
        let is_cas = |(place, word): (usize, &str)| match word.strip_prefix('c') {
            Some(digits) => digits.parse::<u64>().is_ok(),
            None => place == 4 && line.starts_with("VALUE"),
        };
        line.split(' ').enumerate().map(|word| if is_cas(word) { "#" } else { word.1 }).collect::<Vec<_>>().join(" ")
    };
    replies.split("\\r\\n").map(line).collect::<Vec<_>>().join("|")
}

#[test]
fn one_server_answers_through_the_proxy_as_it_does_alone() {
    agree(1, 1, "PoolRoute|all");
}

#[test]
fn a_pool_answers_as_one_server_does() {
    agree(2, 3, "PoolRoute|all");
}

#[test]
fn a_pool_with_a_gutter_answers_as_one_server_does() {
    agree(3, 3, GUTTER);
}

#[test]
fn a_pool_with_leases_answers_as_one_server_does() {
    agree(4, 3, r#"{"type": "LeaseRoute", "child": "PoolRoute|all"}"#);
}
