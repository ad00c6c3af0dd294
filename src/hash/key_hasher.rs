//! The key hashes of twemproxy and libmemcached, with their departures from the
//! algorithms they are named for.

use md5::{Digest, Md5};

use super::hsieh::hsieh;
use super::jenkins::jenkins;
use super::mix::word;

#[derive(Clone, Copy, Debug, Default)]
pub struct KeyHasher {
    pub algorithm: Algorithm,
    /// If a key has text between these two bytes, only that text is hashed.
    pub tag: Option<[u8; 2]>,
}

impl KeyHasher {
    pub(super) fn hash(&self, key: &[u8]) -> u32 {
        self.algorithm.hash(self.tagged(key).unwrap_or(key))
    }

    fn tagged<'k>(&self, key: &'k [u8]) -> Option<&'k [u8]> {
        let [open, close] = self.tag?;
        let rest = &key[memchr::memchr(open, key)? + 1..];
        Some(&rest[..memchr::memchr(close, rest)?]).filter(|inside| !inside.is_empty())
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Algorithm {
    #[default]
    Fnv1a64,
    Fnv1_64,
    Fnv1a32,
    Fnv1_32,
    Md5,
    OneAtATime,
    Crc16,
    Crc32,
    Crc32a,
    Murmur,
    Hsieh,
    Jenkins,
}

impl Algorithm {
    /// As twemproxy spells them.
    pub const NAMES: [(&str, Self); 12] = [
        ("fnv1a_64", Self::Fnv1a64),
        ("fnv1_64", Self::Fnv1_64),
        ("fnv1a_32", Self::Fnv1a32),
        ("fnv1_32", Self::Fnv1_32),
        ("md5", Self::Md5),
        ("one_at_a_time", Self::OneAtATime),
        ("crc16", Self::Crc16),
        ("crc32", Self::Crc32),
        ("crc32a", Self::Crc32a),
        ("murmur", Self::Murmur),
        ("hsieh", Self::Hsieh),
        ("jenkins", Self::Jenkins),
    ];

    fn hash(self, key: &[u8]) -> u32 {
        // Offset and prime. Only the low half of a 64-bit FNV is kept, and
        // that depends only on the low halves of these.
        const FNV_64: (u32, u32) = (0x8422_2325, 0x1b3);
        const FNV_32: (u32, u32) = (0x811c_9dc5, 0x100_0193);
        match self {
            Self::Fnv1a64 => fnv1a(key, FNV_64),
            Self::Fnv1_64 => fnv1(key, FNV_64),
            Self::Fnv1a32 => fnv1a(key, FNV_32),
            Self::Fnv1_32 => fnv1(key, FNV_32),
            Self::Md5 => word(&Md5::digest(key)) as u32,
            Self::OneAtATime => one_at_a_time(key),
            Self::Crc16 => crc16(key),
            Self::Crc32 => (crc32fast::hash(key) >> 16) & 0x7fff,
            Self::Crc32a => crc32fast::hash(key),
            Self::Murmur => murmur2(key),
            Self::Hsieh => hsieh(key),
            Self::Jenkins => jenkins(key),
        }
    }
}

/// The originals read a key as C `char`s, which are signed on x86.
fn chars(key: &[u8]) -> impl Iterator<Item = u32> {
    key.iter().map(|&byte| byte as i8 as u32)
}

fn fnv1(key: &[u8], (offset, prime): (u32, u32)) -> u32 {
    chars(key).fold(offset, |hash, c| hash.wrapping_mul(prime) ^ c)
}

fn fnv1a(key: &[u8], (offset, prime): (u32, u32)) -> u32 {
    chars(key).fold(offset, |hash, c| (hash ^ c).wrapping_mul(prime))
}

fn one_at_a_time(key: &[u8]) -> u32 {
    let hash = chars(key).fold(0, |hash: u32, c| {
        let hash = hash.wrapping_add(c).wrapping_mul(1 + (1 << 10));
        hash ^ (hash >> 6)
    });
    let hash = hash.wrapping_mul(1 + (1 << 3));
    (hash ^ (hash >> 11)).wrapping_mul(1 + (1 << 15))
}

/// CRC-16/XMODEM in a 32-bit register that is never masked.
fn crc16(key: &[u8]) -> u32 {
    key.iter().fold(0, |crc: u32, &byte| {
        let x = u16::from((crc >> 8) as u8 ^ byte);
        let x = x ^ (x >> 4);
        (crc << 8) ^ u32::from((x << 12) ^ (x << 5) ^ x)
    })
}

/// 32-bit MurmurHash2, seeded by the key's length.
fn murmur2(key: &[u8]) -> u32 {
    const M: u32 = 0x5bd1_e995;
    let length = key.len() as u32;
    let (words, tail) = key.as_chunks::<4>();
    let mut hash = length.wrapping_mul(0xdead_beef) ^ length;
    for whole in words {
        let k = u32::from_le_bytes(*whole).wrapping_mul(M);
        hash = hash.wrapping_mul(M) ^ (k ^ (k >> 24)).wrapping_mul(M);
    }
    if !tail.is_empty() {
        hash = (hash ^ word(tail) as u32).wrapping_mul(M);
    }
    let hash = (hash ^ (hash >> 13)).wrapping_mul(M);
    hash ^ (hash >> 15)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_closed_and_filled_tag_is_hashed() {
        let hasher = KeyHasher { tag: Some(*b"{}"), ..KeyHasher::default() };
        for (key, hashed) in
            [("user:{42}:name", "42"), ("{a}{b}", "a"), ("}{a{b}", "a{b"), ("{}{b}", "{}{b}"), ("user:{42", "user:{42")]
        {
            let expected = Algorithm::Fnv1a64.hash(hashed.as_bytes());
            assert_eq!(hasher.hash(key.as_bytes()), expected, "{key}");
        }
    }
}
