//! The flags and replies of the meta commands, kept as text so that writing them is one copy.

use bytes::Bytes;
use smallvec::SmallVec;

use super::words::{self, Words};

/// memcached counts the words of a meta command and refuses more than this many.
pub(super) const MAX_WORDS: usize = 19;
/// memcached hangs up on a line that has not ended after 2 KiB. This leaves room for the key.
pub(super) const MAX_FLAG_BYTES: usize = 1500;

/// A list of flags as it is written after a key, each with a space before it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Flags(SmallVec<[u8; 16]>);

impl Flags {
    /// Flags that carry no token, one for each letter.
    pub fn of(letters: &str) -> Flags {
        Flags::default().and(letters)
    }

    pub fn and(mut self, letters: &str) -> Flags {
        letters.bytes().for_each(|letter| self.set(letter, b""));
        self
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(super) fn from_text(text: &[u8]) -> Flags {
        Flags(SmallVec::from_slice(text))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        Words(&self.0)
    }

    pub fn get(&self, letter: u8) -> Option<&[u8]> {
        token(&self.0, letter)
    }

    pub fn has(&self, letter: u8) -> bool {
        self.0.windows(2).any(|pair| pair == [b' ', letter])
    }

    pub fn unsigned(&self, letter: u8) -> Option<u64> {
        words::unsigned(self.get(letter)?)
    }

    pub fn signed(&self, letter: u8) -> Option<i32> {
        words::signed(self.get(letter)?)
    }

    /// Replaces a flag's token where it stands, or adds the flag at the end.
    pub fn set(&mut self, letter: u8, token: &[u8]) {
        if !self.has(letter) {
            return self.push(letter, token);
        }
        for word in std::mem::take(self).iter() {
            self.push(word[0], if word[0] == letter { token } else { &word[1..] });
        }
    }

    pub fn set_number(&mut self, letter: u8, number: impl itoa::Integer) {
        self.set(letter, itoa::Buffer::new().format(number).as_bytes());
    }

    pub fn with(mut self, letter: u8, number: impl itoa::Integer) -> Flags {
        self.set_number(letter, number);
        self
    }

    pub fn remove(&mut self, letter: u8) {
        for word in std::mem::take(self).iter().filter(|word| word[0] != letter) {
            self.push(word[0], &word[1..]);
        }
    }

    #[inline]
    pub(super) fn push(&mut self, letter: u8, token: &[u8]) {
        self.0.push(b' ');
        self.0.push(letter);
        if !token.is_empty() {
            self.0.extend_from_slice(token);
        }
    }
}

/// What comes before the opaque flag, the flag with its space, and what comes after. If there is none, all is before.
#[inline]
pub(super) fn split_at_opaque(flags: &[u8]) -> (&[u8], &[u8], &[u8]) {
    let Some(start) = flags.windows(2).position(|pair| pair == b" O") else { return (flags, &[], &[]) };
    let (before, rest) = flags.split_at(start);
    let (flag, after) = rest.split_at(1 + words::word_len(&rest[1..]));
    (before, flag, after)
}

fn token(flags: &[u8], letter: u8) -> Option<&[u8]> {
    Words(flags).find(|word| word[0] == letter).map(|word| &word[1..])
}

/// The two letters that open a meta reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Value,
    Done,
    Miss,
    NotFound,
    NotStored,
    Exists,
    Debug,
}

impl Code {
    const SPELLINGS: [(Code, [u8; 2]); 7] = [
        (Code::Value, *b"VA"),
        (Code::Done, *b"HD"),
        (Code::Miss, *b"EN"),
        (Code::NotFound, *b"NF"),
        (Code::NotStored, *b"NS"),
        (Code::Exists, *b"EX"),
        (Code::Debug, *b"ME"),
    ];

    #[inline]
    pub(super) fn parse(word: &[u8]) -> Option<Code> {
        Code::SPELLINGS.iter().find(|(_, spelling)| spelling == word).map(|(code, _)| *code)
    }

    fn spelling(self) -> [u8; 2] {
        Code::SPELLINGS[self as usize].1
    }
}

/// A whole meta reply as it was on the wire, so that relaying it is one copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MetaReply {
    pub(super) code: Code,
    pub(super) wire: Bytes,
    /// Where the flags lie in `wire`. The line ends after them.
    pub(super) flags: std::ops::Range<u16>,
}

impl MetaReply {
    /// `value` counts only for [`Code::Value`].
    pub fn new(code: Code, flags: &Flags, value: &[u8]) -> MetaReply {
        let mut wire = Vec::with_capacity(flags.0.len() + value.len() + 20);
        wire.extend(code.spelling());
        if code == Code::Value {
            wire.push(b' ');
            wire.extend(itoa::Buffer::new().format(value.len()).as_bytes());
        }
        let span = wire.len() as u16..(wire.len() + flags.0.len()) as u16;
        wire.extend(flags.as_bytes());
        wire.extend(b"\r\n");
        if code == Code::Value {
            wire.extend(value);
            wire.extend(b"\r\n");
        }
        MetaReply { code, wire: wire.into(), flags: span }
    }

    pub fn code(&self) -> Code {
        self.code
    }

    pub(super) fn flag_text(&self) -> &[u8] {
        &self.wire[usize::from(self.flags.start)..usize::from(self.flags.end)]
    }

    pub fn flags(&self) -> Flags {
        Flags::from_text(self.flag_text())
    }

    pub fn has(&self, letter: u8) -> bool {
        token(self.flag_text(), letter).is_some()
    }

    pub fn number(&self, letter: u8) -> Option<u64> {
        words::decimal(token(self.flag_text(), letter)?)
    }

    /// Empty unless the code is [`Code::Value`].
    pub fn value(&self) -> Bytes {
        match self.code {
            Code::Value => self.wire.slice(usize::from(self.flags.end) + 2..self.wire.len() - 2),
            _ => Bytes::new(),
        }
    }

    pub fn with_flags(&self, edit: impl FnOnce(&mut Flags)) -> MetaReply {
        let mut flags = self.flags();
        edit(&mut flags);
        MetaReply::new(self.code, &flags, &self.value())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn editing_a_flag_keeps_the_others_in_place() {
        let mut flags = Flags::from_text(b" v T30 Oab");
        flags.set_number(b'T', 5);
        flags.set(b'N', b"9");
        flags.remove(b'v');
        assert_eq!(flags.as_bytes(), b" T5 Oab N9");
        assert!(!flags.has(b'a'));
    }

    #[test]
    fn an_edited_reply_keeps_its_value() {
        let reply = MetaReply::new(Code::Value, &Flags::of("W").with(b'c', 7), b"hi");
        let edited = reply.with_flags(|flags| flags.set_number(b'c', 1234));
        assert_eq!(edited.wire, "VA 2 W c1234\r\nhi\r\n");
        assert_eq!(edited.number(b'c'), Some(1234));
    }
}
