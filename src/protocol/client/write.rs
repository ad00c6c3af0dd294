//! Replies in the text and meta protocols.

use std::net::SocketAddr;

use bytes::Bytes;

use super::command::Style;
use super::line::{ERROR, TOO_LARGE};
use crate::protocol::words::Words;
use crate::protocol::{Code, Failure, Flags, Item, Key, MetaReply, Op, Output, Reply, Request, Status};

/// The token that says someone else has the lease.
const HOT_MISS: u64 = 1;

/// Writes the reply to `request`, which is the request as the client sent it.
#[inline]
pub fn write_reply(request: &Request, style: Style, reply: &Reply, out: &mut Output) {
    match (style, reply) {
        (Style::Plain | Style::MoreKeys, Reply::Hit(item)) if request.op.is_text_get() => {
            item.write_block(&request.key, request.op.returns_cas(), out);
            end_get(style, out);
        }
        // The server was given the `q`, and has chosen to answer.
        (Style::Quiet, Reply::Meta(reply)) if request.meta.has(b'q') => write_meta(request, Style::Plain, reply, out),
        (Style::Plain | Style::Quiet, Reply::Meta(reply)) => write_meta(request, style, reply, out),
        _ => write_other(request, style, reply, out),
    }
}

fn write_other(request: &Request, style: Style, reply: &Reply, out: &mut Output) {
    match (style, reply) {
        (Style::Binary(echo), _) => echo.write_reply(request, reply, out),
        (Style::Silent, _) => {}
        (Style::TooLarge, _) => out.put(TOO_LARGE.as_bytes()),
        (_, Reply::Refused(line)) => write_line(&[line], out),
        (_, Reply::Failed(failure)) => write_line(&[b"SERVER_ERROR ", failure.message().as_bytes()], out),
        _ if request.op.is_meta() => write_meta(request, style, &as_meta(request, reply), out),
        _ if request.op.is_read() => {
            write_key(request, reply, out);
            end_get(style, out);
        }
        (_, Reply::Number(number)) => write_line(&[itoa::Buffer::new().format(*number).as_bytes()], out),
        (_, Reply::Status(status)) => write_line(&[status.word()], out),
        _ => write_line(&[Status::NotFound.word()], out),
    }
}

#[inline]
fn end_get(style: Style, out: &mut Output) {
    if style != Style::MoreKeys {
        out.put(b"END\r\n");
    }
}

/// `None` is a group that does not exist.
pub fn write_stats(stats: Option<&[(String, String)]>, style: Style, out: &mut Output) {
    if let Style::Binary(echo) = style {
        return echo.write_stats(stats, out);
    }
    let Some(stats) = stats else { return out.put(ERROR.as_bytes()) };
    for (name, value) in stats {
        write_line(&[b"STAT ", name.as_bytes(), b" ", value.replace(['\r', '\n'], " ").as_bytes()], out);
    }
    out.put(b"END\r\n");
}

/// Tells a client that discovers of one server: the `address` that it has connected to. A Unix socket cannot be named.
pub fn cluster_of_one(address: Option<SocketAddr>) -> Bytes {
    let Some((ip, port)) = address.map(|address| (address.ip().to_canonical(), address.port())) else {
        return ERROR.into();
    };
    let body = format!("1\n{ip}|{ip}|{port}\n");
    format!("CONFIG cluster 0 {}\r\n{body}\r\nEND\r\n", body.len()).into()
}

/// The reply to a command that has no key.
pub fn write_done(done: Result<(), Failure>, style: Style, out: &mut Output) {
    match (style, done) {
        (Style::Binary(echo), done) => echo.write_done(done, out),
        (Style::Silent, _) => {}
        (_, Ok(())) => out.put(b"OK\r\n"),
        (_, Err(failure)) => write_line(&[b"SERVER_ERROR ", failure.message().as_bytes()], out),
    }
}

fn write_line(parts: &[&[u8]], out: &mut Output) {
    parts.iter().for_each(|part| out.put(part));
    out.put(b"\r\n");
}

/// One key's share of the reply to a get.
fn write_key(request: &Request, reply: &Reply, out: &mut Output) {
    let lease = |item: &Item, token: u64, out: &mut Output| {
        out.put(b"LVALUE ");
        out.put(&request.key);
        out.put_number(token);
        item.write_rest(false, out);
    };
    match (request.op, reply) {
        (Op::Metaget, Reply::Hit(item)) => write_line(&[b"META ", &request.key, b" ", &item.value()], out),
        (_, Reply::Hit(item)) => item.write_block(&request.key, false, out),
        (Op::LeaseGet, Reply::Lease { item, granted }) => {
            lease(item, if *granted { item.cas() } else { HOT_MISS }, out)
        }
        (Op::LeaseGet, _) => lease(&Item::default(), 0, out),
        _ => {}
    }
}

#[inline]
fn write_meta(request: &Request, style: Style, reply: &MetaReply, out: &mut Output) {
    let usual = match request.op {
        Op::Mg => reply.code() == Code::Miss,
        _ => matches!(reply.code(), Code::Done | Code::Value),
    };
    if style == Style::Quiet && usual {
        return;
    }
    if reply.code() == Code::Debug {
        let mut words = Words(reply.flag_text());
        let named = words.next().unwrap_or_default();
        let key = if names(named, &request.key) { named.to_vec() } else { spelled(request) };
        return write_line(&[b"ME ", &key, words.0], out);
    }
    // A route may have changed the key or kept it from the server, and the client must get its own back.
    if request.meta.has(b'k') && !reply.flags().get(b'k').is_some_and(|named| names(named, &request.key)) {
        return out.put_value(&reply.with_flags(|flags| *flags = echoed(request, flags)).wire);
    }
    out.put_value(&reply.wire);
}

/// memcached spells a key as it was stored, in base64 or not, however it was asked for.
fn names(word: &[u8], key: &Key) -> bool {
    word == &key[..] || word == key.to_base64().as_bytes()
}

fn spelled(request: &Request) -> Vec<u8> {
    if request.meta.has(b'b') { request.key.to_base64().into_bytes() } else { request.key.to_vec() }
}

/// The flags of a reply in the order asked for, with the key and the opaque taken from the request.
fn echoed(request: &Request, returned: &Flags) -> Flags {
    let mut flags = Flags::default();
    for asked in request.meta.iter() {
        match asked[0] {
            b'O' => flags.push(b'O', &asked[1..]),
            b'k' if request.meta.has(b'b') => {
                flags.push(b'k', &spelled(request));
                flags.push(b'b', b"");
            }
            b'k' => flags.push(b'k', &request.key),
            b'b' => {}
            letter => returned.get(letter).into_iter().for_each(|token| flags.push(letter, token)),
        }
    }
    let unasked = returned.iter().filter(|word| word[0] != b'b' && !request.meta.has(word[0]));
    unasked.for_each(|word| flags.push(word[0], &word[1..]));
    flags
}

/// The meta form of a reply that was made up on the way, with the flags that every reply echoes.
fn as_meta(request: &Request, reply: &Reply) -> MetaReply {
    let code = match reply {
        _ if request.op.is_read() => Code::Miss,
        _ if reply.is_success() => Code::Done,
        Reply::Status(Status::NotStored) => Code::NotStored,
        Reply::Status(Status::Exists) => Code::Exists,
        _ => Code::NotFound,
    };
    MetaReply::new(code, &echoed(request, &Flags::default()), b"")
}

#[cfg(test)]
mod tests {
    use bytes::Buf;

    use super::*;
    use crate::protocol::client::{Command, Parser};

    fn written(line: &str, reply: Reply) -> String {
        let Some(Command::Route(request, style)) = Parser::new(0).next(&mut line.into()) else { panic!("{line}") };
        let mut out = Output::default();
        write_reply(&request, style, &reply, &mut out);
        String::from_utf8(out.chunk().to_vec()).unwrap()
    }

    #[test]
    fn a_made_up_meta_reply_echoes_the_opaque_and_the_key() {
        assert_eq!(written("md YSBi b k O7\r\n", Reply::Owed), "NF kYSBi b O7\r\n");
        assert_eq!(written("mg k v O7\r\n", Reply::MISS), "EN O7\r\n");
        assert_eq!(written("mg k v q\r\n", Reply::MISS), "");
    }

    #[test]
    fn a_debug_reply_ends_its_line_however_little_the_server_said() {
        for (said, relayed) in [("", "ME k\r\n"), (" k", "ME k\r\n"), (" k exp=-1", "ME k exp=-1\r\n")] {
            let reply = MetaReply::new(Code::Debug, &Flags::from_text(said.as_bytes()), b"");
            assert_eq!(written("me k\r\n", Reply::Meta(reply)), relayed);
        }
    }

    #[test]
    fn a_rewritten_key_is_echoed_as_the_client_wrote_it() {
        let reply = MetaReply::new(Code::Value, &Flags::from_text(b" kx:k f1"), b"v");
        assert_eq!(written("mg k k f v\r\n", Reply::Meta(reply)), "VA 1 kk f1\r\nv\r\n");
    }
}
