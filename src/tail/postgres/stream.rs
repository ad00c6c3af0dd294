//! A slot's changes as they arrive, and the reports that let the slot advance.

use std::time::{Duration, Instant, SystemTime};

use pg_walstream::{LogicalReplicationMessage, LogicalReplicationParser, Lsn, parse_keepalive_message};
use postgres_protocol::escape::escape_identifier;

use super::session::Session;
use crate::tail::Error;
use crate::tail::connection::{PATIENCE, in_time};

/// Each report asks for an answer, which tells a quiet database from a lost one.
const REPORT_INTERVAL: Duration = Duration::from_millis(250);
/// Before each of pgoutput's messages: a tag, two positions and a time.
const DATA_HEADER_BYTES: usize = 25;
/// 2000-01-01, from which PostgreSQL counts microseconds.
const EPOCH: Duration = Duration::from_secs(946_684_800);

pub struct Stream {
    session: Session,
    parser: LogicalReplicationParser,
    last_report: Instant,
}

#[expect(clippy::large_enum_variant, reason = "nearly all are the large one, and only one exists at a time")]
pub enum Item {
    Change(LogicalReplicationMessage),
    /// Every commit up to here has been sent, or had nothing published.
    Reached(Lsn),
    Nothing,
}

impl Stream {
    pub async fn start(mut session: Session, slot: &str, publication: &str, from: Lsn) -> Result<Self, Error> {
        // Replication commands have no backslash escapes.
        let (slot, publication) = (escape_identifier(slot), escape_identifier(publication).replace('\'', "''"));
        let command = format!(
            "START_REPLICATION SLOT {slot} LOGICAL {from} \
             (proto_version '1', publication_names '{publication}', messages 'true')"
        );
        in_time(session.start_copy(&command)).await?;
        Ok(Self { session, parser: LogicalReplicationParser::with_protocol_version(1), last_report: Instant::now() })
    }

    pub fn has_more(&mut self) -> bool {
        self.session.has_input()
    }

    /// While it waits, lets the slot advance to what `confirmed` gives.
    pub async fn next(&mut self, confirmed: impl Fn() -> Option<Lsn>) -> Result<Item, Error> {
        let started = Instant::now();
        let data = loop {
            if self.last_report.elapsed() >= REPORT_INTERVAL {
                let confirmed = confirmed().unwrap_or(Lsn(0));
                self.report(confirmed, confirmed, true).await?;
                self.last_report = Instant::now();
            }
            match tokio::time::timeout(REPORT_INTERVAL, self.session.receive_copy()).await {
                Ok(data) => break data?.unwrap_or_default(),
                Err(_) if started.elapsed() > PATIENCE => return Err(Error::SILENCE),
                Err(_) => {}
            }
        };
        match data.first() {
            None => Ok(Item::Nothing),
            Some(b'k') => {
                let keepalive = parse_keepalive_message(&data).map_err(|_| Error::ODD_ANSWER)?;
                if keepalive.reply_requested {
                    // A server that shuts down waits to hear that all has arrived. With nothing
                    // said to be flushed, this tells it so and leaves the slot where it is.
                    self.report(Lsn(keepalive.wal_end), Lsn(0), false).await?;
                }
                Ok(Item::Reached(Lsn(keepalive.wal_end)))
            }
            Some(b'w') if data.len() > DATA_HEADER_BYTES => {
                match self.parser.parse_wal_message_bytes(data.slice(DATA_HEADER_BYTES..)) {
                    Ok(parsed) => Ok(Item::Change(parsed.message)),
                    Err(error) => Err(Error::gap(format!("pgoutput sent what this memrouter cannot read: {error}"))),
                }
            }
            Some(_) => Err(Error::ODD_ANSWER),
        }
    }

    async fn report(&mut self, received: Lsn, flushed: Lsn, wants_answer: bool) -> Result<(), Error> {
        let now = (SystemTime::UNIX_EPOCH + EPOCH).elapsed().unwrap_or_default().as_micros() as u64;
        let numbers = [received.0, flushed.0, flushed.0, now].map(u64::to_be_bytes);
        self.session.send_copy(&[b"r", numbers.as_flattened(), &[wants_answer.into()]].concat()).await
    }
}

pub fn time_of(microseconds: i64) -> Option<SystemTime> {
    SystemTime::UNIX_EPOCH.checked_add(EPOCH + Duration::from_micros(microseconds.try_into().ok()?))
}
