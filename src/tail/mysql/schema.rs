//! What the log leaves out by default: the names of a table's columns, and how to read their
//! bytes. These types are part of the checkpoint's format.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::position::Position;
use crate::tail::table_name::TableName;

pub type Schema = BTreeMap<TableName, Table>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Table {
    /// What a text column gets if its definition names none.
    pub charset: String,
    pub columns: Vec<Column>,
    /// The end of the log when the columns were read from the server. For rows before it they
    /// are a guess, which holds if no statement in between changed the table.
    pub read_at: Position,
    /// Keys have been made on that guess.
    pub guessed: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    pub kind: Kind,
}

/// As much of a column's type as the log does not tell.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Signed,
    Unsigned,
    /// `DECIMAL`, `FLOAT`, `DOUBLE` and `BIT`.
    Number,
    /// Dates, times and years.
    Temporal,
    /// With its character set.
    Text(String),
    Binary,
    Enum(Vec<String>),
    Set(Vec<String>),
    Uuid,
    Inet,
    /// A fractional time in MariaDB 5.3's format, whose length the log does not give.
    Unsized,
    /// Has no form as part of a key, like a geometry.
    Other,
}

impl Table {
    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|column| same_column(&column.name, name))
    }
}

/// Column names ignore case on every server.
pub fn same_column(a: &str, b: &str) -> bool {
    a.to_lowercase() == b.to_lowercase()
}

/// The name as SQL.
pub fn quoted(name: &TableName) -> String {
    let escape = |name: &str| name.replace('`', "``");
    format!("`{}`.`{}`", escape(&name.schema), escape(&name.table))
}
