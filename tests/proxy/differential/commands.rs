//! One client's random commands. Its keys, values and opaques all carry its name.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use fastrand::Rng;

use crate::support::Release;

/// Who says what the right reply is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Judge {
    /// A bare server of the same release.
    Twin,
    /// A bare 1.6.18, in whose words the proxy refuses a line. The command changes nothing.
    Old,
    /// Nobody, since some release would run its value. It must be refused in one line.
    Refusal,
}

pub struct Commands {
    pub random: Rng,
    /// Starts every key.
    pub prefix: String,
    name: String,
    /// The letters that the release's protocol document gives for `mg`, `ms`, `md` and `ma`.
    flags: [(&'static str, Vec<char>); 4],
    /// The size of a large value.
    pub large: usize,
    /// Whether `md` with `x` may meet a placeholder. Under leases it deletes one, on purpose.
    pub empties_placeholders: bool,
}

/// Lines that are refused or change nothing, whatever the server holds.
const ODD_LINES: &str = "| |g|GET k|nonsense|get|gat|gat 1|gat x k|get k\0j|get LONG|gets k LONG|gat 1 LONG|mx|mg|me|\
    me ! b|set k|set k 0 0|set k 0 0 -1|set k 0 0 1^123|set k 0 0 1 noreply^123|incr k|incr k 0.2|incr k -1|\
    incr k noreply|incr k 99999999999999999999|decr LONG 1|touch k|touch k 0.2|touch LONG 1|delete|delete k 5|\
    delete k noreply 0|delete LONG|delete k 0 0 0|verbosity|verbosity 0|verbosity x|verbosity 0 noreply|flush_all x|\
    flush_all 1 2 3|mg LONG v|mg *** b|md *** b|ms *** 1 b^1|ms k|ms k x|ms k -1|ms k 1 q^123|mg k MANY|ma k MANY|\
    stats nonsense|shutdown|mg k v v|mg k q q|mg k !|mg k é|mg k 1|mg k Tx|mg k T|mg k N1.5|mg k Fx|mg k Cx Fx|md k Cx|md k !|\
    ma k Dx|ma k Jx|ma k MX|ma k M|mg k O123456789012345678901234567890123|ms k 1 MX^1|ms k 1 MEE^1|ms k 1 T -1^1|\
    ms k 1 Fx^1|ms k 1 O123456789012345678901234567890123^1";

/// Stores whose value is `VALUE`, of `LEN` bytes.
const BAD_STORES: &str = "set k x 0 LEN|set k 0 0.5 LEN|set k -1 0 LEN|set k 0 0 LEN a b|cas k 0 0 LEN|cas k 0 0 LEN x|\
    set LONG 0 0 LEN|add LONG 0 0 LEN|set k\0j 0 0 LEN|ms LONG LEN|ms k LEN MANY|ms k LEN T -1|ms k LEN é|ms k LEN ~|\
    ms k LEN T1 T1|ms k\0j LEN|lease-set k x 0 0 LEN";

/// The commands of the protocol documents that are for a server's operator.
pub const NOT_FOR_CLIENTS: &str = "slabs reassign 1 2|slabs automove 0|lru mode flat|lru_crawler disable|\
    lru_crawler metadump all|watch fetchers|cache_memlimit 8|misbehave|extstore drop_unread 1|refresh_certs|\
    stats reset|stats detail on|shutdown|shutdown graceful|flush_all|flush_all 0";

pub fn documented_flags(release: Release, command: &str) -> Vec<char> {
    let protocol = release.protocol();
    let (_, list) = protocol.split_once(&format!("The flags used by the '{command}' command are:")).unwrap();
    let list = list.split("These extra flags").next().unwrap().split("The flags are now repeated").next().unwrap();
    let letters: Vec<char> = list.lines().filter_map(|line| line.strip_prefix("- ")?.chars().next()).collect();
    assert!(letters.len() > 5, "the flags of {command} were not found");
    // The document gives these two for all commands at once.
    [letters, vec!['P', 'L']].concat()
}

impl Commands {
    pub fn new(name: &str, seed: u64, release: Release) -> Commands {
        Commands {
            random: Rng::with_seed(seed),
            prefix: name.into(),
            name: name.into(),
            flags: ["mg", "ms", "md", "ma"].map(|command| (command, documented_flags(release, command))),
            large: 0,
            empties_placeholders: true,
        }
    }

    pub fn batch(&mut self) -> Vec<(String, Judge)> {
        let command = |_| match self.random.u8(..20) {
            0 => (self.odd(ODD_LINES), Judge::Old),
            1 => (self.bad_store(), Judge::Refusal),
            2..10 => (self.meta(), Judge::Twin),
            _ => (self.text(), Judge::Twin),
        };
        (0..20).map(command).collect()
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.random.usize(..choices.len())]
    }

    fn key(&mut self) -> String {
        let prefix = self.prefix.clone();
        match self.random.u8(..30) {
            0 => format!("{prefix:k<250}"),
            1 => prefix + self.pick(&["/img/2024/a.png", "a|#|b", "tab\there", "é\u{1}", "cr\rhere", "O0000"]),
            // These cannot carry a name, so they are the first client's, for as long as its prefix is.
            2 if prefix == "client0" => self.pick(&["noreply", "0", "b", "END"]).into(),
            _ => format!("{prefix}key{}", self.random.u8(..12)),
        }
    }

    fn key_to_read(&mut self) -> String {
        if self.random.u8(..8) == 0 { format!("{}cold{}", self.name, self.random.u8(..4)) } else { self.key() }
    }

    /// memcached pads a number that has shrunk, or not, as its pipeline happens to be cut. So
    /// counters have keys of their own, and stay at five digits.
    fn counter(&mut self) -> String {
        format!("{}counter{}", self.prefix, self.random.u8(..3))
    }

    fn value(&mut self) -> String {
        let name = self.name.clone();
        match self.random.u8(..30) {
            0 => format!("{name:x<0$}", self.large),
            1..15 => format!("{name}v{}", self.random.u64(..1000)),
            _ => self.pick(&["", "text", "END\r\n", "a\r\nflush_all\r\n", "VALUE a 0 1", "HD O0001\r\n"]).into(),
        }
    }

    fn noreply(&mut self) -> &'static str {
        self.pick(&["", "", "", " noreply"])
    }

    fn ttl(&mut self) -> &'static str {
        self.pick(&["0", "0", "9000", "2000000000", "-1"])
    }

    fn text(&mut self) -> String {
        let key = self.key();
        match self.random.u8(..12) {
            0..4 => {
                let (name, first) = (self.pick(&["get", "get", "gat 9000", "gets", "gats 9000"]), self.key_to_read());
                let more = self.random.usize(..30).saturating_sub(15);
                // memcached hangs up on a long `gat` that comes in pieces.
                let more = if name.starts_with("gat") { more.min(5) } else { more };
                let more: String = (0..more).map(|_| format!(" {}", self.key_to_read())).collect();
                format!("{name} {first}{more}{}", self.pick(&["\r\n", "\r\n", "  \r\n", "\n"]))
            }
            4..8 => {
                let (name, value) = (self.pick(&["set", "set", "add", "replace", "append", "prepend"]), self.value());
                let (flags, ttl, noreply) = (self.random.u32(..3) << 30, self.ttl(), self.noreply());
                format!("{name} {key} {flags} {ttl} {}{noreply}\r\n{value}\r\n", value.len())
            }
            8 if self.random.u8(..4) == 0 => format!("set {} 0 0 5\r\n50000\r\n", self.counter()),
            8 => {
                let key = if self.random.bool() { key } else { self.counter() };
                format!("{} {key} {}{}\r\n", self.pick(&["incr", "decr"]), self.random.u8(..), self.noreply())
            }
            9 => format!("touch {key} {}{}\r\n", self.ttl(), self.noreply()),
            10 => {
                let value = self.value();
                format!("cas {key} 0 0 {} {}{}\r\n{value}\r\n", value.len(), u64::MAX - 1, self.noreply())
            }
            _ => format!("delete {key}{}{}\r\n", self.pick(&["", " 0"]), self.noreply()),
        }
    }

    fn meta(&mut self) -> String {
        let (name, mut letters) = self.flags[[0, 0, 0, 1, 1, 1, 2, 3][self.random.usize(..8)]].clone();
        letters.retain(|&letter| self.random.u8(..if letter == 'v' { 2 } else { 4 }) == 0);
        // Text commands see a placeholder as no item, on purpose, so marks go on keys that they leave alone.
        let leaves_mark = |letter: &char| name != "ma" && "NRI".contains(*letter) && (name, *letter) != ("ms", 'N');
        let mut key = match name {
            "ma" if letters.contains(&'N') || self.random.bool() => self.counter(),
            "ma" => self.key(),
            _ if letters.iter().any(leaves_mark) || self.random.u8(..4) == 0 => {
                letters.retain(|&letter| letter != 'x' || self.empties_placeholders);
                format!("{}marked{}", self.prefix, self.random.u8(..3))
            }
            "mg" if !letters.contains(&'T') => self.key_to_read(),
            _ => self.key(),
        };
        if name == "ma" && !letters.contains(&'J') {
            letters.push('J');
        }
        letters.retain(|&letter| letter != 'b' || key.len() < 100);
        if letters.contains(&'b') {
            // memcached may echo such a key undecoded.
            let odd = !letters.contains(&'k') && name != "ma" && self.random.u8(..3) == 0;
            key = STANDARD.encode(if odd { format!("{key} and\r\nmore") } else { key });
        } else if self.random.u8(..40) == 0 {
            return format!("me {key}\r\n");
        }
        self.random.shuffle(&mut letters);
        let flags: String =
            letters.into_iter().map(|letter| format!(" {letter}{}", self.token(name, letter))).collect();
        match (name, self.value()) {
            ("ms", value) => format!("ms {key} {}{flags}\r\n{value}\r\n", value.len()),
            _ => format!("{name} {key}{flags}\r\n"),
        }
    }

    fn token(&mut self, command: &str, letter: char) -> String {
        match letter {
            'O' => return format!("{}{}", self.name, self.random.u8(..)),
            'T' | 'N' => self.pick(&["9000", "9000", "0", "2000000000"]),
            'R' => self.pick(&["5", "90000"]),
            // The first two match what `E` has set, or are below it. None is a number that the server gives.
            'C' => self.pick(&["7000000001", "7000000002", "18446744073709551614"]),
            'E' => self.pick(&["7000000001", "7000000002"]),
            'F' => self.pick(&["7", "4294967295"]),
            'M' if command == "ms" => self.pick(&["E", "A", "P", "R", "S"]),
            'M' => self.pick(&["I", "+", "D", "-"]),
            'J' => "50000",
            'D' => "5",
            'P' | 'L' => "hint/",
            'b' | 'c' | 'f' | 'h' | 'I' | 'k' | 'l' | 'q' | 's' | 't' | 'u' | 'v' | 'x' => "",
            _ => panic!("the flag {letter} of {command} is new; teach it to the proxy and to this test"),
        }
        .into()
    }

    fn odd(&mut self, lines: &str) -> String {
        let line = self.pick(&lines.split('|').collect::<Vec<_>>()).replace('^', "\r\n");
        line.replace("LONG", &"k".repeat(251)).replace("MANY", &"v ".repeat(self.random.usize(15..25))) + "\r\n"
    }

    fn bad_store(&mut self) -> String {
        let value = format!("delete {}\r\nmn", self.key());
        format!("{}{value}\r\n", self.odd(BAD_STORES).replace("LEN", &value.len().to_string()))
    }
}
