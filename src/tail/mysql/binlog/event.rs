//! Every type of event, in both servers' dialects. Each is read, or is known to change no row, or
//! is [`Event::Unsupported`], which stops the tailer.

use std::borrow::Cow;

use mysql_common::binlog::consts::EventType;
use mysql_common::io::ParseBuf;

use super::frame::Frame;
use super::rows::{Rows, RowsForm};
use super::{decompress, gtids, little_endian};
use crate::tail::mysql::gtid::{Gtid, GtidSet};
use crate::tail::table_name::TableName;

pub enum Event<'a> {
    /// Opens a transaction, or a statement that stands alone. MySQL's may have no id.
    Gtid {
        gtid: Option<Gtid>,
        /// No `BEGIN` follows, and this stands for one.
        begins: bool,
    },
    /// All the transactions before this file.
    EarlierGtids(GtidSet),
    Commit,
    /// `XA PREPARE`.
    Prepare,
    NewFile,
    /// A new file after one that stops in the middle of an event.
    CutShort,
    Query(Query<'a>),
    /// The statement that caused the rows that follow.
    Annotation(&'a [u8]),
    TableMap(TableMap<'a>),
    Rows(Rows<'a>),
    /// The server says that it left changes out of its log.
    Incident,
    /// Changes no row.
    Irrelevant,
    /// May change rows. With the name of its type.
    Unsupported(String),
}

/// A statement logged as text.
pub struct Query<'a> {
    pub database: Cow<'a, str>,
    pub sql: Cow<'a, [u8]>,
    pub backslash_escapes: bool,
}

/// Gives a table an id for the rows of one statement.
pub struct TableMap<'a> {
    pub id: u64,
    pub name: TableName,
    /// For [`super::Layout::parse`].
    pub description: &'a [u8],
}

/// The header flag of an event that a reader need not know.
const IGNORABLE: u16 = 0x80;

impl<'a> Event<'a> {
    /// `None` if the body is malformed.
    pub fn parse(frame: &'a Frame) -> Option<Self> {
        let (code, body) = (frame.header.event_type_raw(), &frame.body[..]);
        Some(match code {
            2 => parse_query(body, 0, false)?,
            165 => parse_query(body, 0, true)?,
            // LOAD DATA in statement format, with 13 more bytes about its file.
            18 => parse_query(body, 13, false)?,
            4 => Self::NewFile,
            16 => Self::Commit,
            19 => Self::TableMap(parse_table_map(body)?),
            26 => Self::Incident,
            // MySQL's has a length byte, which it outgrows; MariaDB's has none.
            29 => Self::Annotation(body.get(1..)?),
            160 => Self::Annotation(body),
            // MySQL logs XA COMMIT ... ONE PHASE as a prepare with a flag.
            38 if *body.first()? != 0 => Self::Commit,
            38 => Self::Prepare,
            33 | 42 => Self::Gtid { gtid: Some(gtids::mysql_gtid(code, body)?), begins: false },
            34 => Self::Gtid { gtid: None, begins: false },
            35 => Self::EarlierGtids(gtids::mysql_set(body)?),
            162 => {
                let (gtid, begins) = gtids::mariadb_gtid(frame.header.server_id(), body)?;
                Self::Gtid { gtid: Some(gtid), begins }
            }
            163 => Self::EarlierGtids(gtids::mariadb_set(body)?),
            // About the log itself: stop, format, heartbeats, padding, and MariaDB's checkpoint and encryption.
            3 | 15 | 27 | 41 | 28 | 161 | 164 => Self::Irrelevant,
            // For the statement that follows: its variables, random seeds and LOAD DATA's file.
            5 | 13 | 14 | 9 | 11 | 17 => Self::Irrelevant,
            // Group replication's certification and membership.
            36 | 37 => Self::Irrelevant,
            _ => match (RowsForm::of(code), EventType::try_from(code)) {
                (Some(form), _) => Self::Rows(Rows::parse(form, body)?),
                _ if frame.header.flags_raw() & IGNORABLE != 0 => Self::Irrelevant,
                (None, Ok(name)) => Self::Unsupported(format!("{name:?} ({code})")),
                (None, Err(_)) => Self::Unsupported(code.to_string()),
            },
        })
    }
}

fn parse_table_map(body: &[u8]) -> Option<TableMap<'_>> {
    let mut body = ParseBuf(body);
    let id = little_endian(body.checked_eat(6)?);
    body.checked_eat(2)?;
    let mut name = || {
        let name = String::from_utf8_lossy(body.checked_eat_u8_str()?);
        body.checked_eat(1).map(|_nul| name)
    };
    let name = TableName::new(&name()?, &name()?);
    Some(TableMap { id, name, description: body.0 })
}

fn parse_query(body: &[u8], extra_header: usize, is_compressed: bool) -> Option<Event<'_>> {
    const NO_BACKSLASH_ESCAPES: u64 = 1 << 20;
    const START_OR_ROLLBACK_ALTER: u8 = 0x02 | 0x08;

    let mut body = ParseBuf(body);
    let _thread_and_duration = body.checked_eat(8)?;
    let database_length = body.checked_eat_u8()?;
    let _error_code = body.checked_eat(2)?;
    let variables_length = body.checked_eat_u16_le()?;
    body.checked_eat(extra_header)?;
    let variables = body.checked_eat(variables_length.into())?;
    let database = String::from_utf8_lossy(body.checked_eat(database_length.into())?);
    let _nul = body.checked_eat(1)?;

    // With binlog_alter_two_phase an ALTER is logged when it starts and again when it ends.
    // Only its commit counts, and the rest is taken for an empty transaction.
    let phase = status_variable(variables, GTID_FLAGS).and_then(<[u8]>::first);
    if phase.is_some_and(|phase| phase & START_OR_ROLLBACK_ALTER != 0) {
        return Some(Event::Commit);
    }
    let sql_mode = status_variable(variables, SQL_MODE).map_or(0, little_endian);
    Some(Event::Query(Query {
        database,
        sql: decompress(body.0, is_compressed)?,
        backslash_escapes: sql_mode & NO_BACKSLASH_ESCAPES == 0,
    }))
}

const SQL_MODE: u8 = 1;
const GTID_FLAGS: u8 = 130;

/// Variables carry no lengths, so the search ends at the first one that is not known here.
fn status_variable(variables: &[u8], wanted: u8) -> Option<&[u8]> {
    let mut variables = ParseBuf(variables);
    loop {
        let code = variables.checked_eat_u8()?;
        let value = match code {
            GTID_FLAGS => variables.checked_eat(1),
            7 | 8 => variables.checked_eat(2),
            128 => variables.checked_eat(3),
            0 | 3 | 10 => variables.checked_eat(4),
            4 => variables.checked_eat(6),
            SQL_MODE | 9 | 129 => variables.checked_eat(8),
            5 | 6 => variables.checked_eat_u8_str(),
            11 => variables.checked_eat_u8_str().and(variables.checked_eat_u8_str()),
            131 => {
                let pairs = variables.checked_eat_u8()?;
                variables.checked_eat(usize::from(pairs) * 4)
            }
            _ => None,
        }?;
        if code == wanted {
            return Some(value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(code: u8, body: &[u8]) -> Frame {
        let mut header = [0; 19];
        header[4] = code;
        Frame::parse([&header, body].concat().into(), 0).unwrap()
    }

    #[test]
    fn only_types_that_change_no_row_are_passed_over_and_the_unsupported_are_named() {
        let (mut passed_over, mut named) = (Vec::new(), Vec::new());
        for code in 0..=u8::MAX {
            match Event::parse(&frame(code, &[])) {
                Some(Event::Irrelevant) => passed_over.push(code),
                Some(Event::Unsupported(name)) if name != code.to_string() => named.push(name),
                Some(Event::Unsupported(_)) => assert!(matches!(code, 43..160 | 172..), "{code}"),
                _ => {}
            }
        }
        assert_eq!(passed_over, [3, 5, 9, 11, 13, 14, 15, 17, 27, 28, 36, 37, 41, 161, 164]);
        // Those of servers before 5.1, and a compressed transaction, which is unpacked before it gets here.
        assert_eq!(
            named.join(", "),
            "UNKNOWN_EVENT (0), START_EVENT_V3 (1), LOAD_EVENT (6), SLAVE_EVENT (7), CREATE_FILE_EVENT (8), \
             EXEC_LOAD_EVENT (10), NEW_LOAD_EVENT (12), PRE_GA_WRITE_ROWS_EVENT (20), PRE_GA_UPDATE_ROWS_EVENT (21), \
             PRE_GA_DELETE_ROWS_EVENT (22), TRANSACTION_PAYLOAD_EVENT (40)"
        );
    }

    #[test]
    fn no_body_causes_a_panic() {
        let mut random = fastrand::Rng::with_seed(19);
        for code in (0..=42).chain(160..=171).cycle().take(50_000) {
            // Small numbers get further, as lengths and counts.
            let largest = random.choice([2, 8, 255]).unwrap();
            let body: Vec<_> = (0..random.usize(..80)).map(|_| random.u8(..=largest)).collect();
            let frame = frame(code, &body);
            assert!(std::panic::catch_unwind(|| drop(Event::parse(&frame))).is_ok(), "{code}: {body:?}");
        }
    }
}
