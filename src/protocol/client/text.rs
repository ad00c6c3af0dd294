//! The lines of the classic text commands, other than gets.

use std::rc::Rc;

use bytes::Bytes;
use smallvec::SmallVec;

use super::command::{Command, Style};
use super::line::{BAD_EXPTIME, BAD_FORMAT, ERROR, Line, block_len};
use crate::protocol::words::{Words, signed, unsigned};
use crate::protocol::{Class, Key, Op, Request, Ttl};

/// The words after a command's name. No valid command fills it.
type Arguments<'a> = SmallVec<[&'a [u8]; 8]>;

fn arguments(words: Words<'_>) -> (Arguments<'_>, Style) {
    let arguments: Arguments<'_> = words.take(8).collect();
    let style = if arguments.last().is_some_and(|last| last == b"noreply") { Style::Silent } else { Style::Plain };
    (arguments, style)
}

pub(super) fn parse(op: Op, words: Words<'_>) -> Line {
    let (arguments, style) = arguments(words);
    let allowed = match (op, op.class()) {
        (Op::Cas | Op::LeaseSet, _) => 5..=6,
        (_, Class::Store) => 4..=5,
        (_, Class::Delete) => 1..=3,
        _ => 2..=3,
    };
    if !allowed.contains(&arguments.len()) {
        return Line::error(ERROR, Style::Plain);
    }
    // A key may be called "noreply".
    let style = if arguments.len() == 1 { Style::Plain } else { style };
    keyed(op, arguments[0], &arguments[1..], style).unwrap_or_else(|error| Line::error(error, style))
}

fn keyed(op: Op, key: &[u8], rest: &[&[u8]], style: Style) -> Result<Line, &'static str> {
    if op == Op::Delete && !matches!(rest, [] | [b"0" | b"noreply"] | [b"0", b"noreply"]) {
        return Err("CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n");
    }
    if key.len() > Key::MAX_LEN {
        return Err(BAD_FORMAT);
    }
    let mut request = Request::new(op, Key::new(key));
    match op.class() {
        Class::Store => {
            let len = store_fields(&mut request, rest).ok_or(BAD_FORMAT)?;
            return Ok(Line::Store(Rc::new(request), style, len));
        }
        Class::Arithmetic => {
            request.number = unsigned(rest[0]).ok_or("CLIENT_ERROR invalid numeric delta argument\r\n")?;
        }
        Class::Touch => request.ttl = Ttl(signed(rest[0]).ok_or(BAD_EXPTIME)?),
        Class::Read | Class::Delete => {}
    }
    Ok(Line::Whole(Command::Route(Rc::new(request), style)))
}

/// Fills in a storage command, and returns the length of its data block.
fn store_fields(request: &mut Request, words: &[&[u8]]) -> Option<usize> {
    let mut words = words.iter();
    if request.op == Op::LeaseSet {
        request.number = unsigned(words.next()?)?;
    }
    request.client_flags = unsigned(words.next()?)? as u32;
    request.ttl = Ttl(signed(words.next()?)?);
    let len = block_len(words.next()?)?;
    if request.op == Op::Cas {
        request.number = unsigned(words.next()?)?;
    }
    Some(len)
}

pub(super) fn parse_keyless(name: &[u8], words: Words<'_>) -> Line {
    let (arguments, style) = arguments(words);
    Line::Whole(match (name, &arguments[..]) {
        (b"mn", _) => Command::answer("MN\r\n"),
        (b"version", _) => Command::Version,
        (b"quit", _) => Command::Close(Bytes::new()),
        (b"stats", group) => Command::Stats(Bytes::copy_from_slice(group.first().unwrap_or(&&[][..])), Style::Plain),
        (b"verbosity", [level] | [level, _]) => {
            return Line::error(if unsigned(level).is_some() { "OK\r\n" } else { BAD_FORMAT }, style);
        }
        (b"flush_all", [] | [b"noreply"]) => Command::FlushAll(Ttl(0), style),
        (b"flush_all", [delay] | [delay, _]) => match signed(delay) {
            Some(delay) => Command::FlushAll(Ttl(delay), style),
            None => return Line::error(BAD_EXPTIME, style),
        },
        (b"config", [b"get", b"cluster"]) => Command::Discover,
        (b"shutdown", _) => Command::answer("ERROR: shutdown not enabled\r\n"),
        // A browser can be made to post commands in the body of a request, so memcached hangs up on HTTP.
        (_, [.., last]) if last.starts_with(b"HTTP/") => Command::Close(Bytes::new()),
        _ => Command::answer(ERROR),
    })
}
