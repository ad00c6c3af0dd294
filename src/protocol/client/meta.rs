//! The lines of the meta commands.
//!
//! Every flag is understood or refused, and is spelled afresh for the server. Releases differ in what
//! they make of an odd one, and some then run the value behind it as commands. The refusals are in the
//! words of memcached 1.6.18.

use std::rc::Rc;

use super::command::{Command, Style};
use super::line::{BAD_FORMAT, ERROR, Line, block_len};
use crate::protocol::meta::{MAX_FLAG_BYTES, MAX_WORDS};
use crate::protocol::words::{Words, ordinary_len, signed, unsigned};
use crate::protocol::{Flags, Key, Op, Request};

const MAX_OPAQUE: usize = 31;
const BAD_TOKEN: &str = "CLIENT_ERROR bad token in command line format\r\n";

#[inline]
pub(super) fn parse(op: Op, words: Words<'_>) -> Line {
    checked(op, words).unwrap_or_else(|error| Line::error(error, Style::Plain))
}

#[inline]
fn checked(op: Op, mut words: Words<'_>) -> Result<Line, &'static str> {
    let line = words.clone();
    let key = words.next().ok_or(if op == Op::Me { BAD_FORMAT } else { ERROR })?;
    if key.len() > Key::MAX_LEN {
        return Err(BAD_FORMAT);
    }
    if op == Op::Me {
        return debug(key, words);
    }
    if words.0.len() > MAX_WORDS && line.count() >= MAX_WORDS {
        return Err(match op {
            Op::Mg => "CLIENT_ERROR options flags are too long\r\n",
            _ => "CLIENT_ERROR options flags too long\r\n",
        });
    }
    let len = match op {
        Op::Ms => Some(words.next().and_then(block_len).ok_or(BAD_FORMAT)?),
        _ => None,
    };
    if words.0.len() > MAX_FLAG_BYTES {
        return Err(BAD_FORMAT);
    }

    let mut request = Request::new(op, Key::default());
    let seen = read_flags(key, words, &mut request).map_err(|error| match op {
        Op::Mg | Op::Ms => error,
        _ => "CLIENT_ERROR invalid or duplicate flag\r\n",
    })?;
    if seen.has(b'M') || seen.has(b'O') {
        check_mode_and_opaque(&request)?;
    }
    // Whether `q` hides the making of a counter depends on the release, and only the server knows that it made one.
    if op == Op::Ma && seen.has(b'q') && seen.has(b'N') {
        request.meta.push(b'q', b"");
    }
    let (request, style) = (Rc::new(request), if seen.has(b'q') { Style::Quiet } else { Style::Plain });
    Ok(match len {
        Some(len) => Line::Store(request, style, len),
        None => Line::Whole(Command::Route(request, style)),
    })
}

/// The key, style and length of a whole `mg` line that only looks and needs no respelling. Its flags go to `flags`.
#[inline]
pub(super) fn plain_read<'a>(input: &'a [u8], flags: &mut Flags) -> Option<(&'a [u8], Style, usize)> {
    let (key, mut rest) = input[3..].split_at(ordinary_len(&input[3..]));
    let mut seen = Letters(0);
    *flags = Flags::default();
    while let [
        b' ',
        letter @ (b'c' | b'f' | b'h' | b'k' | b'l' | b'O' | b'q' | b's' | b't' | b'u' | b'v'),
        after @ ..,
    ] = rest
    {
        let token;
        (token, rest) = after.split_at(if *letter == b'O' { ordinary_len(after).min(MAX_OPAQUE) } else { 0 });
        if seen.has(*letter) {
            return None;
        }
        seen.0 |= 1 << letter;
        if *letter != b'q' {
            flags.push(*letter, token);
        }
    }
    let (style, after) = (if seen.has(b'q') { Style::Quiet } else { Style::Plain }, rest.strip_prefix(b"\r\n")?);
    (1..=Key::MAX_LEN).contains(&key.len()).then_some((key, style, input.len() - after.len()))
}

fn debug(key: &[u8], mut words: Words<'_>) -> Result<Line, &'static str> {
    let request = match words.next() {
        Some(b"b") => Request::meta(Op::Me, Key::from_base64(key).ok_or(BAD_FORMAT)?, Flags::of("b")),
        _ => Request::new(Op::Me, Key::new(key)),
    };
    Ok(Line::Whole(Command::Route(Rc::new(request), Style::Plain)))
}

/// A set of ASCII letters.
#[derive(Clone, Copy)]
struct Letters(u128);

impl Letters {
    fn has(self, letter: u8) -> bool {
        self.0 & 1 << letter != 0
    }
}

/// Gives the request its key and its flags. As in memcached, any command takes any known flag, and the
/// last bad token is the one that is reported.
#[inline]
fn read_flags(key: &[u8], words: Words<'_>, request: &mut Request) -> Result<Letters, &'static str> {
    let (mut seen, mut error, flags) = (Letters(0), None, &mut request.meta);
    for word in words {
        let (letter, token) = (word[0], &word[1..]);
        if letter >= 127 || seen.has(letter) {
            return Err("CLIENT_ERROR duplicate flag\r\n");
        }
        seen.0 |= 1 << letter;
        let refusal = match letter {
            b'c' | b'f' | b'h' | b'I' | b'k' | b'l' | b's' | b't' | b'u' | b'v' | b'x' => {
                flags.push(letter, b"");
                None
            }
            b'b' => {
                flags.push(letter, b"");
                request.key = Key::from_base64(key).unwrap_or_default();
                request.key.is_empty().then_some("CLIENT_ERROR error decoding key\r\n")
            }
            b'N' | b'R' | b'T' => push_number(flags, letter, signed(token), BAD_TOKEN),
            b'C' | b'E' => push_number(flags, letter, unsigned(token), BAD_TOKEN),
            b'D' => push_number(flags, letter, unsigned(token), "CLIENT_ERROR invalid numeric delta value\r\n"),
            b'J' => push_number(flags, letter, unsigned(token), "CLIENT_ERROR invalid numeric initial value\r\n"),
            b'F' => push_number(flags, letter, unsigned(token).map(|bits| bits as u32), error.unwrap_or(BAD_FORMAT)),
            b'M' if token.len() != 1 => Some("CLIENT_ERROR incorrect length for M token\r\n"),
            // Hints for a proxy, which memcached ignores, and a mode for a command that has none.
            b'L' | b'P' if !token.iter().all(u8::is_ascii_graphic) => None,
            b'M' if !matches!(request.op, Op::Ms | Op::Ma) => None,
            b'L' | b'M' | b'O' | b'P' => {
                flags.push(letter, token);
                None
            }
            b'q' => None,
            _ => return Err("CLIENT_ERROR invalid flag\r\n"),
        };
        error = refusal.or(error);
    }
    if !seen.has(b'b') {
        request.key = Key::new(key);
    }
    error.map_or(Ok(seen), Err)
}

/// Gives `refusal` back if there is no number.
fn push_number(
    flags: &mut Flags,
    letter: u8,
    number: Option<impl itoa::Integer>,
    refusal: &'static str,
) -> Option<&'static str> {
    let Some(number) = number else { return Some(refusal) };
    flags.push(letter, itoa::Buffer::new().format(number).as_bytes());
    None
}

fn check_mode_and_opaque(request: &Request) -> Result<(), &'static str> {
    match (request.op, request.meta.get(b'M')) {
        (_, None) | (Op::Ms, Some(b"E" | b"A" | b"P" | b"R" | b"S")) | (Op::Ma, Some(b"I" | b"+" | b"D" | b"-")) => {}
        (Op::Ms, _) => return Err("CLIENT_ERROR invalid mode for ms M token\r\n"),
        _ => return Err("CLIENT_ERROR invalid mode for ma M token\r\n"),
    }
    match request.meta.get(b'O') {
        Some(opaque) if opaque.len() > MAX_OPAQUE => Err("CLIENT_ERROR opaque token too long\r\n"),
        _ => Ok(()),
    }
}
