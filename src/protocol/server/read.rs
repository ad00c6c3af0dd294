//! A server's replies, and whether each is the one that is due.

use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};

use super::Dialect;
use super::opaque::Opaque;
use crate::protocol::meta::split_at_opaque;
use crate::protocol::words::{Words, decimal, line_len, spaced_decimal, word_len};
use crate::protocol::{Cause, Class, Code, Failure, Item, LARGE_VALUE, MetaReply, Op, Reply, Request, Status, take};

/// memcached's own reply lines stay under 1 KiB.
const MAX_LINE: usize = 8 * 1024;
/// The largest item that memcached can be set to hold.
const MAX_VALUE: u64 = 1 << 30;

/// Why no reply could be read.
#[derive(Debug, PartialEq, Eq)]
pub enum Unread {
    /// The input has to grow to at least this many bytes.
    Short(usize),
    /// The bytes are no answer to the request. Nothing more on this connection can be trusted.
    Nonsense,
}

/// A part of the reply to a text get.
#[derive(Debug, PartialEq, Eq)]
pub enum GetPart {
    Hit(Item),
    /// What every key that is left gets: a miss, or an error.
    End(Reply),
}

/// The key of the hit that `input` starts with. memcached answers a get in order, so the keys before it are misses.
#[inline]
pub fn hit_key(input: &[u8]) -> Option<&[u8]> {
    value_line(input).map(|(key, ..)| key)
}

/// Reads the next part of the reply to a get: the hit for the key `asked`, or the end.
#[inline]
pub fn read_get_part(input: &mut BytesMut, asked: Option<&[u8]>) -> Result<GetPart, Unread> {
    let Some((key, [client_flags, len, cas], rest)) = value_line(input) else { return read_get_end(input) };
    if asked != Some(key) {
        return Err(Unread::Nonsense);
    }
    let (header, key_len) = (input.len() - rest.len(), key.len() as u8);
    if header > MAX_LINE + 1 {
        return Err(Unread::Nonsense);
    }
    let end = block_end(input, header, len)?;
    let block = take(input, 0..end, end);
    Ok(GetPart::Hit(Item::from_block(block, header as u16, key_len, client_flags as u32, cas)))
}

/// Splits off the start of `input` if that is a whole hit for a text get, neither empty nor large.
#[inline]
pub fn plain_hit<'a>(input: &'a [u8], op: Op, key: &[u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (_flags, rest) = spaced_decimal(input.strip_prefix(b"VALUE ")?.strip_prefix(key)?)?;
    let (len, rest) = spaced_decimal(rest)?;
    let value = if op.returns_cas() { spaced_decimal(rest)?.1 } else { rest }.strip_prefix(b"\r\n")?;
    split_small_value(input, value, len)
}

/// Splits `input` after a value of `len` bytes, with which `value` starts.
#[inline]
fn split_small_value<'a>(input: &'a [u8], value: &[u8], len: u64) -> Option<(&'a [u8], &'a [u8])> {
    if input.len() - value.len() > MAX_LINE + 1 {
        return None;
    }
    let after =
        value.get(usize::try_from(len).ok().filter(|len| (1..LARGE_VALUE).contains(len))?..)?.strip_prefix(b"\r\n")?;
    Some(input.split_at(input.len() - after.len()))
}

/// The key, flags, length and CAS of a whole `VALUE` line, and what follows it.
#[inline]
fn value_line(input: &[u8]) -> Option<(&[u8], [u64; 3], &[u8])> {
    let rest = input.strip_prefix(b"VALUE ")?;
    let (key, rest) = rest.split_at(word_len(rest));
    let (client_flags, rest) = spaced_decimal(rest)?;
    let (len, rest) = spaced_decimal(rest)?;
    let (cas, rest) = spaced_decimal(rest).unwrap_or((0, rest));
    Some((key, [client_flags, len, cas], rest.strip_prefix(b"\r\n")?))
}

#[inline(never)]
fn read_get_end(input: &mut BytesMut) -> Result<GetPart, Unread> {
    let line = line(input)?;
    let end = if line == b"END" { Reply::MISS } else { error(line)? };
    input.advance(line.len() + 2);
    Ok(GetPart::End(end))
}

/// Reads the `END` of a get whose last key was a hit.
#[inline]
pub fn read_end(input: &mut BytesMut) -> Result<(), Unread> {
    if !input.starts_with(b"END\r\n") {
        return Err(line(input).err().unwrap_or(Unread::Nonsense));
    }
    input.advance(5);
    Ok(())
}

#[derive(Debug, PartialEq, Eq)]
pub enum Read {
    /// It had the request's opaque, so it is that request's, and so was every reply before it.
    Proven(Reply),
    /// It would fit other requests too.
    Unproven(Reply),
}

/// Reads from one connection, in step with its [`Writer`](super::Writer).
pub struct Reader {
    dialect: Dialect,
    opaque: Opaque,
}

impl Reader {
    pub fn new(dialect: Dialect) -> Reader {
        Reader { dialect, opaque: Opaque::default() }
    }

    /// Reads the reply to anything but a text get.
    #[inline]
    pub fn reply(&mut self, input: &mut BytesMut, request: &Request) -> Result<Read, Unread> {
        let command = self.dialect.command(request);
        if !command.is_meta() {
            return match read_text(input, command)? {
                Reply::Status(Status::Touched) if request.op == Op::Delete => Ok(Reply::Status(Status::Deleted)),
                reply => Ok(reply),
            }
            .map(Read::Unproven);
        }
        let read = self.meta_reply(input, command, request)?;
        if command != Op::Me {
            self.opaque.advance();
        }
        Ok(read)
    }

    /// Reads a fence's reply, and returns whether that proves the replies before it.
    pub fn fence(&mut self, input: &mut BytesMut) -> Result<bool, Unread> {
        let (line, numbered) = (line(input)?, self.dialect.numbers_fences());
        // twemproxy passes `version` to one of its servers, which may be down.
        let fits = match numbered {
            true => is_fence(line, self.opaque),
            false => line.starts_with(b"VERSION ") || line.starts_with(b"SERVER_ERROR"),
        };
        if !fits {
            return Err(Unread::Nonsense);
        }
        input.advance(line.len() + 2);
        if numbered {
            self.opaque.advance();
        }
        Ok(numbered)
    }

    /// Splits off the start of `input` if that is a whole hit for an `mg`, neither empty nor large. It
    /// comes in three parts, with the client's opaque for ours. [`Reader::pass_hit`] then moves on.
    #[inline]
    pub fn meta_hit<'a>(&self, input: &'a [u8], asked: &'a [u8]) -> Option<([&'a [u8]; 3], &'a [u8])> {
        let (len, flags @ [b' ', ..]) = spaced_decimal(input.strip_prefix(b"VA")?)? else { return None };
        let (line, rest) = input.split_at(input.len() - flags.len() + line_len(flags));
        let (hit, after) = split_small_value(input, rest.strip_prefix(b"\r\n")?, len)?;
        let ours = self.opaque.find(line)?;
        Some(([&hit[..ours.start], split_at_opaque(asked).1, &hit[ours.end..]], after))
    }

    #[inline]
    pub fn pass_hit(&mut self) {
        self.opaque.advance();
    }

    #[inline]
    fn meta_reply(&self, input: &mut BytesMut, command: Op, request: &Request) -> Result<Read, Unread> {
        let line = line(input)?;
        if request.meta.has(b'q') && self.is_next_fence(line) {
            return Ok(Read::Unproven(Reply::Status(Status::Stored)));
        }
        let (mut words, consumed) = (Words(line), line.len() + 2);
        let Some(code) = words.next().and_then(Code::parse).filter(|code| answers_meta(*code, command)) else {
            let error = error(line)?;
            input.advance(consumed);
            return Ok(Read::Unproven(error));
        };
        let end = match code {
            Code::Value => block_end(input, consumed, words.next().and_then(decimal).ok_or(Unread::Nonsense)?)?,
            _ => consumed,
        };
        let (flags, ours) =
            (line.len() - words.0.len()..line.len(), self.opaque.find(line).filter(|_| command != Op::Me));
        // extstore leaves the opaque out of a miss on flash, and early releases out of any.
        let may_lack_it = command == Op::Me
            || line == b"EN"
            || self.dialect != Dialect::Current && !words.any(|word| word[0] == b'O');
        if ours.is_none() && !may_lack_it {
            return Err(Unread::Nonsense);
        }
        let reply = match request.op.is_meta() {
            true => Reply::Meta(take_meta(
                input,
                code,
                flags,
                end,
                ours.clone(),
                split_at_opaque(request.meta.as_bytes()).1,
            )),
            false => {
                input.advance(end);
                Reply::Status(as_status(code, request.op))
            }
        };
        Ok(if ours.is_some() { Read::Proven(reply) } else { Read::Unproven(reply) })
    }

    /// Whether the line answers the fence behind the request whose turn it is.
    fn is_next_fence(&self, line: &[u8]) -> bool {
        let mut next = self.opaque;
        next.advance();
        if self.dialect.numbers_fences() { is_fence(line, next) } else { line.starts_with(b"VERSION ") }
    }
}

fn is_fence(line: &[u8], opaque: Opaque) -> bool {
    matches!(line.split_at_checked(2), Some((b"NF" | b"HD", flag)) if flag == opaque.flag())
}

/// Takes a reply of `end` bytes, with `theirs` in place of our opaque.
fn take_meta(
    input: &mut BytesMut,
    code: Code,
    flags: Range<usize>,
    end: usize,
    ours: Option<Range<usize>>,
    theirs: &[u8],
) -> MetaReply {
    let (ours, theirs) = ours.map_or((0..0, &[][..]), |ours| (ours, theirs));
    let flags = flags.start as u16..(flags.end - ours.len() + theirs.len()) as u16;
    let wire = match ours.len().checked_sub(theirs.len()) {
        // Moving the start of the line spares copying a large value.
        Some(spare) => {
            input.copy_within(..ours.start, spare);
            input[ours.start + spare..ours.end].copy_from_slice(theirs);
            take(input, spare..end, end)
        }
        None => {
            let wire = [&input[..ours.start], theirs, &input[ours.end..end]].concat();
            input.advance(end);
            wire.into()
        }
    };
    MetaReply { code, wire, flags }
}

/// The reply to a `set` or `delete` that was sent as a meta command.
fn as_status(code: Code, op: Op) -> Status {
    match code {
        Code::Done if op == Op::Delete => Status::Deleted,
        Code::Done => Status::Stored,
        Code::NotStored => Status::NotStored,
        Code::Exists => Status::Exists,
        _ => Status::NotFound,
    }
}

fn read_text(input: &mut BytesMut, op: Op) -> Result<Reply, Unread> {
    let line = line(input)?;
    let status = Status::ALL.into_iter().find(|status| status.word() == line && answers_text(*status, op));
    let reply = match (status, op) {
        (Some(status), _) => Reply::Status(status),
        (None, Op::Incr | Op::Decr) => {
            decimal(line.trim_ascii_end()).map(Reply::Number).map_or_else(|| error(line), Ok)?
        }
        (None, _) => error(line)?,
    };
    input.advance(line.len() + 2);
    Ok(reply)
}

/// Reads a reply of one line, such as that to `version`.
pub fn read_line(input: &mut BytesMut) -> Result<Bytes, Unread> {
    let len = line(input)?.len();
    Ok(take(input, 0..len, len + 2))
}

fn answers_meta(code: Code, op: Op) -> bool {
    match code {
        Code::Value => matches!(op, Op::Mg | Op::Ma),
        Code::Done => op != Op::Me,
        Code::Miss => op.is_read(),
        Code::NotFound | Code::NotStored | Code::Exists => !op.is_read(),
        Code::Debug => op == Op::Me,
    }
}

fn answers_text(status: Status, op: Op) -> bool {
    match status {
        Status::Stored | Status::NotStored | Status::Exists => op.class() == Class::Store,
        Status::Deleted => op == Op::Delete,
        Status::Touched => op == Op::Touch,
        Status::NotFound => true,
    }
}

/// The first line, without its CRLF.
#[inline]
fn line(input: &[u8]) -> Result<&[u8], Unread> {
    match memchr::memchr(b'\n', input) {
        Some(end) if end <= MAX_LINE => input[..end].strip_suffix(b"\r").ok_or(Unread::Nonsense),
        None if input.len() <= MAX_LINE => Err(Unread::Short(input.len() + 1)),
        _ => Err(Unread::Nonsense),
    }
}

/// Where a data block of `len` bytes and its CRLF end.
#[inline]
fn block_end(input: &[u8], start: usize, len: u64) -> Result<usize, Unread> {
    if len > MAX_VALUE {
        return Err(Unread::Nonsense);
    }
    let end = start + len as usize + 2;
    match input.get(end - 2..end) {
        Some(b"\r\n") => Ok(end),
        Some(_) => Err(Unread::Nonsense),
        None => Err(Unread::Short(end)),
    }
}

/// A bare `ERROR` is nonsense too: the server has not understood us, and may take a value for commands.
fn error(line: &[u8]) -> Result<Reply, Unread> {
    if line.starts_with(b"CLIENT_ERROR") || line.starts_with(b"SERVER_ERROR object too large") {
        return Ok(Reply::Refused(Bytes::copy_from_slice(line)));
    }
    let message = line.strip_prefix(b"SERVER_ERROR").ok_or(Unread::Nonsense)?;
    Ok(Failure::new(Cause::Declined, String::from_utf8_lossy(message).trim_start()).into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::{Flags, Key};

    fn request(op: Op, flags: &str) -> Request {
        Request { meta: Flags::from_text(flags.as_bytes()), ..Request::new(op, Key::new(b"a")) }
    }

    fn reply(input: &str, op: Op, flags: &str) -> Result<Read, Unread> {
        Reader::new(Dialect::Current).reply(&mut input.into(), &request(op, flags))
    }

    fn get_part(input: &str, asked: &str) -> Result<GetPart, Unread> {
        read_get_part(&mut input.into(), Some(asked.as_bytes()))
    }

    #[test]
    fn a_hit_has_its_value_flags_and_cas() {
        let Ok(GetPart::Hit(item)) = get_part("VALUE ab 3 2 9\r\nhi\r\n", "ab") else { panic!() };
        assert_eq!((item.value(), item.client_flags(), item.cas()), ("hi".into(), 3, 9));
    }

    #[test]
    fn half_a_value_says_how_much_is_needed() {
        assert_eq!(get_part("VALUE a 0 5\r\nhi", "a"), Err(Unread::Short(20)));
    }

    #[test]
    fn a_reply_that_fits_no_request_is_nonsense() {
        for bad in ["VALUE b 0 1\r\nx\r\n", "VALUE a 0 1\r\nxyz", "VALUE a 0 9999999999\r\n", "STORED\r\n", "ERROR\r\n"]
        {
            assert_eq!(get_part(bad, "a"), Err(Unread::Nonsense), "{bad}");
        }
        for (bad, op) in [
            ("DELETED\r\n", Op::Add),
            ("STORED\r\n", Op::Set),
            ("HD\r\n", Op::Delete),
            ("HD O0001\r\n", Op::Delete),
            ("VA 1\r\nx\r\n", Op::Mg),
            ("VA 1 O0000\r\nx\r\n", Op::Ms),
            ("7\r\n", Op::Ma),
        ] {
            assert_eq!(reply(bad, op, ""), Err(Unread::Nonsense), "{bad}");
        }
    }

    #[test]
    fn the_clients_opaque_takes_the_place_of_ours() {
        for theirs in ["", " O7", " Oabcd", " Oa-longer-one"] {
            let (said, wanted) = ("VA 1 f3 O0000 W\r\nv\r\n", format!("VA 1 f3{theirs} W\r\nv\r\n"));
            let Ok(Read::Proven(Reply::Meta(meta))) = reply(said, Op::Mg, theirs) else { panic!() };
            assert_eq!((&meta.wire[..], meta.value(), meta.has(b'W')), (wanted.as_bytes(), "v".into(), true));
            let (parts, _) = Reader::new(Dialect::Current).meta_hit(said.as_bytes(), theirs.as_bytes()).unwrap();
            assert_eq!(parts.concat(), wanted.as_bytes());
        }
    }

    #[test]
    fn a_miss_on_flash_and_an_error_prove_nothing() {
        for line in ["EN\r\n", "SERVER_ERROR out of memory\r\n", "CLIENT_ERROR invalid flag\r\n"] {
            assert!(matches!(reply(line, Op::Mg, ""), Ok(Read::Unproven(_))), "{line}");
        }
    }

    #[test]
    fn a_line_over_the_limit_is_nonsense_even_if_it_comes_in_one_read() {
        let hit = format!("VALUE a {} 1\r\nx\r\n", "0".repeat(MAX_LINE));
        assert_eq!(get_part(&hit, "a"), Err(Unread::Nonsense));
        assert_eq!(plain_hit(hit.as_bytes(), Op::Get, b"a"), None);
    }

    #[test]
    fn nonsense_is_not_relayed_as_a_hit() {
        let long = format!("VA 1 k{} O0000\r\nv\r\n", "x".repeat(MAX_LINE));
        for bad in ["VA 1x O0000\r\nv\r\n", "VA 1 O0001\r\nv\r\n", &long] {
            assert_eq!(reply(bad, Op::Mg, ""), Err(Unread::Nonsense));
            assert_eq!(Reader::new(Dialect::Current).meta_hit(bad.as_bytes(), b""), None);
        }
    }

    #[test]
    fn an_oversize_value_is_not_the_servers_failure() {
        let read = |line: &str| read_text(&mut line.into(), Op::Set).unwrap().cause();
        assert_eq!(read("SERVER_ERROR object too large for cache\r\n"), None);
        assert_eq!(read("SERVER_ERROR out of memory storing object\r\n"), Some(Cause::Declined));
    }
}
