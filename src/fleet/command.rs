//! The few memcached commands that the shared journal needs, and their answers.

use std::collections::VecDeque;

use bytes::{Buf, Bytes, BytesMut};

use super::format::number;
use crate::protocol::Output;
use crate::protocol::server::Unread;

const MAX_LINE: usize = 1024;
const MAX_ITEM: usize = 1 << 20;
/// For all the answers to one write.
const MAX_BYTES: usize = 16 << 20;
/// memcached takes a longer line only in pieces.
const KEYS_IN_A_LINE: usize = 128;

/// Lifetimes are in seconds, and 0 is for ever.
#[derive(Clone, Debug)]
pub enum Command {
    Get(String),
    Set(String, Bytes, u32),
    Add(String, Bytes, u32),
    /// Only if its CAS is still this.
    Replace(String, Bytes, u64),
    Increase(String, u64),
    Expire(String, u32),
    Delete(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    /// With its CAS.
    Item(Bytes, u64),
    Number(u64),
    Done,
    /// A miss, or a change that was not made.
    No,
}

impl Answer {
    pub fn item<T>(&self, parse: impl FnOnce(&Bytes) -> Option<T>) -> Option<(T, u64)> {
        let Answer::Item(bytes, cas) = self else { return None };
        Some((parse(bytes)?, *cas))
    }
}

/// Gets that follow each other share a line.
fn lines(commands: &[Command]) -> impl Iterator<Item = &[Command]> {
    let share = |one: &Command, next: &Command| matches!((one, next), (Command::Get(_), Command::Get(_)));
    commands.chunk_by(share).flat_map(|run| run.chunks(KEYS_IN_A_LINE))
}

pub fn write(commands: &[Command]) -> Output {
    let mut out = Output::default();
    for line in lines(commands) {
        let (text, value) = match &line[0] {
            Command::Get(_) => {
                (line.iter().filter_map(key_of).fold("gets".to_owned(), |text, key| text + " " + key), None)
            }
            Command::Set(key, value, ttl) => (format!("set {key} 0 {ttl} {}", value.len()), Some(value)),
            Command::Add(key, value, ttl) => (format!("add {key} 0 {ttl} {}", value.len()), Some(value)),
            Command::Replace(key, value, cas) => (format!("cas {key} 0 0 {} {cas}", value.len()), Some(value)),
            Command::Increase(key, by) => (format!("incr {key} {by}"), None),
            Command::Expire(key, ttl) => (format!("touch {key} {ttl}"), None),
            Command::Delete(key) => (format!("delete {key}"), None),
        };
        for piece in [text.as_bytes()].into_iter().chain(value.map(|value| &value[..])) {
            out.put(piece);
            out.put(b"\r\n");
        }
    }
    out
}

fn key_of(command: &Command) -> Option<&str> {
    if let Command::Get(key) = command { Some(key) } else { None }
}

/// Reads the answers to some commands, in as many steps as they take to come.
pub struct Reader<'a> {
    /// What is unanswered of each line.
    lines: VecDeque<&'a [Command]>,
    answers: Vec<Answer>,
    bytes: usize,
}

impl<'a> Reader<'a> {
    pub fn new(commands: &'a [Command]) -> Reader<'a> {
        Reader { lines: lines(commands).collect(), answers: Vec::with_capacity(commands.len()), bytes: 0 }
    }

    /// Gives one answer for each command.
    pub fn read(&mut self, input: &mut BytesMut) -> Result<Vec<Answer>, Unread> {
        while let Some(asked) = self.lines.front_mut() {
            let end = memchr::memmem::find(&input[..input.len().min(MAX_LINE)], b"\r\n");
            let end =
                end.ok_or(if input.len() < MAX_LINE { Unread::Short(input.len() + 1) } else { Unread::Nonsense })?;
            let (line, mut consumed) = (&input[..end], end + 2);
            match (asked.first(), line.strip_prefix(b"VALUE ")) {
                (Some(Command::Get(_)), Some(header)) => {
                    let (key, len, cas) = value_header(header).ok_or(Unread::Nonsense)?;
                    let is_it = |command| key_of(command).is_some_and(|asked| asked.as_bytes() == key);
                    let misses = asked.iter().position(is_it).filter(|_| self.bytes + len <= MAX_BYTES);
                    let misses = misses.ok_or(Unread::Nonsense)?;
                    let block = input.get(consumed..consumed + len + 2).ok_or(Unread::Short(consumed + len + 2))?;
                    let value = Bytes::copy_from_slice(block.strip_suffix(b"\r\n").ok_or(Unread::Nonsense)?);
                    self.answers.extend(std::iter::repeat_n(Answer::No, misses).chain([Answer::Item(value, cas)]));
                    (*asked, consumed, self.bytes) = (&asked[misses + 1..], consumed + len + 2, self.bytes + len);
                }
                (Some(Command::Get(_)) | None, None) if line == b"END" => {
                    self.answers.extend(std::iter::repeat_n(Answer::No, asked.len()));
                    self.lines.pop_front();
                }
                (Some(change), None) => {
                    self.answers.push(outcome(change, line).ok_or(Unread::Nonsense)?);
                    self.lines.pop_front();
                }
                _ => return Err(Unread::Nonsense),
            }
            input.advance(consumed);
        }
        Ok(std::mem::take(&mut self.answers))
    }
}

fn value_header(header: &[u8]) -> Option<(&[u8], usize, u64)> {
    let [key, _flags, len, cas] = header.split(|&byte| byte == b' ').collect::<Vec<_>>()[..] else { return None };
    Some((key, number(len).filter(|&len| len <= MAX_ITEM as u64)? as usize, number(cas)?))
}

/// Any other error may stand for replies that memcached has thrown away, and so ends the connection.
fn outcome(change: &Command, line: &[u8]) -> Option<Answer> {
    Some(match (change, line) {
        (Command::Get(_), _) => return None,
        (_, b"NOT_FOUND" | b"NOT_STORED" | b"EXISTS" | b"SERVER_ERROR out of memory storing object") => Answer::No,
        (Command::Set(..), b"SERVER_ERROR object too large for cache") => Answer::No,
        (Command::Increase(..), b"CLIENT_ERROR cannot increment or decrement non-numeric value") => Answer::No,
        (Command::Increase(..), _) => Answer::Number(number(line)?),
        (Command::Expire(..), b"TOUCHED") | (Command::Delete(_), b"DELETED") => Answer::Done,
        (Command::Set(..) | Command::Add(..) | Command::Replace(..), b"STORED") => Answer::Done,
        _ => return None,
    })
}
