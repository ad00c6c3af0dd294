//! The binary protocol. Its commands become the same requests as text, so every route takes them.
//!
//! What text cannot say rides along as meta flags: `c` for the CAS that every reply carries, `C`
//! for one in the request, `N` and `J` for a counter's initial value.

use std::rc::Rc;

use bytes::{Buf, Bytes};

use super::command::{Command, Echo, Style, VERSION};
use crate::protocol::{Cause, Class, Failure, Flags, Key, Op, Output, Reply, Request, Status, Ttl};

pub(super) const REQUEST_MAGIC: u8 = 0x80;
const RESPONSE_MAGIC: u8 = 0x81;
pub(super) const HEADER_LEN: usize = 24;
/// The lifetime that tells a counter not to be created.
const NO_INITIAL_VALUE: i32 = -1;

/// A status, and memcached's words for it.
type Error = (u16, &'static str);
const NOT_FOUND: Error = (0x01, "Not found");
const EXISTS: Error = (0x02, "Data exists for key.");
const TOO_LARGE: Error = (0x03, "Too large.");
const INVALID: Error = (0x04, "Invalid arguments");
const NOT_STORED: Error = (0x05, "Not stored.");
const NOT_A_NUMBER: Error = (0x06, "Non-numeric server-side value for incr or decr");
const UNKNOWN: Error = (0x81, "Unknown command");
/// memcached without SASL gives this status too, and some clients then carry on without it.
const NO_SASL: Error = (0x81, "SASL is off; connect without credentials, or start the proxy with --auth-file");
const OUT_OF_MEMORY: Error = (0x82, "Out of memory allocating item");
const INTERNAL_ERROR: u16 = 0x84;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Keyed(Op),
    /// A read whose reply holds the key.
    WithKey(Op),
    Quit,
    Flush,
    Noop,
    Version,
    Stat,
    Sasl,
}

/// Each kind's opcode, and that of its quiet form.
const OPCODES: [(Kind, u8, Option<u8>); 21] = [
    (Kind::Keyed(Op::Gets), 0x00, Some(0x09)),
    (Kind::WithKey(Op::Gets), 0x0c, Some(0x0d)),
    (Kind::Keyed(Op::Set), 0x01, Some(0x11)),
    (Kind::Keyed(Op::Add), 0x02, Some(0x12)),
    (Kind::Keyed(Op::Replace), 0x03, Some(0x13)),
    (Kind::Keyed(Op::Delete), 0x04, Some(0x14)),
    (Kind::Keyed(Op::Incr), 0x05, Some(0x15)),
    (Kind::Keyed(Op::Decr), 0x06, Some(0x16)),
    (Kind::Keyed(Op::Append), 0x0e, Some(0x19)),
    (Kind::Keyed(Op::Prepend), 0x0f, Some(0x1a)),
    (Kind::Keyed(Op::Touch), 0x1c, None),
    (Kind::Keyed(Op::Gats), 0x1d, Some(0x1e)),
    (Kind::WithKey(Op::Gats), 0x23, Some(0x24)),
    (Kind::Quit, 0x07, Some(0x17)),
    (Kind::Flush, 0x08, Some(0x18)),
    (Kind::Noop, 0x0a, None),
    (Kind::Version, 0x0b, None),
    (Kind::Stat, 0x10, None),
    (Kind::Sasl, 0x20, None),
    (Kind::Sasl, 0x21, None),
    (Kind::Sasl, 0x22, None),
];

pub(super) struct Header {
    pub echo: Echo,
    extras_len: usize,
    key_len: usize,
    body_len: usize,
    cas: u64,
}

impl Header {
    /// `Err` is what to say before hanging up.
    pub fn parse(mut bytes: &[u8]) -> Result<Header, Command> {
        let (magic, opcode, key_len, extras_len) = (bytes.get_u8(), bytes.get_u8(), bytes.get_u16(), bytes.get_u8());
        bytes.advance(3);
        let (body_len, opaque, cas) = (bytes.get_u32() as usize, bytes.get_u32(), bytes.get_u64());
        let echo = Echo { opaque, opcode, too_large: false };
        let header = Header { echo, extras_len: extras_len.into(), key_len: key_len.into(), body_len, cas };
        match () {
            () if magic != REQUEST_MAGIC => Err(Command::Close(Bytes::new())),
            () if header.key_len + header.extras_len > body_len => Err(Command::Close(echo.error(UNKNOWN))),
            () if header.key_len > Key::MAX_LEN || !header.fits_its_kind() => Err(Command::Close(echo.error(INVALID))),
            () => Ok(header),
        }
    }

    /// The length of the packet up to its value, and that of the value.
    pub fn lengths(&self) -> (usize, usize) {
        (HEADER_LEN + self.extras_len + self.key_len, self.body_len - self.extras_len - self.key_len)
    }

    fn fits_its_kind(&self) -> bool {
        let (extras, has_key, has_value) = (self.extras_len, self.key_len > 0, self.lengths().1 > 0);
        match self.echo.kind().map(|(kind, _)| kind) {
            Some(Kind::Keyed(op) | Kind::WithKey(op)) => {
                let wanted = match op {
                    Op::Set | Op::Add | Op::Replace => 8,
                    Op::Incr | Op::Decr => 20,
                    Op::Touch | Op::Gats => 4,
                    _ => 0,
                };
                has_key && extras == wanted && (!has_value || op.class() == Class::Store)
            }
            Some(Kind::Flush) => matches!(extras, 0 | 4) && !has_key && !has_value,
            Some(Kind::Quit | Kind::Noop | Kind::Version) => self.body_len == 0,
            Some(Kind::Stat) => extras == 0,
            Some(Kind::Sasl) | None => true,
        }
    }

    /// `start` is the packet up to its value. A store is left without the value.
    pub fn command(&self, start: &[u8]) -> Command {
        let (mut extras, key) = start[HEADER_LEN..].split_at(self.extras_len);
        let (echo, style) = (self.echo, Style::Binary(self.echo));
        match echo.kind() {
            Some((Kind::Keyed(op) | Kind::WithKey(op), _)) => {
                Command::Route(Rc::new(self.request(op, extras, key)), style)
            }
            Some((Kind::Quit, true)) => Command::Close(Bytes::new()),
            Some((Kind::Quit, false)) => Command::Close(echo.packet(0, b"")),
            Some((Kind::Flush, _)) => Command::FlushAll(Ttl(extras.try_get_i32().unwrap_or(0)), style),
            Some((Kind::Noop, _)) => Command::Answer(echo.packet(0, b"")),
            Some((Kind::Version, _)) => Command::Answer(echo.packet(0, VERSION.as_bytes())),
            Some((Kind::Stat, _)) => Command::Stats(Bytes::copy_from_slice(key), style),
            Some((Kind::Sasl, _)) => Command::Answer(echo.error(NO_SASL)),
            None => Command::Answer(echo.error(UNKNOWN)),
        }
    }

    fn request(&self, op: Op, mut extras: &[u8], key: &[u8]) -> Request {
        let mut request = Request::new(op, Key::new(key));
        match op {
            Op::Gets => return Request { routed_as: Op::Get, ..request },
            Op::Gats => return Request { routed_as: Op::Gat, ttl: Ttl(extras.get_i32()), ..request },
            Op::Touch => return Request { ttl: Ttl(extras.get_i32()), meta: Flags::of("cf"), ..request },
            Op::Set | Op::Add | Op::Replace => {
                (request.client_flags, request.ttl) = (extras.get_u32(), Ttl(extras.get_i32()))
            }
            Op::Incr | Op::Decr => {
                request.number = extras.get_u64();
                let (initial, ttl) = (extras.get_u64(), extras.get_i32());
                if ttl != NO_INITIAL_VALUE {
                    request.meta = Flags::default().with(b'N', ttl).with(b'J', initial);
                }
            }
            _ => {}
        }
        match (self.cas, op) {
            (0, _) => {}
            (cas, Op::Set | Op::Add | Op::Replace) => {
                (request.op, request.routed_as, request.number) = (Op::Cas, Op::Cas, cas)
            }
            (cas, _) => request.meta.set_number(b'C', cas),
        }
        if op != Op::Delete {
            request.meta.set(b'c', b"");
        }
        request
    }

    /// A refused set must not leave the old value behind, so it becomes a delete.
    pub fn too_large(&self, request: &Request) -> Command {
        match request.op {
            Op::Set => Command::Route(
                Rc::new(Request::delete(request.key.clone())),
                Style::Binary(Echo { too_large: true, ..self.echo }),
            ),
            _ => Command::Answer(self.echo.error(TOO_LARGE)),
        }
    }
}

impl Echo {
    /// The kind, and whether it is quiet.
    fn kind(self) -> Option<(Kind, bool)> {
        let known = OPCODES.iter().find(|(_, loud, quiet)| *loud == self.opcode || *quiet == Some(self.opcode));
        known.map(|(kind, loud, _)| (*kind, *loud != self.opcode))
    }

    fn write(self, status: u16, cas: u64, extras: &[u8], key: &[u8], value: &Bytes, out: &mut Output) {
        out.put(&[RESPONSE_MAGIC, self.opcode]);
        out.put(&(key.len() as u16).to_be_bytes());
        out.put(&[extras.len() as u8, 0]);
        out.put(&status.to_be_bytes());
        out.put(&((extras.len() + key.len() + value.len()) as u32).to_be_bytes());
        out.put(&self.opaque.to_be_bytes());
        [&cas.to_be_bytes(), extras, key].iter().for_each(|part| out.put(part));
        out.put_value(value);
    }

    pub(super) fn packet(self, status: u16, body: &[u8]) -> Bytes {
        let mut out = Output::default();
        self.write(status, 0, b"", b"", &Bytes::copy_from_slice(body), &mut out);
        out.copy_to_bytes(out.remaining())
    }

    fn error(self, (status, words): Error) -> Bytes {
        self.packet(status, words.as_bytes())
    }

    pub(super) fn write_reply(self, request: &Request, reply: &Reply, out: &mut Output) {
        let Some((kind, quiet)) = self.kind() else { return };
        let (key, nothing) = (if matches!(kind, Kind::WithKey(_)) { &request.key[..] } else { &[] }, Bytes::new());
        let error = match (reply, request.op.class()) {
            _ if self.too_large => TOO_LARGE,
            (Reply::Hit(item), _) => {
                return self.write(0, item.cas(), &item.client_flags().to_be_bytes(), key, &item.value(), out);
            }
            (Reply::Failed(failure), _) if failure.is_out_of_memory() => OUT_OF_MEMORY,
            (Reply::Failed(failure), _) => return self.write_failure(failure, out),
            (Reply::Refused(line), _) if line.starts_with(b"SERVER_ERROR") => TOO_LARGE,
            (Reply::Refused(_), Class::Arithmetic) => NOT_A_NUMBER,
            (Reply::Refused(_), _) => INVALID,
            (_, Class::Read) if quiet => return,
            (_, Class::Read) if !key.is_empty() => return self.write(NOT_FOUND.0, 0, b"", key, &nothing, out),
            _ if reply.is_success() && quiet => return,
            (&Reply::Written { cas, number }, Class::Arithmetic) => {
                return self.write(0, cas, b"", b"", &number.to_be_bytes().to_vec().into(), out);
            }
            (&Reply::Written { cas, number }, Class::Touch) => {
                return self.write(0, cas, &(number as u32).to_be_bytes(), b"", &nothing, out);
            }
            (&Reply::Written { cas, .. }, _) => return self.write(0, cas, b"", b"", &nothing, out),
            _ if reply.is_success() => return self.write(0, 0, b"", b"", &nothing, out),
            (Reply::Status(Status::Exists), _) => EXISTS,
            (Reply::Status(Status::NotStored), _) => match request.op {
                Op::Add => EXISTS,
                Op::Replace => NOT_FOUND,
                _ => NOT_STORED,
            },
            _ => NOT_FOUND,
        };
        out.put(&self.error(error));
    }

    fn write_failure(self, failure: &Failure, out: &mut Output) {
        let status = if failure.cause == Cause::BadKey { INVALID.0 } else { INTERNAL_ERROR };
        out.put(&self.packet(status, failure.message().as_bytes()));
    }

    pub(super) fn write_stats(self, stats: Option<&[(String, String)]>, out: &mut Output) {
        let Some(stats) = stats else { return out.put(&self.error(NOT_FOUND)) };
        for (name, value) in stats {
            self.write(0, 0, b"", name.as_bytes(), &value.clone().into(), out);
        }
        out.put(&self.packet(0, b""));
    }

    pub(super) fn write_done(self, done: Result<(), Failure>, out: &mut Output) {
        match done {
            Ok(()) if self.kind().is_some_and(|(_, quiet)| quiet) => {}
            Ok(()) => out.put(&self.packet(0, b"")),
            Err(failure) => self.write_failure(&failure, out),
        }
    }
}
