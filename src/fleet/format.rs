//! What the shared pool holds. This is version 1 of a released format, and the version is in every key.
//!
//! All of it is outside input. Whatever does not parse counts as missing.

use std::fmt::Write;
use std::sync::Arc;

use bytes::Bytes;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

use crate::protocol::Key;

/// Names the lists that are open.
pub const INDEX: &str = "memrouter:shared:1:index";
/// Is there while any sidecar may be storing in a gutter.
pub const GUTTER: &str = "memrouter:shared:1:gutter";

pub const MAX_LISTS: usize = 1024;
const MAX_NAME: usize = 512;
const MAX_BATCH: usize = 16 << 10;
/// About what memcached needs for an item besides its value.
pub const ITEM_OVERHEAD: u64 = 128;
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// It is random and never used twice, so an item of a list that has gone missing never comes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ListId(pub u64);

/// The items of a list, besides its batches.
#[derive(Clone, Copy)]
pub enum Part {
    /// How far it has been delivered.
    Progress,
    /// The weight of all that has been posted, which is added just before the batches are stored.
    Bytes,
    Keys,
    /// The last number that has been given to a batch.
    Batches,
    /// Taken by the sidecar that delivers.
    Lock,
    /// Expires when no sidecar has had the server in its route file for long.
    Wanted,
}

impl ListId {
    pub fn key(self, part: Part) -> String {
        self.item(["progress", "bytes", "keys", "batches", "lock", "wanted"][part as usize])
    }

    pub fn batch(self, number: u64) -> String {
        self.item(number)
    }

    fn item(self, name: impl std::fmt::Display) -> String {
        format!("memrouter:shared:1:{:016x}:{name}", self.0)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Index {
    /// Changes when the pool has lost its index.
    pub epoch: u64,
    /// Each with the name of its server.
    pub lists: Vec<(ListId, Arc<str>)>,
}

impl Index {
    pub fn parse(bytes: &[u8]) -> Option<Index> {
        let mut lines = str::from_utf8(bytes).ok()?.lines();
        let epoch = u64::from_str_radix(lines.next()?, 16).ok()?;
        let list = |line: &str| {
            let (id, name) = line.split_once(' ')?;
            let name = percent_decode(name.as_bytes()).decode_utf8().ok().filter(|name| name.len() <= MAX_NAME)?;
            Some((ListId(u64::from_str_radix(id, 16).ok()?), name.into()))
        };
        let lists: Vec<_> = lines.take(MAX_LISTS + 1).map(list).collect::<Option<_>>()?;
        (lists.len() <= MAX_LISTS).then_some(Index { epoch, lists })
    }

    pub fn to_bytes(&self) -> Bytes {
        let mut text = format!("{:016x}\n", self.epoch);
        for (id, name) in &self.lists {
            writeln!(text, "{:016x} {}", id.0, percent_encode(name.as_bytes(), ESCAPED)).ok();
        }
        text.into()
    }

    pub fn has(&self, id: ListId) -> bool {
        self.lists.iter().any(|(listed, _)| *listed == id)
    }
}

/// What has been delivered: every batch up to a number, and what those came to.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Progress {
    pub batches: u64,
    pub bytes: u64,
    pub keys: u64,
    /// The numbers among them that had no batch, because its sidecar never finished posting it.
    pub skipped: u64,
}

impl Progress {
    pub fn parse(bytes: &[u8]) -> Option<Progress> {
        let mut numbers = bytes.split(|&byte| byte == b' ').map(number);
        let mut next = || numbers.next().flatten();
        Some(Progress { batches: next()?, bytes: next()?, keys: next()?, skipped: next()? })
    }

    pub fn to_bytes(self) -> Bytes {
        format!("{} {} {} {}", self.batches, self.bytes, self.keys, self.skipped).into()
    }
}

/// memcached pads a counter with spaces.
pub fn number(bytes: &[u8]) -> Option<u64> {
    str::from_utf8(bytes).ok()?.trim_end().parse().ok()
}

/// The CRC-32 of the rest, and then a key on each line.
#[derive(Clone, Debug, PartialEq)]
pub struct Batch(Bytes);

impl Batch {
    pub fn parse(bytes: Bytes) -> Option<Batch> {
        let (sum, lines) = bytes.split_at_checked(8).filter(|_| bytes.len() <= 2 * MAX_BATCH)?;
        (sum == checksum(lines).as_bytes()).then_some(Batch(bytes))
    }

    pub fn of(keys: &[Box<[u8]>]) -> Vec<Batch> {
        let (mut batches, mut lines) = (Vec::new(), String::new());
        // memcached cannot hold a longer key.
        let mut keys = keys.iter().filter(|key| key.len() <= Key::MAX_LEN).peekable();
        while let Some(key) = keys.next() {
            write!(lines, "\n{}", percent_encode(key, ESCAPED)).ok();
            if lines.len() >= MAX_BATCH || keys.peek().is_none() {
                batches.push(Batch((checksum(lines.as_bytes()) + &std::mem::take(&mut lines)).into()));
            }
        }
        batches
    }

    pub fn keys(&self) -> impl Iterator<Item = Box<[u8]>> {
        self.0.split(|&byte| byte == b'\n').skip(1).map(|line| percent_decode(line).collect())
    }

    pub fn count(&self) -> u64 {
        memchr::memchr_iter(b'\n', &self.0).count() as u64
    }

    pub fn weight(&self) -> u64 {
        self.0.len() as u64 + ITEM_OVERHEAD
    }

    pub fn to_bytes(&self) -> Bytes {
        self.0.clone()
    }
}

fn checksum(bytes: &[u8]) -> String {
    format!("{:08x}", crc32fast::hash(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_key_comes_back_from_its_batch_and_a_changed_byte_loses_the_batch() {
        let keys: Vec<Box<[u8]>> = (0..=255).map(|byte| [byte; 250].into()).collect();
        let batches: Vec<_> = Batch::of(&keys).iter().map(Batch::to_bytes).collect();
        let read = batches.iter().map(|bytes| Batch::parse(bytes.clone()).unwrap());
        assert!(batches.len() > 1 && read.flat_map(|batch| Vec::from_iter(batch.keys())).eq(keys));
        let mut changed = batches[0].to_vec();
        changed[20] ^= 1;
        assert_eq!(Batch::parse(changed.into()), None);
    }

    #[test]
    fn an_index_keeps_any_name_and_has_a_limit() {
        let index =
            |lists: u64| Index { epoch: 7, lists: (0..lists).map(|id| (ListId(id), "unix:/a b%\n".into())).collect() };
        assert_eq!(Index::parse(&index(2).to_bytes()), Some(index(2)));
        assert_eq!(Index::parse(&index(MAX_LISTS as u64 + 1).to_bytes()), None);
    }
}
