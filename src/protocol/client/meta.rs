//! The lines of the meta commands.
//!
//! Only what decides the framing or the key is checked here. The flags are memcached's to judge,
//! which is what lets a newer server's flags through.

use std::rc::Rc;

use super::{BAD_FORMAT, Command, ERROR, Line, Style, block_len};
use crate::protocol::meta::{MAX_FLAG_BYTES, MAX_WORDS};
use crate::protocol::words::Words;
use crate::protocol::{Flags, Key, Op, Request};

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
    if op != Op::Me && words.0.len() > MAX_WORDS && line.count() >= MAX_WORDS {
        return Err(match op {
            Op::Mg => "CLIENT_ERROR options flags are too long\r\n",
            _ => "CLIENT_ERROR options flags too long\r\n",
        });
    }
    let len = match op {
        Op::Ms => Some(words.next().and_then(block_len).ok_or(BAD_FORMAT)?),
        _ => None,
    };
    let refuse = |error| len.map(|len| Line::Skip(error, len)).ok_or(error);
    if words.0.len() > MAX_FLAG_BYTES {
        return refuse(BAD_FORMAT);
    }

    let (flags, style) = match op {
        Op::Me if words.next() == Some(b"b") => (Flags::of("b"), Style::Plain),
        Op::Me => (Flags::default(), Style::Plain),
        _ => without_quiet(Flags::from_text(words.0)),
    };
    let key = if flags.has(b'b') { Key::from_base64(key) } else { Some(Key::new(key)) };
    let Some(key) = key else {
        return refuse(match op {
            Op::Mg | Op::Ms => "CLIENT_ERROR error decoding key\r\n",
            Op::Me => BAD_FORMAT,
            _ => "CLIENT_ERROR invalid or duplicate flag\r\n",
        });
    };
    let request = Rc::new(Request { meta: flags, ..Request::new(op, key) });
    Ok(match len {
        Some(len) => Line::Store(request, style, len),
        None => Line::Whole(Command::Route(request, style)),
    })
}

#[inline]
fn without_quiet(flags: Flags) -> (Flags, Style) {
    if !flags.has(b'q') {
        return (flags, Style::Plain);
    }
    let repeated = flags.iter().filter(|word| word[0] == b'q').count() > 1;
    let mut kept = Flags::default();
    for word in flags.iter() {
        match word[0] {
            // `P` means nothing to memcached, which still objects to it twice, as it would have to `q`.
            b'q' if repeated => kept.push(b'P', b""),
            b'q' => {}
            letter => kept.push(letter, &word[1..]),
        }
    }
    (kept, Style::Quiet)
}
