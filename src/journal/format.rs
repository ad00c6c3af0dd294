//! The journal's files, version 1: lines of text, each led by the CRC-32 of the rest.
//!
//! ```text
//! 0a1b984e memrouter-journal 1
//! e6d8b87e + user:42
//! 95c2c1f4 - user:42
//! ```
//!
//! `+` owes a delete and `-` strikes it off. Keys are percent-encoded.

use std::io::{self, BufRead, Read, Write};

use percent_encoding::percent_decode;

use crate::protocol::KeyText;

pub const VERSION: u32 = 1;
const MAGIC: &str = "memrouter-journal ";
const CHECKSUM_LEN: usize = 8;
/// Longer than any record.
const MAX_LINE: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Owed,
    Paid,
}

/// How a file ends.
#[derive(Debug, PartialEq, Eq)]
pub enum Ending {
    /// The first `len` bytes are whole records. Any more are a write that was cut short, which
    /// nobody was told had succeeded.
    Sound {
        len: u64,
    },
    /// A record at this offset was written whole and has changed since.
    Damaged {
        offset: u64,
    },
    Newer(u32),
}

pub fn write_line(out: &mut Vec<u8>, body: std::fmt::Arguments<'_>) {
    let start = out.len();
    // Writing to a vector, or to a slice that is long enough, cannot fail.
    writeln!(out, "00000000 {body}").ok();
    let checksum = crc32fast::hash(&out[start + CHECKSUM_LEN + 1..out.len() - 1]);
    write!(&mut out[start..start + CHECKSUM_LEN], "{checksum:08x}").ok();
}

/// The body of a line, if its checksum is right.
pub fn read_line(line: &[u8]) -> Option<&str> {
    let (checksum, body) = str::from_utf8(line).ok()?.strip_suffix('\n')?.split_once(' ')?;
    let right =
        checksum.len() == CHECKSUM_LEN && u32::from_str_radix(checksum, 16) == Ok(crc32fast::hash(body.as_bytes()));
    right.then_some(body)
}

pub fn write_header(out: &mut Vec<u8>) {
    write_line(out, format_args!("{MAGIC}{VERSION}"));
}

pub fn write_entry(out: &mut Vec<u8>, entry: Entry, key: &[u8]) {
    let sign = if entry == Entry::Owed { '+' } else { '-' };
    write_line(out, format_args!("{sign} {}", KeyText(key)));
}

pub fn entry_len(key: &[u8]) -> u64 {
    let escaped = key.iter().filter(|&&byte| !byte.is_ascii_graphic() || byte == b'%').count();
    (CHECKSUM_LEN + " + \n".len() + key.len() + 2 * escaped) as u64
}

/// Hands each sound record to `each`.
pub fn read(mut file: impl BufRead, mut each: impl FnMut(Entry, &[u8])) -> io::Result<Ending> {
    let (mut line, mut sound, mut broken) = (Vec::new(), 0, false);
    loop {
        line.clear();
        if file.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? == 0 {
            return Ok(Ending::Sound { len: sound });
        }
        let damaged = Ok(Ending::Damaged { offset: sound });
        match read_line(&line) {
            None if was_whole(&line) => return damaged,
            None => broken = true,
            Some(_) if broken => return damaged,
            Some(body) if sound == 0 => match body.strip_prefix(MAGIC).and_then(|version| version.parse().ok()) {
                Some(VERSION) => {}
                Some(other) => return Ok(Ending::Newer(other)),
                None => return damaged,
            },
            Some(body) => {
                let (entry, key) = match body.split_once(' ') {
                    Some(("+", key)) => (Entry::Owed, key),
                    Some(("-", key)) => (Entry::Paid, key),
                    _ => return damaged,
                };
                each(entry, &std::borrow::Cow::from(percent_decode(key.as_bytes())));
            }
        }
        if !broken {
            sound += line.len() as u64;
        }
    }
}

/// Whether a bad line was once a whole record. A torn write leaves a line without its end, or
/// bytes that look like nothing of ours.
fn was_whole(line: &[u8]) -> bool {
    let Some((last, start)) = line.split_last() else { return false };
    if *last != b'\n' {
        return *last != 0 && read_line(&[start, b"\n"].concat()).is_some();
    }
    let has_checksum = line.get(..CHECKSUM_LEN).is_some_and(|start| start.iter().all(u8::is_ascii_hexdigit));
    let has_body = [" + ", " - ", MAGIC].iter().any(|mark| memchr::memmem::find(line, mark.as_bytes()).is_some());
    has_checksum || has_body
}
