//! A server's bytes. An input is a byte that picks the size of a read, one command of a client, and
//! what the server says to it.

use bytes::{Buf, BytesMut};

use super::requests::as_sent;
use super::{reads, stretched, written};
use crate::protocol::client::{Command, Parser, Style, write_reply};
use crate::protocol::server::{Dialect, GetPart, Read, Reader, Unread, hit_key, plain_hit, read_get_part};
use crate::protocol::translate::from_meta;
use crate::protocol::{Key, Op, Reply, Request};

/// The limit on a line from a server.
const MAX_LINE: usize = 8 << 10;

pub fn replies(data: &[u8]) {
    let [choice, data @ ..] = data else { return };
    let mut stream = BytesMut::from(&stretched(data)[..]);
    let mut parser = Parser::new(100);
    let Some(Command::Route(request, style)) = parser.next(&mut stream) else { return };
    if style == Style::MoreKeys && request.op.is_text_get() {
        let mut keys = vec![request.key.clone()];
        while let Some(Command::Route(request, style)) = parser.next(&mut stream) {
            keys.push(request.key.clone());
            if style != Style::MoreKeys {
                break;
            }
        }
        return check_many_keys(&keys, stream);
    }
    let sent = as_sent(&request);
    if !sent.is_sendable() {
        return;
    }

    let dialect = if choice & 0x80 == 0 { Dialect::Meta } else { Dialect::Current };
    let whole = read([&stream[..]].into_iter(), &sent, dialect);
    assert_eq!(read(reads(&stream, *choice), &sent, dialect), whole, "the reply depends on the reads");
    if let Some((hit, _)) = plain_hit(&stream, sent.op, &sent.key).filter(|_| sent.op.is_text_get()) {
        assert!(matches!(&whole, Some(Ok((reply, len))) if reply.is_success() && *len == hit.len()), "{whole:?}");
    }
    if let Some((pieces, _)) =
        Reader::new(dialect).meta_hit(&stream, sent.meta.as_bytes()).filter(|_| sent.op == Op::Mg)
    {
        let Some(Ok((reply, _))) = &whole else { panic!("{whole:?} was relayed as a hit") };
        let unadorned = Request::new(Op::Mg, sent.key.clone());
        assert_eq!(written(|out| write_reply(&unadorned, Style::Plain, reply, out)), pieces.concat());
    }
    if let Some(Ok((reply, _))) = whole {
        let reply = if sent.op == request.op { reply } else { from_meta(&request, reply) };
        check_relayed(&request, style, &reply);
    }
}

/// A hit goes only to a key that the server named, and never to one that it has passed.
fn check_many_keys(mut asked: &[Key], mut input: BytesMut) {
    loop {
        let before = input.clone();
        let Some(position) = asked.iter().position(|key| hit_key(&before) == Some(key)) else { return };
        let Ok(GetPart::Hit(item)) = read_get_part(&mut input, Some(&asked[position])) else { return };
        let block = &before[..before.len() - input.len()];
        assert!(block.starts_with(&[b"VALUE ", &asked[position][..], b" "].concat()), "{block:?}");
        assert!(block.ends_with(&[b"\n", &item.value()[..], b"\r\n"].concat()), "{block:?}");
        asked = &asked[position + 1..];
    }
}

/// The first reply and its length, or `None` if the stream ends before it does.
fn read<'a>(
    reads: impl Iterator<Item = &'a [u8]>,
    request: &Request,
    dialect: Dialect,
) -> Option<Result<(Reply, usize), Unread>> {
    let (mut input, mut received, mut wanted) = (BytesMut::new(), 0, 0);
    for bytes in reads {
        input.extend_from_slice(bytes);
        received += bytes.len();
        match read_one(&mut input, request, dialect) {
            Err(Unread::Short(len)) => {
                assert!(input.len() == received && len > received, "half a reply was taken");
                assert!(received <= MAX_LINE || input[..=MAX_LINE].contains(&b'\n'), "a line has no limit");
                wanted = len;
            }
            Ok(reply) => {
                assert!(received - input.len() >= wanted, "more was waited for than the reply has");
                return Some(Ok((reply, received - input.len())));
            }
            Err(refusal) => return Some(Err(refusal)),
        }
    }
    None
}

fn read_one(input: &mut BytesMut, request: &Request, dialect: Dialect) -> Result<Reply, Unread> {
    if !request.op.is_text_get() {
        return Reader::new(dialect).reply(input, request).map(|(Read::Proven(reply) | Read::Unproven(reply))| reply);
    }
    read_get_part(input, Some(&request.key)).map(|part| match part {
        GetPart::Hit(item) => Reply::Hit(item),
        GetPart::End(reply) => reply,
    })
}

/// Whatever the server said, the client gets one whole reply or none.
fn check_relayed(request: &Request, style: Style, reply: &Reply) {
    let wire = written(|out| write_reply(request, style, reply, out));
    let is_memcacheds = as_sent(&request.clone().into()).op == request.op && &request.key[..] != b"noreply";
    // Only our own opaque would be read again.
    let has_opaque = request.meta.has(b'O') || matches!(reply, Reply::Meta(meta) if meta.has(b'O'));
    match style {
        _ if wire.is_empty() => {}
        Style::Binary(_) => assert_eq!(wire.len(), 24 + (&wire[8..]).get_u32() as usize),
        // An echoed key or a mended encoding can take a line past what we would read from a server.
        Style::Plain | Style::Quiet if is_memcacheds && wire.len() <= MAX_LINE && !has_opaque => {
            let mut input = BytesMut::from(&wire[..]);
            let again =
                read_one(&mut input, request, Dialect::Meta).unwrap_or_else(|why| panic!("{wire:?} is {why:?}"));
            assert_eq!(again.item().map(|item| item.value()), reply.item().map(|item| item.value()));
            assert_eq!(input, if matches!(again, Reply::Hit(_)) { "END\r\n" } else { "" }, "in {wire:?}");
        }
        _ => assert!(wire.ends_with(b"\r\n")),
    }
}
