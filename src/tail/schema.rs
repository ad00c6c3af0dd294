//! What the log leaves out by default: the names of a table's columns, and how to read their
//! bytes. These types are part of the checkpoint's format.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::Position;

pub type Schema = BTreeMap<TableName, Table>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct TableName {
    pub database: String,
    pub table: String,
}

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

impl TableName {
    pub fn new(database: &str, table: &str) -> Self {
        Self { database: database.into(), table: table.into() }
    }

    pub fn folded(&self) -> Self {
        Self::new(&self.database.to_lowercase(), &self.table.to_lowercase())
    }

    /// As SQL.
    pub fn quoted(&self) -> String {
        let escape = |name: &str| name.replace('`', "``");
        format!("`{}`.`{}`", escape(&self.database), escape(&self.table))
    }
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

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.database, self.table)
    }
}

impl TryFrom<String> for TableName {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.split_once('.') {
            Some((database, table)) if !database.is_empty() && !table.is_empty() => Ok(Self::new(database, table)),
            _ => Err(format!("{text:?} is not database.table")),
        }
    }
}

impl From<TableName> for String {
    fn from(name: TableName) -> Self {
        name.to_string()
    }
}
