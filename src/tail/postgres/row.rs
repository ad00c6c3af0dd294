//! A row before or after a change, pieced together from what the log has of it.

use pg_walstream::{ColumnData, TupleData};

use super::value::Spelling;
use crate::tail::row_keys::{Blank, Row};

pub struct Column {
    pub index: usize,
    pub spelling: Spelling,
    /// Is part of the table's replica identity, so that its old value is logged.
    pub identifies: bool,
}

#[derive(Clone, Copy)]
pub enum Image<'a> {
    /// The row before a change. Outside the replica identity, a NULL only says "not logged".
    Old(&'a TupleData),
    /// The row after a change. A large value that an update left alone is only in the old one.
    New { new: &'a TupleData, old: &'a TupleData },
}

impl<'a> Image<'a> {
    fn cell(self, column: &Column) -> Option<&'a ColumnData> {
        match self {
            Self::Old(old) => old.get_column(column.index).filter(|cell| column.identifies && !cell.is_unchanged()),
            Self::New { new, old } => {
                new.get_column(column.index).filter(|cell| !cell.is_unchanged()).or_else(|| Self::Old(old).cell(column))
            }
        }
    }
}

impl Row<Column> for Image<'_> {
    const WHY_ABSENT: &'static str = "the table's replica identity or the publication leaves it out";

    fn write(&self, column: &Column, key: &mut Vec<u8>) -> Result<(), Blank> {
        match self.cell(column).ok_or(Blank::Absent)? {
            cell if cell.is_null() => Err(Blank::Null),
            cell if cell.is_text() => column.spelling.write(cell.as_bytes(), key).ok_or(Blank::Unwritable),
            _ => Err(Blank::Unwritable),
        }
    }
}
