//! The binary log as a stream of events, each with the position where it ends.

use std::time::{Duration, SystemTime};

use mysql_common::binlog::consts::EventType;

use super::binlog::{Event, Frame, Payload};
use super::database::{Database, Server};
use super::dump::Dump;
use super::position::Position;
use crate::tail::Error;
use crate::tail::login::Login;
use crate::tail::skips::Place;

const CANNOT_READ_LOG: &str = "1236";

pub struct Log<'a> {
    login: &'a Login,
    is_mariadb: bool,
    server_id: u32,
    dump: Dump,
    position: Position,
    /// The size of each event's checksum, once the file's first event has told it.
    checksum_bytes: Option<usize>,
    /// The compressed transaction that ends at `position`, and how many of its events are read.
    unpacking: Option<(Payload, u64)>,
}

pub struct Entry {
    /// `None` for the end of a file that stops in the middle of an event.
    frame: Option<Frame>,
    pub end: Position,
    /// Tells apart the events of a compressed transaction, which all end where it does.
    index: u64,
}

impl Entry {
    pub fn event(&self) -> Result<Event<'_>, Error> {
        let Some(frame) = &self.frame else { return Ok(Event::CutShort) };
        Event::parse(frame).ok_or_else(|| Error::BadLog {
            position: self.end.to_string(),
            cause: format!("the event of type {} that ends there is malformed", frame.header.event_type_raw()),
        })
    }

    /// By the clock of the server that first ran the statement, in whole seconds.
    pub fn time(&self) -> Option<SystemTime> {
        Some(SystemTime::UNIX_EPOCH + Duration::from_secs(self.frame.as_ref()?.header.timestamp().into()))
    }

    pub fn place(&self, server_id: u32) -> Place {
        Place { log: server_id, order: [self.end.file_number(), self.end.offset, self.index] }
    }
}

impl<'a> Log<'a> {
    pub async fn open(login: &'a Login, server: &Server, position: Position) -> Result<Self, Error> {
        let (is_mariadb, server_id) = (server.is_mariadb, server.id);
        let dump = Dump::open(login, is_mariadb, &position).await?;
        Ok(Self { login, is_mariadb, server_id, dump, position, checksum_bytes: None, unpacking: None })
    }

    /// Whether [`Self::next`] has something to go on without waiting for the database.
    pub fn has_more(&mut self) -> bool {
        self.unpacking.is_some() || self.dump.has_more()
    }

    pub async fn next(&mut self, database: &mut Database) -> Result<Entry, Error> {
        loop {
            if let Some(entry) =
                self.unpack().map_err(|error| self.unreadable(format!("cannot decompress: {error}")))?
            {
                return Ok(entry);
            }
            let entry = self.next_packed(database).await?;
            match &entry.frame {
                Some(frame) if frame.header.event_type() == Ok(EventType::TRANSACTION_PAYLOAD_EVENT) => {
                    let unknown = || self.unreadable("a transaction is compressed in an unknown way".into());
                    self.unpacking = Some((Payload::open(&frame.body).ok_or_else(unknown)?, 0));
                }
                _ => return Ok(entry),
            }
        }
    }

    /// Like [`Self::next`], but gives a compressed transaction as one event.
    pub async fn next_packed(&mut self, database: &mut Database) -> Result<Entry, Error> {
        loop {
            let frame = match self.dump.next().await {
                Ok(bytes) => {
                    let frame = Frame::parse(bytes.freeze(), self.checksum_bytes.unwrap_or(0));
                    let Some(frame) = self.advance(frame.ok_or(Error::ODD_ANSWER)?)? else { continue };
                    Some(frame)
                }
                Err(Error::Refused { code, message }) if code == CANNOT_READ_LOG => {
                    self.step_over(message, database).await?;
                    None
                }
                Err(error) => return Err(error),
            };
            return Ok(Entry { frame, end: self.position.clone(), index: 0 });
        }
    }

    fn unpack(&mut self) -> std::io::Result<Option<Entry>> {
        let Some((payload, index)) = &mut self.unpacking else { return Ok(None) };
        *index += 1;
        let entry = Entry { frame: Some(payload.next()?), end: self.position.clone(), index: *index };
        if payload.is_finished()? {
            self.unpacking = None;
        }
        Ok(Some(entry))
    }

    /// Moves past the event; `None` for the one that opens a stream and only repeats the request.
    fn advance(&mut self, frame: Frame) -> Result<Option<Frame>, Error> {
        let header = frame.header;
        match header.event_type() {
            Ok(EventType::ROTATE_EVENT) if self.checksum_bytes.is_none() => {
                let is_same_server = header.server_id() == self.server_id;
                return if is_same_server { Ok(None) } else { Err(Error::Lost("is another server than a moment ago")) };
            }
            Ok(EventType::ROTATE_EVENT) => {
                let (offset, file) = frame.body.split_first_chunk().ok_or(Error::ODD_ANSWER)?;
                self.position = Position::new(&String::from_utf8_lossy(file), u64::from_le_bytes(*offset));
            }
            Ok(EventType::HEARTBEAT_EVENT) => {}
            kind => {
                if kind == Ok(EventType::FORMAT_DESCRIPTION_EVENT) {
                    // It ends with the algorithm, and with room for a checksum even if there is none.
                    let algorithm = frame.body.iter().rev().nth(4 - self.checksum_bytes.unwrap_or(0));
                    self.checksum_bytes = Some(if algorithm == Some(&0) { 0 } else { 4 });
                }
                // Events made up for the stream have no position. A real one has only the low
                // 32 bits of it.
                if header.log_pos() != 0 {
                    let step = header.log_pos().wrapping_sub(self.position.offset as u32);
                    self.position.offset += u64::from(step);
                }
            }
        }
        Ok(Some(frame))
    }

    /// Goes on with the next file, if the server refused only because a crash cut this one short.
    async fn step_over(&mut self, refusal: String, database: &mut Database) -> Result<(), Error> {
        if refusal.starts_with("binlog truncated in the middle of event")
            && let Some(next) =
                database.files().await?.into_iter().map(|end| end.start()).find(|start| *start > self.position)
        {
            self.dump = Dump::open(self.login, self.is_mariadb, &next).await?;
            (self.position, self.checksum_bytes) = (next, None);
            return Ok(());
        }
        Err(self.unreadable(refusal))
    }

    fn unreadable(&self, cause: String) -> Error {
        Error::BadLog { position: self.position.to_string(), cause }
    }
}
