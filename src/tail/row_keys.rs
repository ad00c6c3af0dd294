//! The rules from rows to keys, for every database: fills one table's templates from its rows.

use super::Error;
use super::config::Config;
use super::key::{Key, quote};
use super::skips::{Reason, Reporter};
use super::spool::Spool;
use super::table_name::TableName;
use super::template::{Part, Template};

/// A row before or after a change, in which a `C` finds a column.
pub trait Row<C> {
    /// What can make a column [`Blank::Absent`] on this database.
    const WHY_ABSENT: &str;

    /// Appends the column's value to `key`, as an application would write it.
    fn write(&self, column: &C, key: &mut Vec<u8>) -> Result<(), Blank>;
}

/// Why a column gives no text.
#[derive(PartialEq)]
pub enum Blank {
    Null,
    /// The log leaves it out.
    Absent,
    Unwritable,
}

/// A table's templates, with their columns found in its rows.
pub struct RowKeys<'a, C> {
    name: &'a TableName,
    config: &'a Config,
    templates: Vec<(&'a Template, Vec<Piece<'a, C>>)>,
    buffers: [Vec<u8>; 2],
}

enum Piece<'a, C> {
    Text(&'a str),
    /// With `None` if the table does not have it at this place in the log.
    Column(&'a str, Option<C>),
}

/// A key, or the column for want of which there is none.
type Filled<'k, 'a> = Result<&'k [u8], (&'a str, Blank)>;

impl<'a, C> RowKeys<'a, C> {
    pub fn new(name: &'a TableName, config: &'a Config, find: impl Fn(&str) -> Option<C>) -> Self {
        let piece = |part: &'a Part| match part {
            Part::Text(text) => Piece::Text(text),
            Part::Column(name) => Piece::Column(name, find(name)),
        };
        let templates = config.tables.get(name).into_iter().flatten();
        let templates = templates.map(|template| (template, template.parts.iter().map(piece).collect())).collect();
        Self { name, config, templates, buffers: Default::default() }
    }

    pub fn table(&self) -> &'a TableName {
        self.name
    }

    /// Adds the keys of a row, and after an update also those of the row that it `became`.
    pub fn add<R: Row<C>>(
        &mut self,
        row: &R,
        became: Option<&R>,
        spool: &mut Spool<'_>,
        reporter: &Reporter<'_>,
    ) -> Result<(), Error> {
        let (table, config, [key, new_key]) = (self.name, self.config, &mut self.buffers);
        for (template, pieces) in &self.templates {
            let filled = fill(pieces, row, config, key);
            let refilled = became.map(|row| fill(pieces, row, config, new_key)).filter(|new| *new != filled);
            for filled in std::iter::once(filled).chain(refilled) {
                match filled.map(|bytes| (bytes, Key::new(bytes, &config.marker_prefix))) {
                    Ok((_, Ok(key))) => spool.push(key)?,
                    Ok((bytes, Err(why))) => reporter.report(
                        Reason::InvalidKey,
                        format_args!("{} from {table} is not a valid key: {why}", quote(bytes)),
                    ),
                    Err((_, Blank::Null)) => {}
                    Err((column, Blank::Absent)) => reporter.report(
                        Reason::MissingColumn,
                        format_args!(
                            "a row of {table} was logged without column {column:?}, which {template} needs; \
                             the column is gone, or {}",
                            R::WHY_ABSENT
                        ),
                    ),
                    Err((column, Blank::Unwritable)) => reporter.report(
                        Reason::Unreadable,
                        format_args!(
                            "{template} needs column {column:?} of {table}, whose type or character set is not \
                             supported"
                        ),
                    ),
                }
            }
        }
        Ok(())
    }
}

fn fill<'k, 'a, C>(
    pieces: &[Piece<'a, C>],
    row: &impl Row<C>,
    config: &Config,
    key: &'k mut Vec<u8>,
) -> Filled<'k, 'a> {
    key.clear();
    for piece in pieces {
        match piece {
            Piece::Text(text) => key.extend_from_slice(text.as_bytes()),
            Piece::Column(name, None) => return Err((name, Blank::Absent)),
            Piece::Column(name, Some(column)) => match (row.write(column, key), &config.null_text) {
                (Ok(()), _) => {}
                (Err(Blank::Null), Some(text)) => key.extend_from_slice(text.as_bytes()),
                (Err(blank), _) => return Err((name, blank)),
            },
        }
    }
    Ok(key)
}

/// Adds keys that the application named itself, in what the log calls `origin`.
pub fn add_named<'w>(
    words: impl Iterator<Item = &'w [u8]>,
    origin: &str,
    config: &Config,
    spool: &mut Spool<'_>,
    reporter: &Reporter<'_>,
) -> Result<(), Error> {
    for word in words {
        match Key::new(word, &config.marker_prefix) {
            Ok(key) => spool.push(key)?,
            Err(why) => reporter
                .report(Reason::InvalidKey, format_args!("{} in {origin} is not a valid key: {why}", quote(word))),
        }
    }
    Ok(())
}
