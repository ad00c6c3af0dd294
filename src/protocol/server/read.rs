//! Requests to memcached, and its replies.
//!
//! Every request written here gets exactly one reply: `noreply` and `q` never reach a server.

use bytes::{Buf, Bytes, BytesMut};

use super::words::{Words, decimal, line_len, spaced_decimal, word_len};
use super::{Cause, Class, Code, Failure, Item, Key, LARGE_VALUE, MetaReply, Op, Output, Reply, Request, Status, take};

/// memcached's own reply lines stay under 1 KiB.
const MAX_LINE: usize = 8 * 1024;
/// The largest item that memcached can be set to hold.
const MAX_VALUE: u64 = 1 << 30;

/// Writes a request that [`Request::is_sendable`], and that memcached knows.
#[inline]
pub fn write_request(request: &Request, out: &mut Output) {
    let op = request.op;
    out.put(op.name().as_bytes());
    if op.is_gat() {
        out.put_number(request.ttl.0);
    }
    out.put(b" ");
    if request.meta.has(b'b') {
        out.put(request.key.to_base64().as_bytes());
    } else {
        out.put(&request.key);
    }
    match (op, op.class()) {
        (Op::Ms, _) => out.put_number(request.value.len()),
        (_, Class::Store) => {
            out.put_number(request.client_flags);
            out.put_number(request.ttl.0);
            out.put_number(request.value.len());
        }
        (Op::Touch, _) => out.put_number(request.ttl.0),
        _ => {}
    }
    if matches!(op, Op::Cas | Op::Incr | Op::Decr) {
        out.put_number(request.number);
    }
    out.put(request.meta.as_bytes());
    out.put(b"\r\n");
    if op.class() == Class::Store {
        out.put_value(&request.value);
        out.put(b"\r\n");
    }
}

/// Writes one `get` or `gets` line for many keys.
pub fn write_gets<'a>(op: Op, keys: impl Iterator<Item = &'a Key>, out: &mut Output) {
    out.put(op.name().as_bytes());
    for key in keys {
        out.put(b" ");
        out.put(key);
    }
    out.put(b"\r\n");
}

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
    /// The item of the key at this position in `asked`. Those before it are misses.
    Hit(usize, Item),
    /// What every key that is left gets: a miss, or an error.
    End(Reply),
}

/// Reads the next part of the reply to a get for the keys `asked`, which memcached answers in order.
#[inline]
pub fn read_get_part<'a>(input: &mut BytesMut, mut asked: impl Iterator<Item = &'a Key>) -> Result<GetPart, Unread> {
    let Some((key, [client_flags, len, cas], rest)) = value_line(input) else { return read_get_end(input) };
    let position = asked.position(|asked| **asked == *key).ok_or(Unread::Nonsense)?;
    let (header, key_len) = (input.len() - rest.len(), key.len() as u8);
    if header > MAX_LINE + 1 {
        return Err(Unread::Nonsense);
    }
    let end = block_end(input, header, len)?;
    let block = take(input, 0..end, end);
    Ok(GetPart::Hit(position, Item::from_block(block, header as u16, key_len, client_flags as u32, cas)))
}

/// Splits off the start of `input` if that is a whole hit for `request`, neither empty nor large.
#[inline]
pub fn plain_hit<'a>(input: &'a [u8], request: &Request) -> Option<(&'a [u8], &'a [u8])> {
    let (len, value) = match request.op {
        Op::Mg => {
            let (len, flags @ [b' ' | b'\r', ..]) = spaced_decimal(input.strip_prefix(b"VA")?)? else { return None };
            (len, flags.get(line_len(flags)..)?.strip_prefix(b"\r\n")?)
        }
        op if op.is_text_get() => {
            let (_flags, rest) = spaced_decimal(input.strip_prefix(b"VALUE ")?.strip_prefix(&request.key[..])?)?;
            let (len, rest) = spaced_decimal(rest)?;
            (len, if op.returns_cas() { spaced_decimal(rest)?.1 } else { rest }.strip_prefix(b"\r\n")?)
        }
        _ => return None,
    };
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

/// Reads the reply to anything but a text get.
#[inline]
pub fn read_reply(input: &mut BytesMut, op: Op) -> Result<Reply, Unread> {
    let line = line(input)?;
    let consumed = line.len() + 2;
    let mut words = Words(line);
    if op.is_meta()
        && let Some(code) = words.next().and_then(Code::parse)
        && answers_meta(code, op)
    {
        let len = match code {
            Code::Value => Some(words.next().and_then(decimal).ok_or(Unread::Nonsense)?),
            _ => None,
        };
        let flags = (line.len() - words.0.len()) as u16..line.len() as u16;
        let end = len.map_or(Ok(consumed), |len| block_end(input, consumed, len))?;
        return Ok(Reply::Meta(MetaReply { code, wire: take(input, 0..end, end), flags }));
    }
    let status = Status::ALL.into_iter().find(|status| status.word() == line && answers_text(*status, op));
    let reply = match (status, op) {
        (Some(status), _) => Reply::Status(status),
        (None, Op::Incr | Op::Decr) => {
            decimal(line.trim_ascii_end()).map(Reply::Number).map_or_else(|| error(line), Ok)?
        }
        (None, _) => error(line)?,
    };
    input.advance(consumed);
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
    !op.is_meta()
        && match status {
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
    Ok(Failure::new(Cause::Remote, String::from_utf8_lossy(message).trim_start()).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn get_part(input: &str, asked: &[&str]) -> Result<GetPart, Unread> {
        let asked: Vec<Key> = asked.iter().map(|key| Key::new(key.as_bytes())).collect();
        read_get_part(&mut input.into(), asked.iter())
    }

    #[test]
    fn a_hit_names_the_position_of_its_key() {
        let Ok(GetPart::Hit(1, item)) = get_part("VALUE ab 3 2 9\r\nhi\r\n", &["a", "ab"]) else { panic!() };
        assert_eq!((item.value(), item.client_flags(), item.cas()), ("hi".into(), 3, 9));
    }

    #[test]
    fn half_a_value_says_how_much_is_needed() {
        assert_eq!(get_part("VALUE a 0 5\r\nhi", &["a"]), Err(Unread::Short(20)));
    }

    #[test]
    fn a_reply_that_fits_no_request_is_nonsense() {
        for bad in ["VALUE b 0 1\r\nx\r\n", "VALUE a 0 1\r\nxyz", "VALUE a 0 9999999999\r\n", "STORED\r\n", "ERROR\r\n"]
        {
            assert_eq!(get_part(bad, &["a"]), Err(Unread::Nonsense), "{bad}");
        }
        for (bad, op) in
            [("DELETED\r\n", Op::Set), ("HD\r\n", Op::Delete), ("VA 1\r\nx\r\n", Op::Ms), ("7\r\n", Op::Ma)]
        {
            assert_eq!(read_reply(&mut bad.into(), op), Err(Unread::Nonsense), "{bad}");
        }
    }

    #[test]
    fn a_line_over_the_limit_is_nonsense_even_if_it_comes_in_one_read() {
        let hit = format!("VALUE a {} 1\r\nx\r\n", "0".repeat(MAX_LINE));
        assert_eq!(get_part(&hit, &["a"]), Err(Unread::Nonsense));
        assert_eq!(plain_hit(hit.as_bytes(), &Request::new(Op::Get, Key::new(b"a"))), None);
    }

    #[test]
    fn nonsense_is_not_relayed_as_a_hit() {
        for bad in ["VA 1x\r\nv\r\n", &format!("VA 1 O{}\r\nv\r\n", "x".repeat(MAX_LINE))] {
            assert_eq!(read_reply(&mut bad.into(), Op::Mg), Err(Unread::Nonsense));
            assert_eq!(plain_hit(bad.as_bytes(), &Request::new(Op::Mg, Key::new(b"a"))), None);
        }
    }

    #[test]
    fn an_oversize_value_is_not_the_servers_failure() {
        let read = |line: &str| read_reply(&mut line.into(), Op::Set).unwrap().cause();
        assert_eq!(read("SERVER_ERROR object too large for cache\r\n"), None);
        assert_eq!(read("SERVER_ERROR out of memory storing object\r\n"), Some(Cause::Remote));
    }
}
