//! The events that matter for invalidation, in both servers' dialects.

use std::borrow::Cow;

use mysql_common::io::ParseBuf;

use super::rows::{Rows, RowsForm};
use super::{decompress, little_endian};
use crate::tail::schema::TableName;

pub enum Event<'a> {
    Begin,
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
    Incident,

    Irrelevant,
    Unknown(u8),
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
    pub fn parse(code: u8, flags: u16, body: &'a [u8]) -> Option<Self> {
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
            // Stop, statement context, file formats and blocks, heartbeats, GTIDs, group
            // replication, checkpoints and encryption.
            3 | 5 | 9 | 11 | 13..=15 | 17 | 27 | 28 | 33..=37 | 41 | 42 | 161..=164 => Self::Irrelevant,
            _ => match RowsForm::of(code) {
                Some(form) => Self::Rows(Rows::parse(form, body)?),
                None if flags & IGNORABLE != 0 => Self::Irrelevant,
                None => Self::Unknown(code),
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
    let phase = status_variable(variables, GTID_FLAGS).and_then(<[u8]>::first);
    if phase.is_some_and(|phase| phase & START_OR_ROLLBACK_ALTER != 0) {
        return Some(Event::Irrelevant);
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
