//! Lines for a server. Each is built from a parsed request, in a form that every release reads alike.

use super::Dialect;
use super::opaque::Opaque;
use crate::protocol::meta::split_at_opaque;
use crate::protocol::{Class, Op, Output, PlainRead, Request, Ttl};

/// The earliest lifetime that counts as a date. twemproxy hangs up on a negative one.
const LONG_AGO: i32 = 30 * 24 * 60 * 60 + 1;

/// Writes to one connection.
pub struct Writer {
    dialect: Dialect,
    opaque: Opaque,
}

impl Writer {
    pub fn new(dialect: Dialect) -> Writer {
        Writer { dialect, opaque: Opaque::default() }
    }

    /// Writes a request that [`Request::is_sendable`], and that passes [`Dialect::check`].
    #[inline]
    pub fn request(&mut self, request: &Request, out: &mut Output) {
        let command = self.dialect.command(request);
        out.put(command.name().as_bytes());
        if command.is_meta() {
            self.meta_arguments(command, request, out);
        } else {
            self.text_arguments(command, request, out);
        }
        out.put(b"\r\n");
        if command.class() == Class::Store {
            out.put_value(&request.value);
            out.put(b"\r\n");
        }
    }

    /// Writes one `get` or `gets` line. Each of the `keys` comes after a space.
    #[inline]
    pub fn gets(&self, op: Op, keys: &[u8], out: &mut Output) {
        if op == Op::Get {
            out.put(b"get")
        } else {
            out.put(b"gets")
        }
        out.put(keys);
        if keys.ends_with(b" noreply") {
            self.end_keys(b"noreply", out);
        }
        out.put(b"\r\n");
    }

    #[inline]
    pub fn meta_read(&mut self, read: &PlainRead<'_>, out: &mut Output) {
        out.put(b"mg ");
        out.put(read.key);
        self.put_flags(read.flags, out);
        out.put(b"\r\n");
    }

    /// If `noreply` ends a get, newer servers drop the `END` with a miss on flash. So a key that is never there follows it.
    #[inline]
    fn end_keys(&self, last: &[u8], out: &mut Output) {
        if last == b"noreply" && self.dialect == Dialect::Current {
            out.put(b" memrouter:fence");
        }
    }

    /// A command that changes nothing, and whose reply is like no other.
    pub fn fence(&mut self, out: &mut Output) {
        if !self.dialect.numbers_fences() {
            return out.put(b"version\r\n");
        }
        // `mn` takes no opaque, and an `mg` would lower the server's hit rate.
        out.put(b"md memrouter:fence");
        self.put_opaque(out);
        out.put(b"\r\n");
    }

    fn text_arguments(&self, command: Op, request: &Request, out: &mut Output) {
        let ttl = match request.ttl.0 {
            _ if request.op == Op::Delete => LONG_AGO,
            ..0 if self.dialect == Dialect::Text => LONG_AGO,
            ttl => ttl,
        };
        if command.is_gat() {
            out.put_number(ttl);
        }
        out.put(b" ");
        out.put(&request.key);
        if command.class() == Class::Store {
            out.put_number(request.client_flags);
            out.put_number(ttl);
            out.put_number(request.value.len());
        }
        match command {
            Op::Gat | Op::Gats => self.end_keys(&request.key, out),
            Op::Touch => out.put_number(ttl),
            Op::Cas | Op::Incr | Op::Decr => out.put_number(request.number),
            _ => {}
        }
    }

    #[inline]
    fn meta_arguments(&mut self, command: Op, request: &Request, out: &mut Output) {
        let base64 = request.meta.has(b'b');
        out.put(b" ");
        if base64 {
            out.put(request.key.to_base64().as_bytes());
        } else {
            out.put(&request.key);
        }
        match command {
            // It takes no opaque, and newer servers look at its flag only if another word follows.
            Op::Me => return out.put(if base64 { b" b b" } else { b"" }),
            Op::Ms => out.put_number(request.value.len()),
            _ => {}
        }
        if request.op == Op::Set {
            if request.client_flags != 0 {
                out.put(b" F");
                out.put(itoa::Buffer::new().format(request.client_flags).as_bytes());
            }
            if request.ttl != Ttl::FOREVER {
                out.put(b" T");
                out.put(itoa::Buffer::new().format(request.ttl.0).as_bytes());
            }
        }
        self.put_flags(request.meta.as_bytes(), out);
    }

    /// Our opaque takes the place of the client's, so that the reply has its flags in the order asked for.
    #[inline]
    fn put_flags(&mut self, flags: &[u8], out: &mut Output) {
        let (before, _, after) = split_at_opaque(flags);
        out.put(before);
        self.put_opaque(out);
        if !after.is_empty() {
            out.put(after);
        }
    }

    #[inline]
    fn put_opaque(&mut self, out: &mut Output) {
        out.put(&self.opaque.flag());
        self.opaque.advance();
    }
}

#[cfg(test)]
mod tests {
    use bytes::Buf;

    use super::*;
    use crate::protocol::client::{Command, Parser};

    fn sent(dialect: Dialect, lines: &str) -> String {
        let (mut parser, mut input) = (Parser::new(100), lines.replace('|', "\r\n").as_str().into());
        let (mut writer, mut out) = (Writer::new(dialect), Output::default());
        while let Some(Command::Route(request, _)) = parser.next(&mut input) {
            writer.request(&request, &mut out);
        }
        String::from_utf8_lossy(out.chunk()).replace("\r\n", "|")
    }

    #[test]
    fn only_stores_that_may_remove_the_old_value_become_meta_commands() {
        assert_eq!(
            sent(Dialect::Current, "set k 1 2 1|v|add k 1 2 1|v|delete k|"),
            "ms k 1 F1 T2 O0000|v|add k 1 2 1|v|md k O0001|"
        );
        assert_eq!(sent(Dialect::Meta, "set k 1 2 1|v|delete k|"), "set k 1 2 1|v|delete k|");
    }

    #[test]
    fn the_key_noreply_never_ends_a_line() {
        assert_eq!(sent(Dialect::Meta, "delete noreply|"), "md noreply O0000|");
        assert_eq!(sent(Dialect::Text, "delete noreply|"), "touch noreply 2592001|");
        assert_eq!(sent(Dialect::Current, "gat 0 noreply|"), "gat 0 noreply memrouter:fence|");
    }

    #[test]
    fn a_clients_spelling_and_opaque_do_not_reach_the_server() {
        assert_eq!(sent(Dialect::Current, "mg  k  vvv Omine T+007\tx q|"), "mg k v O0000 T7|");
    }
}
