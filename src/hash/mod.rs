//! Key to child index.
//!
//! Every function here decides where data already lives, in this proxy or in the
//! one it replaces. None of them may ever change its answer.

mod ch3;
mod circle;
mod host;
mod hsieh;
mod jenkins;
mod ketama;
mod key_hasher;
mod mix;
mod ranking;
mod rendezvous;
mod ring;
mod scratch;
mod spooky;

pub use ch3::WeightedCh3;
pub use host::{host_child, host_order};
pub use ketama::{Ketama, Modula};
pub use key_hasher::{Algorithm, KeyHasher};
pub use mix::wang;
pub use ranking::Ranking;
pub use rendezvous::{Rendezvous, WeightedRendezvous};
pub use ring::Ring;
use scratch::Scratch;
pub use spooky::spooky;

/// A hash function over at least one child.
#[derive(Debug)]
pub enum Function {
    Ch3 { children: usize },
    WeightedCh3(WeightedCh3),
    Crc32 { children: usize },
    ConstShard { children: usize },
    Rendezvous(Rendezvous),
    WeightedRendezvous(WeightedRendezvous),
    Ring(Ring),
    Ketama(Ketama),
    Modula(Modula),
}

/// Picks one of a fixed number of children for each key.
#[derive(Debug)]
pub struct Selector {
    function: Function,
    salt: Box<[u8]>,
}

impl Selector {
    pub fn new(function: Function, salt: &str) -> Self {
        let salt = salt.as_bytes().into();
        Self { function, salt }
    }

    /// The index of the child that owns `routing_key`.
    #[inline]
    pub fn pick(&self, routing_key: &[u8]) -> usize {
        match &self.function {
            _ if !self.salt.is_empty() => self.pick_salted(routing_key),
            Function::Ch3 { children } => ch3::ch3(routing_key, *children),
            function => function.pick(routing_key),
        }
    }

    #[inline(never)]
    fn pick_salted(&self, routing_key: &[u8]) -> usize {
        let mut salted = Scratch::new();
        salted.extend_from_slice(routing_key);
        salted.extend_from_slice(&self.salt);
        self.function.pick(&salted)
    }

    /// Whether a child's keys follow from its place in the list, and not from its name.
    pub fn places_by_position(&self) -> bool {
        use Function::*;
        match self.function {
            Ch3 { .. } | WeightedCh3(_) | Crc32 { .. } | ConstShard { .. } | Modula(_) => true,
            Rendezvous(_) | WeightedRendezvous(_) | Ring(_) | Ketama(_) => false,
        }
    }

    /// The function's name in a route file.
    pub fn name(&self) -> &'static str {
        match self.function {
            Function::Ch3 { .. } => "Ch3",
            Function::WeightedCh3(_) => "WeightedCh3",
            Function::Crc32 { .. } => "Crc32",
            Function::ConstShard { .. } => "ConstShard",
            Function::Rendezvous(_) => "Rendezvous",
            Function::WeightedRendezvous(_) => "WeightedRendezvous",
            Function::Ring(_) => "Ring",
            Function::Ketama(_) => "Ketama",
            Function::Modula(_) => "Modula",
        }
    }
}

impl Function {
    #[inline]
    fn pick(&self, key: &[u8]) -> usize {
        match self {
            Self::Ch3 { children } => ch3::ch3(key, *children),
            Self::WeightedCh3(function) => function.pick(key),
            Self::Crc32 { children } => (crc32fast::hash(key) & 0x7fff_ffff) as usize % children,
            Self::ConstShard { children } => {
                shard_number(key).filter(|shard| shard < children).unwrap_or_else(|| ch3::ch3(key, *children))
            }
            Self::Rendezvous(function) => function.pick(key),
            Self::WeightedRendezvous(function) => function.pick(key),
            Self::Ring(function) => function.pick(key),
            Self::Ketama(function) => function.pick(key),
            Self::Modula(function) => function.pick(key),
        }
    }
}

/// The number between a key's first two colons.
fn shard_number(key: &[u8]) -> Option<usize> {
    let mut colons = memchr::memchr_iter(b':', key);
    let digits = &key[colons.next()? + 1..colons.next()?];
    // `parse` alone would take a leading plus sign.
    digits.first().filter(|first| first.is_ascii_digit())?;
    str::from_utf8(digits).ok()?.parse().ok()
}

/// The hash that shadows and migrations divide keys by, and that names a big value's chunks.
pub fn key_hash(routing_key: &[u8]) -> u32 {
    spooky(routing_key, 0) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: [&[u8]; 3] = [b"user:42:name", b"session_9f3a", b"cart:3:items"];
    const TAGS: [&str; 5] = ["a", "b", "c", "d", "e"];
    const WEIGHTS: [f64; 5] = [1.0, 0.2, 0.6, 0.0, 0.9];

    fn picks(function: Function, salt: &str) -> [usize; 3] {
        let selector = Selector::new(function, salt);
        KEYS.map(|key| selector.pick(key))
    }

    #[test]
    fn keys_land_where_mcrouter_puts_them() {
        let weighted = WeightedCh3::new(&WEIGHTS);
        let rendezvous = Rendezvous::new(&TAGS);
        let both = WeightedRendezvous::new(&TAGS, &WEIGHTS);
        for (function, expected) in [
            (Function::Ch3 { children: 5 }, [3, 3, 0]),
            (Function::Ch3 { children: 1000 }, [786, 393, 891]),
            (Function::WeightedCh3(weighted), [0, 4, 0]),
            (Function::Crc32 { children: 1000 }, [745, 993, 378]),
            (Function::ConstShard { children: 5 }, [3, 3, 3]),
            (Function::Rendezvous(rendezvous), [2, 0, 3]),
            (Function::WeightedRendezvous(both), [0, 4, 4]),
        ] {
            assert_eq!(picks(function, ""), expected);
        }
    }

    #[test]
    fn a_salt_is_appended_to_the_key() {
        let salted = picks(Function::Ch3 { children: 1000 }, "s1");
        assert_eq!(salted, [121, 500, 983]);
    }

    #[test]
    fn the_key_hash_is_mcrouters() {
        assert_eq!(KEYS.map(key_hash), [3782231089, 921784179, 1435478719]);
    }

    #[test]
    fn a_shard_number_is_only_digits_between_two_colons() {
        assert_eq!(shard_number(b"a:007:b:9:"), Some(7));
        for key in ["a:7", "a::b", "a:+7:b", "a:7x:b", "a:99999999999999999999:"] {
            assert_eq!(shard_number(key.as_bytes()), None, "{key}");
        }
    }
}
