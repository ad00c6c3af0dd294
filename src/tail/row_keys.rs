//! Fills one table's templates from its rows.

use super::Error;
use super::binlog::{Cell, Layout, Rows, write_value};
use super::config::Config;
use super::key::{Key, quote};
use super::schema::{Kind, Table, TableName};
use super::skips::{Reason, Reporter};
use super::spool::Spool;
use super::template::{Part, Template};

/// A table's templates, with their columns found in the rows' layout.
pub struct RowKeys<'a> {
    name: &'a TableName,
    config: &'a Config,
    layout: Layout,
    templates: Vec<(&'a Template, Vec<Piece<'a>>)>,
}

enum Piece<'a> {
    Text(&'a str),
    Column {
        name: &'a str,
        index: usize,
        kind: Kind,
    },
    /// A column that the table does not have at this place in the log.
    Gone(&'a str),
}

#[derive(PartialEq)]
enum NoKey<'a> {
    Null,
    Missing(&'a str),
    Unwritable(&'a str),
}

impl<'a> RowKeys<'a> {
    pub fn new(name: &'a TableName, table: &Table, layout: Layout, config: &'a Config) -> Self {
        let piece = |part: &'a Part| match part {
            Part::Text(text) => Piece::Text(text),
            Part::Column(name) => match layout.find(table, name) {
                Some((index, kind)) => Piece::Column { name, index, kind },
                None => Piece::Gone(name),
            },
        };
        let templates = config.tables.get(name).into_iter().flatten();
        let templates = templates.map(|template| (template, template.parts.iter().map(piece).collect())).collect();
        Self { name, config, layout, templates }
    }

    /// Adds the keys of each row, as it was before the change and as it is after.
    pub fn add(&self, rows: &Rows<'_>, spool: &mut Spool<'_>, reporter: &Reporter<'_>) -> Result<(), Error> {
        let unreadable = || reporter.report(Reason::Unreadable, format_args!("cannot decode rows of {}", self.name));
        let Some(data) = rows.data() else {
            unreadable();
            return Ok(());
        };
        let mut data = &data[..];
        let (mut first, mut second) = (Vec::new(), Vec::new());
        let (mut key, mut new_key) = (Vec::new(), Vec::new());
        while !data.is_empty() {
            if rows.read_row(&self.layout, &mut data, &mut first, &mut second).is_none() {
                unreadable();
                break;
            }
            for (template, pieces) in &self.templates {
                let filled = self.fill(pieces, &first, &mut key);
                self.keep(template, &filled, spool, reporter)?;
                if rows.is_update() {
                    let refilled = self.fill(pieces, &second, &mut new_key);
                    if refilled != filled {
                        self.keep(template, &refilled, spool, reporter)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn fill<'k>(&self, pieces: &[Piece<'a>], row: &[Cell<'_>], key: &'k mut Vec<u8>) -> Result<&'k [u8], NoKey<'a>> {
        key.clear();
        for piece in pieces {
            match *piece {
                Piece::Text(text) => key.extend_from_slice(text.as_bytes()),
                Piece::Gone(name) => return Err(NoKey::Missing(name)),
                Piece::Column { name, index, ref kind } => match row[index] {
                    Cell::Absent => return Err(NoKey::Missing(name)),
                    Cell::Null => {
                        let text = self.config.null_text.as_ref().ok_or(NoKey::Null)?;
                        key.extend_from_slice(text.as_bytes());
                    }
                    Cell::Value(bytes) => {
                        write_value(key, bytes, self.layout.formats[index], kind).ok_or(NoKey::Unwritable(name))?
                    }
                },
            }
        }
        Ok(key)
    }

    fn keep(
        &self,
        template: &Template,
        filled: &Result<&[u8], NoKey<'_>>,
        spool: &mut Spool<'_>,
        reporter: &Reporter<'_>,
    ) -> Result<(), Error> {
        let table = self.name;
        match filled {
            Ok(bytes) => match Key::new(bytes, &self.config.marker_prefix) {
                Ok(key) => spool.push(key)?,
                Err(why) => reporter.report(
                    Reason::InvalidKey,
                    format_args!("{} from {table} is not a valid key: {why}", quote(bytes)),
                ),
            },
            Err(NoKey::Null) => {}
            Err(NoKey::Missing(column)) => reporter.report(
                Reason::MissingColumn,
                format_args!(
                    "a row of {table} was logged without column {column:?}, which {template} needs; \
                     the column is gone, or the writer's binlog_row_image is not FULL"
                ),
            ),
            Err(NoKey::Unwritable(column)) => reporter.report(
                Reason::Unreadable,
                format_args!(
                    "{template} needs column {column:?} of {table}, whose type or character set is not supported"
                ),
            ),
        }
        Ok(())
    }
}
