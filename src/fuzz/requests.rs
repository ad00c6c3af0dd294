//! A client's bytes. The first byte of an input picks the size of a read and the limit on values.

use std::rc::Rc;

use bytes::BytesMut;

use super::{reads, stretched, written};
use crate::protocol::client::{Command, Parser, Style};
use crate::protocol::server::{Dialect, Writer};
use crate::protocol::translate::to_meta;
use crate::protocol::{Op, Request};

const BINARY_MAGIC: u8 = 0x80;
/// The documented limit on any line but a get.
const MAX_LINE: usize = 16 << 10;

/// The text and meta protocols, which share a connection.
pub fn text(data: &[u8]) {
    if let [choice, stream @ ..] = data
        && stream.first() != Some(&BINARY_MAGIC)
    {
        check(*choice, &stretched(stream));
    }
}

pub fn binary(data: &[u8]) {
    if let [choice, stream @ ..] = data
        && stream.first() == Some(&BINARY_MAGIC)
    {
        check(*choice, &stretched(stream));
    }
}

fn check(choice: u8, stream: &[u8]) {
    let max_value = if choice & 0x80 == 0 { 36_000 } else { 8 };
    let hands_over = choice & 0x40 != 0;
    let whole = parse([stream].into_iter(), max_value, false);
    assert_eq!(parse(reads(stream, choice), max_value, hands_over), whole, "the commands depend on the reads");
    for command in &whole {
        if let Command::Route(request, _) = command {
            assert!(request.value.len() <= max_value);
            check_sent(&as_sent(request));
        }
    }
}

/// With `hands_over`, a new parser takes each read, as after an upgrade, and takes plain reads by their own way.
fn parse<'a>(reads: impl Iterator<Item = &'a [u8]>, max_value: usize, hands_over: bool) -> Vec<Command> {
    let (mut parser, mut input, mut commands) = (Parser::new(max_value), BytesMut::new(), Vec::new());
    for read in reads {
        input.extend_from_slice(read);
        loop {
            if hands_over {
                parser.plain_reads(&mut input, |read, style| {
                    commands.push(Command::Route(read.to_request(Default::default()), style));
                    true
                });
            }
            let Some(command) = parser.next(&mut input) else { break };
            commands.push(command);
            if let Some(Command::Close(_)) = commands.last() {
                return commands;
            }
        }
        assert!(parser.wanted() <= MAX_LINE + max_value + 3, "room is wanted for a value over the limit");
        assert!(input.len() <= parser.wanted().max(MAX_LINE) || is_get(&input[..MAX_LINE]), "too much is buffered");
        if hands_over {
            parser = Parser::resume(max_value, parser.position().expect("a get is parsed to its end"));
        }
    }
    commands
}

fn is_get(line: &[u8]) -> bool {
    let name = line.trim_ascii_start().split(|&byte| byte == b' ').next();
    name.and_then(Op::from_name).is_some_and(|op| op.is_read() && !op.is_meta())
}

/// The request that a server gets for a client's.
pub(super) fn as_sent(request: &Rc<Request>) -> Rc<Request> {
    let is_ours = matches!(request.op, Op::LeaseGet | Op::LeaseSet | Op::Metaget);
    let fits_text = !is_ours && request.meta.is_empty() && request.key.is_spellable();
    if request.op.is_meta() || fits_text { request.clone() } else { Rc::new(to_meta(request)) }
}

/// On a connection that clients share, each request must be one command that gets one reply.
fn check_sent(request: &Request) {
    // A get of this key is sent with a second.
    if !request.is_sendable() || request.op.is_gat() && &request.key[..] == b"noreply" {
        return;
    }
    for dialect in
        [Dialect::Current, Dialect::Meta, Dialect::Text].into_iter().filter(|each| each.check(request).is_ok())
    {
        let write = |request: &Request| written(|out| Writer::new(dialect).request(request, out));
        let wire = write(request);
        let mut input = BytesMut::from(&wire[..]);
        let Some(Command::Route(read, style)) = Parser::new(request.value.len()).next(&mut input) else {
            panic!("{wire:?} is not a command");
        };
        assert_eq!(style, if request.meta.has(b'q') { Style::Quiet } else { Style::Plain }, "in {wire:?}");
        assert!(input.is_empty(), "{wire:?} is more than one command");
        assert_eq!((&read.key, &read.value), (&request.key, &request.value));
        assert_ne!(wire, b"delete noreply\r\n"[..]);
        if !request.meta.has(b'q') {
            assert_eq!(write(&read), wire);
        }
    }
}
