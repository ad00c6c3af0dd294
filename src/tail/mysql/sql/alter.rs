//! What an `ALTER TABLE` does to a table's columns.

use super::column::{Definition, Place, eat_charset, text_in};
use super::cursor::Cursor;
use crate::tail::mysql::schema::{Column, Kind, Table, same_column};

/// What can follow `ADD` or `DROP` other than a column.
const NOT_COLUMNS: &[&str] = &[
    "INDEX",
    "KEY",
    "PRIMARY",
    "UNIQUE",
    "FULLTEXT",
    "SPATIAL",
    "VECTOR INDEX",
    "FOREIGN",
    "CONSTRAINT",
    "CHECK",
    "PARTITION",
    "PERIOD FOR",
    "PERIOD IF",
    "SYSTEM VERSIONING",
];

#[derive(Debug, Default, PartialEq)]
pub struct Alteration {
    changes: Vec<Change>,
    default_charset: Option<String>,
    /// `CONVERT TO CHARACTER SET`.
    converts_text: bool,
}

#[derive(Debug, PartialEq)]
enum Change {
    Add { new: Definition, if_absent: bool },
    Drop(String),
    Redefine { old: String, new: Definition },
    Rename { old: String, new: String },
}

impl Alteration {
    /// From the clauses after the table's name; `None` if one about columns is not understood.
    pub(super) fn parse(clauses: Cursor<'_>) -> Option<Self> {
        let mut alteration = Self::default();
        for clause in clauses.list() {
            alteration.parse_clause(clause)?;
        }
        Some(alteration)
    }

    fn parse_clause(&mut self, mut clause: Cursor<'_>) -> Option<()> {
        let Some(verb) = clause.eat_any(&["ADD", "DROP", "CHANGE", "MODIFY", "RENAME COLUMN"]) else {
            self.parse_options(clause);
            return Some(());
        };
        if clause.eat_any(NOT_COLUMNS).is_some() {
            return Some(());
        }
        clause.eat("COLUMN");
        clause.eat("IF EXISTS");
        let change = match verb {
            "ADD" => {
                let if_absent = clause.eat("IF NOT EXISTS");
                for mut item in clause.group().unwrap_or(clause).list() {
                    if item.eat_any(NOT_COLUMNS).is_none() {
                        let new = Definition::parse(item)?;
                        self.changes.push(Change::Add { new, if_absent });
                    }
                }
                return Some(());
            }
            "DROP" => Change::Drop(clause.text()?),
            "CHANGE" => Change::Redefine { old: clause.text()?, new: Definition::parse(clause)? },
            "MODIFY" => {
                let new = Definition::parse(clause)?;
                Change::Redefine { old: new.name.clone(), new }
            }
            _ => {
                let old = clause.text()?;
                clause.eat("TO");
                Change::Rename { old, new: clause.text()? }
            }
        };
        self.changes.push(change);
        Some(())
    }

    fn parse_options(&mut self, mut options: Cursor<'_>) {
        self.converts_text |= options.eat("CONVERT TO");
        while !options.is_empty() {
            match eat_charset(&mut options) {
                Some(charset) => self.default_charset = Some(charset),
                None => options.skip(),
            }
        }
    }

    /// Whether every existing column keeps its name, place and type.
    pub fn keeps_columns(&self) -> bool {
        let appends = |change: &Change| matches!(change, Change::Add { new, .. } if new.place.is_none());
        !self.converts_text && self.changes.iter().all(appends)
    }

    /// The table afterwards; `None` if the statement cannot have run on this table.
    pub fn apply(&self, table: &Table) -> Option<Table> {
        if self.converts_text && self.default_charset.is_none() {
            return None;
        }
        let charset = self.default_charset.as_ref().unwrap_or(&table.charset);
        // As on the server: old names all refer to the old table, so two columns can swap them,
        // and `AFTER` refers to the new one.
        let kept = table.columns.iter().filter_map(|column| self.change_in_place(column, charset));
        let mut columns: Vec<Column> = kept.collect();
        let find = |columns: &[Column], name: &str| columns.iter().position(|column| same_column(&column.name, name));
        for change in &self.changes {
            let new = match change {
                Change::Add { new, if_absent: true }
                    if table.index_of(&new.name).or(find(&columns, &new.name)).is_some() =>
                {
                    continue;
                }
                Change::Add { new, .. } if find(&columns, &new.name).is_some() => return None,
                Change::Add { new, .. } => new,
                Change::Redefine { old, new } if new.place.is_some() && table.index_of(old).is_some() => {
                    columns.remove(find(&columns, &new.name)?);
                    new
                }
                _ => continue,
            };
            let index = match &new.place {
                None => columns.len(),
                Some(Place::First) => 0,
                Some(Place::After(name)) => find(&columns, name)? + 1,
            };
            columns.insert(index, new.column(charset));
        }
        for column in &mut columns {
            if self.converts_text && matches!(column.kind, Kind::Text(_)) {
                column.kind = text_in(charset);
            }
        }
        Some(Table { charset: charset.clone(), columns, read_at: table.read_at.clone(), guessed: false })
    }

    /// `None` if the column is dropped.
    fn change_in_place(&self, column: &Column, charset: &str) -> Option<Column> {
        let names_it = |old: &str| same_column(old, &column.name);
        for change in &self.changes {
            match change {
                Change::Drop(old) if names_it(old) => return None,
                Change::Redefine { old, new } if names_it(old) => return Some(new.column(charset)),
                Change::Rename { old, new } if names_it(old) => {
                    return Some(Column { name: new.clone(), kind: column.kind.clone() });
                }
                _ => {}
            }
        }
        Some(column.clone())
    }
}
