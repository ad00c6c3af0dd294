//! Hands the rows of one table's events to its templates.

use super::binlog::{Cell, Format, Layout, Rows, write_value};
use super::schema::{Kind, Table};
use crate::tail::Error;
use crate::tail::config::Config;
use crate::tail::row_keys::{Blank, Row, RowKeys};
use crate::tail::skips::{Reason, Reporter};
use crate::tail::spool::Spool;
use crate::tail::table_name::TableName;

pub struct RowReader<'a> {
    layout: Layout,
    keys: RowKeys<'a, Column>,
}

struct Column {
    index: usize,
    format: Format,
    kind: Kind,
}

impl Row<Column> for Vec<Cell<'_>> {
    const WHY_ABSENT: &'static str = "the writer's binlog_row_image is not FULL";

    fn write(&self, column: &Column, key: &mut Vec<u8>) -> Result<(), Blank> {
        match self[column.index] {
            Cell::Absent => Err(Blank::Absent),
            Cell::Null => Err(Blank::Null),
            Cell::Value(bytes) => write_value(key, bytes, column.format, &column.kind).ok_or(Blank::Unwritable),
        }
    }
}

impl<'a> RowReader<'a> {
    pub fn new(name: &'a TableName, table: &Table, layout: Layout, config: &'a Config) -> Self {
        let find = |name: &str| {
            layout.find(table, name).map(|(index, kind)| Column { index, format: layout.formats[index], kind })
        };
        Self { keys: RowKeys::new(name, config, find), layout }
    }

    pub fn add(&mut self, rows: &Rows<'_>, spool: &mut Spool<'_>, reporter: &Reporter<'_>) -> Result<(), Error> {
        let table = self.keys.table();
        let unreadable = || reporter.report(Reason::Unreadable, format_args!("cannot decode rows of {table}"));
        let Some(data) = rows.data() else {
            unreadable();
            return Ok(());
        };
        let mut data = &data[..];
        let (mut first, mut second) = (Vec::new(), Vec::new());
        while !data.is_empty() {
            if rows.read_row(&self.layout, &mut data, &mut first, &mut second).is_none() {
                unreadable();
                break;
            }
            self.keys.add(&first, rows.is_update().then_some(&second), spool, reporter)?;
        }
        Ok(())
    }
}
