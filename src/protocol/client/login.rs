//! What a client may say before it has logged in: memcached's text login, or SASL PLAIN. The refusals are memcached's.

use bytes::{Buf, Bytes, BytesMut};

use super::binary::{HEADER_LEN, Header, REQUEST_MAGIC};
use super::command::{Command, Echo, VERSION};
use crate::protocol::words::{Words, unsigned};

/// Of a line, a token or a packet.
const MAX_LEN: usize = 2048;

const LIST_MECHANISMS: u8 = 0x20;
const AUTHENTICATE: u8 = 0x21;
const ASK_VERSION: u8 = 0x0b;
const AUTH_FAILURE: u16 = 0x20;

#[derive(Debug, PartialEq)]
pub enum BeforeLogin {
    Answer(Bytes),
    /// Hang up after these bytes.
    Close(Bytes),
    Attempt {
        user: Bytes,
        password: Bytes,
        welcome: Bytes,
        refusal: Bytes,
    },
}

/// Takes the next command off `input`, if all of it is there.
pub fn before_login(input: &mut BytesMut) -> Option<BeforeLogin> {
    if *input.first()? == REQUEST_MAGIC { packet(input) } else { line(input) }
}

fn line(input: &mut BytesMut) -> Option<BeforeLogin> {
    let Some(newline) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LEN)]) else {
        return (input.len() >= MAX_LEN).then(|| BeforeLogin::Close("CLIENT_ERROR unauthenticated\r\n".into()));
    };
    let len = match Words(input[..newline].trim_ascii_end()).take(5).collect::<Vec<_>>()[..] {
        [b"set", _, _, _, len] => unsigned(len),
        _ => None,
    };
    let Some(len) = len else {
        input.advance(newline + 1);
        return Some(BeforeLogin::Answer("CLIENT_ERROR unauthenticated\r\n".into()));
    };
    if len > MAX_LEN as u64 {
        return Some(BeforeLogin::Close("CLIENT_ERROR auth token too long\r\n".into()));
    }
    let end = newline + 1 + len as usize + 2;
    let block = (input.len() >= end).then(|| input.split_to(end).freeze().slice(newline + 1..))?;
    let Some(token) = block.strip_suffix(b"\r\n") else {
        return Some(BeforeLogin::Answer("CLIENT_ERROR bad command line termination\r\n".into()));
    };
    Some(match memchr::memchr(b' ', token) {
        Some(space) => BeforeLogin::Attempt {
            user: block.slice(..space),
            password: block.slice(space + 1..token.len()),
            welcome: "STORED\r\n".into(),
            refusal: "CLIENT_ERROR authentication failure\r\n".into(),
        },
        None => BeforeLogin::Answer("CLIENT_ERROR bad authentication token format\r\n".into()),
    })
}

fn packet(input: &mut BytesMut) -> Option<BeforeLogin> {
    let header = match Header::parse(input.get(..HEADER_LEN)?) {
        Ok(header) => header,
        Err(Command::Close(farewell)) => return Some(BeforeLogin::Close(farewell)),
        Err(_) => return Some(BeforeLogin::Close(Bytes::new())),
    };
    let (echo @ Echo { opcode, .. }, (start, len)) = (header.echo, header.lengths());
    let refusal = echo.packet(AUTH_FAILURE, b"Auth failure.");
    if start + len > MAX_LEN || !matches!(opcode, LIST_MECHANISMS | AUTHENTICATE | ASK_VERSION) {
        return Some(BeforeLogin::Close(refusal));
    }
    let packet = (input.len() >= start + len).then(|| input.split_to(start + len).freeze())?;
    // Whom to act as, the user, and the password.
    let parts: Vec<_> = packet[start..].splitn(3, |&byte| byte == 0).map(|part| packet.slice_ref(part)).collect();
    Some(match (opcode, <[Bytes; 3]>::try_from(parts)) {
        (LIST_MECHANISMS, _) => BeforeLogin::Answer(echo.packet(0, b"PLAIN")),
        (ASK_VERSION, _) => BeforeLogin::Answer(echo.packet(0, VERSION.as_bytes())),
        (_, Ok([_, user, password])) if &packet[HEADER_LEN..start] == b"PLAIN" => {
            BeforeLogin::Attempt { user, password, welcome: echo.packet(0, b"Authenticated"), refusal }
        }
        _ => BeforeLogin::Answer(refusal),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_are_answered_or_awaited_and_never_pile_up() {
        let header = [[0x80, 0x21, 0, 5, 0, 0, 0, 0, 0, 0, 0, 9], [0; 12]].concat();
        let pieces: [&[u8]; 10] =
            [b"set a 0 0 ", b"3", b"99999", b"\r\n", b"u p", b" ", b"\0", b"PLAIN", &header, &[0x80; 700]];
        let (mut random, mut attempts) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..100_000 {
            let mut input: BytesMut = (0..8).flat_map(|_| pieces[random.usize(..pieces.len())]).collect();
            loop {
                match before_login(&mut input) {
                    Some(BeforeLogin::Close(_)) => break,
                    Some(next) => attempts += usize::from(matches!(next, BeforeLogin::Attempt { .. })),
                    None => break assert!(input.len() <= 2 * MAX_LEN + 2),
                }
            }
        }
        assert!(attempts > 0);
    }
}
