//! A cache key: any bytes, with the parts that mcrouter gives a meaning to.

use std::fmt;
use std::ops::Deref;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};
use smallvec::SmallVec;

use super::words::ordinary_len;

const HASH_STOP: &[u8] = b"|#|";
/// A longer key is kept on the heap.
const INLINE: usize = 48;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Key {
    digest: u64,
    /// No hash stop and nothing that text cannot spell: the usual case, known from one scan.
    ordinary: bool,
    bytes: SmallVec<[u8; INLINE]>,
}

impl Key {
    /// Starts the keys of the items that the proxy keeps on servers for itself.
    pub const RESERVED: &[u8] = b"memrouter:shared:";
    /// memcached's limit, which it applies to the key as spelled on the wire.
    pub const MAX_LEN: usize = 250;

    pub fn new(bytes: &[u8]) -> Key {
        let (digest, ordinary) = (Key::digest_of(bytes), ordinary_len(bytes) == bytes.len());
        Key { digest, ordinary, bytes: SmallVec::from_slice(bytes) }
    }

    #[inline]
    pub(super) fn digest_of(bytes: &[u8]) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&bytes[prefix_len(bytes)..])
    }

    pub fn joined(parts: &[&[u8]]) -> Key {
        Key::new(&parts.concat())
    }

    /// Decodes as leniently as memcached: foreign characters are skipped, and the first padded
    /// group is the last.
    pub fn from_base64(text: &[u8]) -> Option<Key> {
        let known = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/=".contains(byte);
        let mut text: Vec<u8> = text.iter().copied().filter(known).collect();
        if !text.len().is_multiple_of(4) {
            return None;
        }
        if let Some(at) = memchr::memchr(b'=', &text) {
            text.truncate(at / 4 * 4 + 4);
        }
        let mut padding = 0;
        for byte in text.iter_mut().filter(|byte| **byte == b'=') {
            *byte = b'A';
            padding += 1;
        }
        let bytes = STANDARD.decode(text).ok()?;
        (padding < 3 && !bytes.is_empty()).then(|| Key::new(&bytes[..bytes.len() - padding]))
    }

    pub fn to_base64(&self) -> String {
        STANDARD.encode(&self.bytes)
    }

    /// A hash for tables in memory. It leaves out the routing prefix, so that two spellings of
    /// one key meet.
    pub fn digest(&self) -> u64 {
        self.digest
    }

    /// Splits `/region/cluster/rest` after its third slash.
    #[inline]
    pub fn split_prefix(&self) -> Option<(&[u8], &[u8])> {
        let len = prefix_len(self);
        (len > 0).then(|| self.split_at(len))
    }

    /// The part that picks a server: everything before the first `|#|`.
    #[inline]
    pub fn routing_part(&self) -> &[u8] {
        if self.ordinary {
            return self;
        }
        self.before_hash_stop()
    }

    #[inline(never)]
    fn before_hash_stop(&self) -> &[u8] {
        let stop = memchr::memchr_iter(b'|', self).find(|&at| self[at..].starts_with(HASH_STOP));
        &self[..stop.unwrap_or(self.len())]
    }

    /// Whether the text protocol can carry it. Any other key has to travel in base64.
    #[inline]
    pub fn is_spellable(&self) -> bool {
        self.ordinary || memchr::memchr3(b' ', b'\n', 0, self).is_none()
    }

    /// Whether memcached will take it, spelled out or in base64.
    pub fn fits(&self, base64: bool) -> bool {
        let len = if base64 { self.len().div_ceil(3) * 4 } else { self.len() };
        (1..=Key::MAX_LEN).contains(&len)
    }
}

#[inline]
fn prefix_len(key: &[u8]) -> usize {
    match key.first() {
        Some(b'/') => through_third_slash(key),
        _ => 0,
    }
}

#[inline(never)]
fn through_third_slash(key: &[u8]) -> usize {
    memchr::memchr_iter(b'/', key).nth(2).map_or(0, |at| at + 1)
}

impl Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", KeyText(self))
    }
}

/// Shows a key's bytes as one printable word, with `%XX` for anything else.
pub struct KeyText<'a>(pub &'a [u8]);

impl fmt::Display for KeyText<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%');
        write!(f, "{}", percent_encode(self.0, ESCAPED))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn routing_part_ends_at_the_first_hash_stop() {
        assert_eq!(Key::new(b"a|b|#|c|#|d").routing_part(), b"a|b");
        assert_eq!(Key::new(b"a|#").routing_part(), b"a|#");
    }

    #[test]
    fn a_prefix_needs_three_slashes() {
        assert_eq!(Key::new(b"/us/a/k/x").split_prefix(), Some((&b"/us/a/"[..], &b"k/x"[..])));
        assert_eq!(Key::new(b"/img/a.png").split_prefix(), None);
        assert_eq!(Key::new(b"/us/a/k").digest(), Key::new(b"k").digest());
    }

    #[test]
    fn base64_is_read_as_memcached_reads_it() {
        assert_eq!(Key::from_base64(b"YSBi"), Some(Key::new(b"a b")));
        assert_eq!(Key::from_base64(b"Y!Q==YWJj"), Some(Key::new(b"a")));
        for bad in [&b"YQ="[..], b"Y===", b"!!!!"] {
            assert_eq!(Key::from_base64(bad), None);
        }
    }

    #[test]
    fn a_key_is_shown_as_one_printable_word() {
        assert_eq!(KeyText(b"a b\r\n\x1b%\xff").to_string(), "a%20b%0D%0A%1B%25%FF");
    }
}
