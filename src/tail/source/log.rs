//! The binary log as a stream of events, each with the position where it ends.
//!
//! MariaDB sends the statement behind a row event to a reader that sets a flag, which mysql_async
//! cannot, or to one that claims to predate GTIDs, as this one does. The server then turns each
//! GTID event into a `BEGIN`. It cannot do that for the longer ones of XA and ends the stream,
//! so the log is opened again just past such an event.

use std::time::{Duration, SystemTime};

use futures::{FutureExt, StreamExt};
use mysql_async::binlog::EventType;
use mysql_async::binlog::events::{Event as RawEvent, RotateEvent};
use mysql_async::prelude::Queryable;
use mysql_async::{BinlogStream, BinlogStreamRequest, Opts};

use super::{Database, connect, in_time};
use crate::tail::binlog::Event;
use crate::tail::{Error, Position};

const CANNOT_READ_LOG: u16 = 1236;
/// Heartbeats, in nanoseconds, tell a quiet database from a lost one.
const SESSION: &str = "SET @mariadb_slave_capability = 1, @master_heartbeat_period = 1000000000";

pub struct Log<'a> {
    source: &'a Opts,
    stream: BinlogStream,
    /// Taken from the stream by [`Self::has_more`].
    peeked: Option<Option<mysql_async::Result<RawEvent>>>,
    position: Position,
    /// Until the file's format is known, a checksum cannot be told from the end of an event.
    knows_format: bool,
}

pub struct Entry {
    content: Content,
    pub end: Position,
}

enum Content {
    Sent(RawEvent),
    /// A `BEGIN` that the server could not send.
    Begin,
    /// The end of a file that stops in the middle of an event.
    CutShort,
}

impl Entry {
    pub fn event(&self) -> Result<Event<'_>, Error> {
        let raw = match &self.content {
            Content::Sent(raw) => raw,
            Content::Begin => return Ok(Event::Begin),
            Content::CutShort => return Ok(Event::CutShort),
        };
        let code = raw.header().event_type_raw();
        Event::parse(code, raw.header().flags_raw(), raw.data()).ok_or_else(|| Error::BadLog {
            position: self.end.clone(),
            cause: format!("the event of type {code} that ends there is malformed"),
        })
    }

    /// By the clock of the server that first ran the statement, in whole seconds.
    pub fn time(&self) -> Option<SystemTime> {
        let Content::Sent(raw) = &self.content else { return None };
        Some(SystemTime::UNIX_EPOCH + Duration::from_secs(raw.header().timestamp().into()))
    }
}

impl<'a> Log<'a> {
    pub async fn open(source: &'a Opts, position: Position) -> Result<Self, Error> {
        let mut connection = connect(source).await?;
        in_time(connection.query_drop(SESSION)).await?;
        // The server drops a reader when another comes with the same id. Replicas' ids are
        // seldom this high.
        let request = BinlogStreamRequest::new(fastrand::u32(0xf000_0000..))
            .with_filename(position.file.as_bytes())
            .with_pos(position.offset);
        let stream = in_time(connection.get_binlog_stream(request)).await?;
        Ok(Self { source, stream, peeked: None, position, knows_format: false })
    }

    /// Whether [`Self::next`] has something to go on without waiting for the database.
    pub fn has_more(&mut self) -> bool {
        if self.peeked.is_none() {
            self.peeked = self.stream.next().now_or_never();
        }
        matches!(self.peeked, Some(Some(Ok(_))))
    }

    pub async fn next(&mut self, database: &mut Database) -> Result<Entry, Error> {
        loop {
            let content = match self.receive().await {
                Ok(raw) => self.advance(&raw)?.then_some(Content::Sent(raw)),
                Err(Error::Database(mysql_async::Error::Server(refusal))) if refusal.code == CANNOT_READ_LOG => {
                    self.step_over(refusal.message, database).await?
                }
                Err(error) => return Err(error),
            };
            if let Some(content) = content {
                let end = self.position.clone();
                return Ok(Entry { content, end });
            }
        }
    }

    pub(super) async fn receive(&mut self) -> Result<RawEvent, Error> {
        let received = match self.peeked.take() {
            Some(peeked) => peeked.transpose()?,
            None => in_time(self.stream.next().map(Option::transpose)).await?,
        };
        received.ok_or(Error::Lost("ended the log stream"))
    }

    /// Moves past the event; false for the one that opens a stream and only repeats the request.
    fn advance(&mut self, raw: &RawEvent) -> Result<bool, Error> {
        let header = raw.header();
        match header.event_type() {
            Ok(EventType::ROTATE_EVENT) if !self.knows_format => return Ok(false),
            Ok(EventType::ROTATE_EVENT) => {
                let rotate: RotateEvent<'_> = raw.read_event().map_err(|error| self.unreadable(error.to_string()))?;
                self.position = Position::new(&rotate.name(), rotate.position());
            }
            Ok(EventType::HEARTBEAT_EVENT) => {}
            kind => {
                self.knows_format |= kind == Ok(EventType::FORMAT_DESCRIPTION_EVENT);
                // Events made up for the stream have no position. A real one has only the low
                // 32 bits of it.
                if header.log_pos() != 0 {
                    let step = header.log_pos().wrapping_sub(self.position.offset as u32);
                    self.position.offset += u64::from(step);
                }
            }
        }
        Ok(true)
    }

    /// Opens the log again past what the server refused to send, if that loses no commit.
    async fn step_over(&mut self, refusal: String, database: &mut Database) -> Result<Option<Content>, Error> {
        let (past, content) = if refusal.starts_with("Failed to replace GTID event")
            && let Some((end, begins)) = database.gtid_event_at(&self.position).await?
        {
            (Position::new(&self.position.file, end), begins.then_some(Content::Begin))
        } else if refusal.starts_with("binlog truncated in the middle of event")
            && let Some(next) = database.file_after(&self.position).await?
        {
            (next, Some(Content::CutShort))
        } else {
            return Err(self.unreadable(refusal));
        };
        *self = Self::open(self.source, past).await?;
        Ok(content)
    }

    fn unreadable(&self, cause: String) -> Error {
        Error::BadLog { position: self.position.clone(), cause }
    }
}
