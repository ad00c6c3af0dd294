//! The listed tables as they are at the reader's place in the log.
//!
//! The server can only say what a table is now, which is wrong for a reader that is behind. So
//! the columns are carried along and each `ALTER TABLE` in the log is applied to them. The server
//! is asked when that is impossible, and a guess that the log later disproves is reported.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use super::binlog::{Layout, Rows, TableMap};
use super::database::Database;
use super::position::Position;
use super::row::RowReader;
use super::schema::{Schema, Table};
use super::sql::{Alteration, Effect, Scope};
use crate::tail::Error;
use crate::tail::config::Config;
use crate::tail::skips::{Reason, Reporter};
use crate::tail::spool::Spool;
use crate::tail::table_name::TableName;

pub struct Tables<'a> {
    config: &'a Config,
    /// The server's table names ignore case.
    folds_names: bool,
    schema: Rc<Schema>,
    /// Kept while a table's rows keep their layout.
    bindings: BTreeMap<&'a TableName, Binding<'a>>,
    /// The tables of the current statement by their ids; `None` for one that is not listed.
    mapped: HashMap<u64, Option<&'a TableName>>,
}

struct Binding<'a> {
    description: Vec<u8>,
    keys: Result<RowReader<'a>, String>,
}

impl<'a> Tables<'a> {
    pub fn new(config: &'a Config, folds_names: bool, schema: Rc<Schema>) -> Self {
        Self { config, folds_names, schema, bindings: BTreeMap::new(), mapped: HashMap::new() }
    }

    pub fn schema(&self) -> &Rc<Schema> {
        &self.schema
    }

    /// Gets ready for rows of the table that `map` describes.
    pub async fn map(&mut self, map: &TableMap<'_>, at: &Position, database: &mut Database) -> Result<(), Error> {
        let scope = Scope::Table(map.name.clone());
        let listed = self.listed(&scope).next();
        self.mapped.insert(map.id, listed);
        let Some(name) = listed else { return Ok(()) };
        if self.bindings.get(name).is_some_and(|bound| bound.description == map.description) {
            return Ok(());
        }
        let keys = match Layout::parse(map.description) {
            Some(layout) => self.bind(name, layout, at, database).await?,
            None => Err("it has a column of an unknown type".into()),
        };
        let description = map.description.to_vec();
        self.bindings.insert(name, Binding { description, keys });
        Ok(())
    }

    pub fn add_keys(&mut self, rows: &Rows<'_>, spool: &mut Spool<'_>, reporter: &Reporter<'_>) -> Result<(), Error> {
        match self.mapped.get(&rows.table_id) {
            Some(&Some(name)) => match self.bindings.get_mut(name).map(|bound| &mut bound.keys) {
                Some(Ok(keys)) => keys.add(rows, spool, reporter)?,
                Some(Err(why)) => {
                    reporter.report(Reason::SchemaChanged, format_args!("cannot make keys for rows of {name}: {why}"))
                }
                None => {}
            },
            Some(None) => {}
            None => reporter.report(
                Reason::Unreadable,
                format_args!("rows came without their table; start --from a transaction's start"),
            ),
        }
        if rows.ends_statement {
            self.mapped.clear();
        }
        Ok(())
    }

    /// Takes in what a statement, logged as text and ending `at`, did to the listed tables.
    pub async fn follow(
        &mut self,
        effects: &[(Scope, Effect)],
        at: &Position,
        database: &mut Database,
        reporter: &Reporter<'_>,
    ) -> Result<(), Error> {
        for (scope, effect) in effects {
            for name in self.listed(scope) {
                match effect {
                    Effect::ChangesRows(verb) => reporter.report(
                        Reason::Statement,
                        format_args!("{verb} changed {name} and logged no rows, so its keys may be stale"),
                    ),
                    Effect::Alters(alteration) => self.redefine(name, Some(alteration), at, database, reporter).await?,
                    Effect::Replaces => self.redefine(name, None, at, database, reporter).await?,
                }
            }
        }
        Ok(())
    }

    fn listed<'s>(&self, scope: &'s Scope) -> impl Iterator<Item = &'a TableName> + use<'a, 's> {
        let folds_names = self.folds_names;
        let same =
            move |listed: &str, logged: &str| listed == logged || (folds_names && listed == logged.to_lowercase());
        self.config.tables.keys().filter(move |listed| match scope {
            Scope::Table(name) => same(&listed.table, &name.table) && same(&listed.schema, &name.schema),
            Scope::Database(database) => same(&listed.schema, database),
        })
    }

    async fn redefine(
        &mut self,
        name: &TableName,
        alteration: Option<&Alteration>,
        at: &Position,
        database: &mut Database,
        reporter: &Reporter<'_>,
    ) -> Result<(), Error> {
        let mut derived = None;
        let mut guessed = false;
        if let Some(known) = self.schema.get(name) {
            if known.read_at < *at {
                derived = alteration.and_then(|alteration| alteration.apply(known));
            } else if alteration.is_some_and(Alteration::keeps_columns) {
                guessed = known.guessed;
            } else if known.guessed {
                reporter.report(
                    Reason::SchemaChanged,
                    format_args!(
                        "earlier rows of {name} were read with the columns that it has after this \
                         statement, so their keys may be wrong; binlog_row_metadata=FULL prevents this"
                    ),
                );
            }
        }
        // With nothing logged since, the server's answer is exact.
        let table = match database.table(name).await? {
            Some(current) if current.read_at == *at => Some(current),
            current => derived.or(current.map(|current| Table { guessed, ..current })),
        };
        if let Some(table) = table {
            Rc::make_mut(&mut self.schema).insert(name.clone(), table);
        } else {
            Rc::make_mut(&mut self.schema).remove(name);
        }
        self.bindings.remove(name);
        Ok(())
    }

    async fn bind(
        &mut self,
        name: &'a TableName,
        layout: Layout,
        at: &Position,
        database: &mut Database,
    ) -> Result<Result<RowReader<'a>, String>, Error> {
        // A change made with sql_log_bin=0 shows only as rows that have stopped fitting.
        if !self.schema.get(name).is_some_and(|known| layout.matches(known))
            && let Some(current) = database.table(name).await?
            && (layout.matches(&current) || !self.schema.get(name).is_some_and(|known| layout.overlaps(known)))
        {
            Rc::make_mut(&mut self.schema).insert(name.clone(), current);
        }
        let Some(table) = Rc::make_mut(&mut self.schema).get_mut(name) else {
            return Ok(Err("it no longer exists, so its columns are unknown".into()));
        };
        if layout.names.is_none() {
            if !layout.overlaps(table) {
                return Ok(Err(
                    "they do not fit its columns; with binlog_row_metadata=FULL, rows name their own".into()
                ));
            }
            table.guessed |= *at < table.read_at;
        }
        Ok(Ok(RowReader::new(name, table, layout, self.config)))
    }
}
