//! From pgoutput's messages to each transaction's keys. The server sends only committed
//! transactions, whole and in order, and describes a table before its rows.

use std::collections::HashMap;

use pg_walstream::{ColumnInfo, LogicalReplicationMessage as Message, Lsn, TupleData};

use super::catalog;
use super::row::{Column, Image};
use super::session::Session;
use super::snapshot::Snapshot;
use super::stream::time_of;
use super::value::Spelling;
use crate::tail::Error;
use crate::tail::context::Context;
use crate::tail::row_keys::{self, RowKeys};
use crate::tail::skips::{Place, Reason, Reporter};
use crate::tail::source::Commit;
use crate::tail::spool::Spool;
use crate::tail::table_name::TableName;

/// Of the messages in which an application names keys.
const PREFIX: &str = "invalidate";

pub struct Decoder<'a> {
    context: &'a Context,
    timeline: u32,
    tables: HashMap<u32, Table<'a>>,
    /// Of types that are not built in. A domain is spelled as the type under it.
    spellings: HashMap<u32, Spelling>,
    open: Option<Transaction<'a>>,
}

enum Table<'a> {
    /// For each listed table that has its rows: itself, and those that it is a partition of.
    Known(Vec<RowKeys<'a, Column>>),
    /// Dropped since, so that nothing tells whether it was a partition of a listed table.
    Dropped(TableName),
}

struct Transaction<'a> {
    id: u32,
    commit: Lsn,
    changes: u64,
    keys: Spool<'a>,
    truncated: Option<&'a TableName>,
}

pub enum Outcome<'a> {
    Continues,
    Commits {
        commit: Commit<'a>,
        id: u32,
        end: Lsn,
        truncated: Option<&'a TableName>,
    },
    /// From a message that belongs to no transaction.
    Keys(Spool<'a>),
}

impl<'a> Decoder<'a> {
    pub fn new(context: &'a Context, timeline: u32) -> Self {
        Self { context, timeline, tables: HashMap::new(), spellings: HashMap::new(), open: None }
    }

    pub fn is_between_transactions(&self) -> bool {
        self.open.is_none()
    }

    pub async fn decode(&mut self, message: Message, session: &mut Session) -> Result<Outcome<'a>, Error> {
        let context = self.context;
        match message {
            Message::Begin { final_lsn, xid, .. } => {
                let keys = Spool::new(&context.spool_folder);
                self.open = Some(Transaction { id: xid, commit: Lsn(final_lsn), changes: 0, keys, truncated: None });
            }
            Message::Commit { end_lsn, timestamp, .. } => {
                let Transaction { id, keys, truncated, .. } = self.open.take().ok_or(Error::ODD_ANSWER)?;
                let commit = Commit { keys, time: time_of(timestamp) };
                return Ok(Outcome::Commits { commit, id, end: Lsn(end_lsn), truncated });
            }
            Message::Relation { relation_id, namespace, relation_name, columns, .. } => {
                let table =
                    self.bind(relation_id, TableName::new(&namespace, &relation_name), &columns, session).await?;
                self.tables.insert(relation_id, table);
            }
            // The built-in types have no schema here.
            Message::Type { type_id, namespace, type_name } if namespace.is_empty() => {
                self.spellings.insert(type_id, Spelling::by_name(&type_name));
            }
            Message::Type { .. } | Message::Origin { .. } => {}
            Message::Insert { relation_id, tuple } => self.add(relation_id, None, Some(&tuple))?,
            // The old row is left out if the update changed none of the replica identity.
            Message::Update { relation_id, old_tuple, new_tuple, .. } => {
                self.add(relation_id, Some(old_tuple.as_ref().unwrap_or(&new_tuple)), Some(&new_tuple))?;
            }
            Message::Delete { relation_id, old_tuple, .. } => self.add(relation_id, Some(&old_tuple), None)?,
            Message::Truncate { relation_ids, .. } => {
                let listed = relation_ids.iter().find_map(|id| match self.tables.get(id)? {
                    Table::Known(keys) => keys.first().map(RowKeys::table),
                    Table::Dropped(_) => None,
                });
                let open = self.open.as_mut().ok_or(Error::ODD_ANSWER)?;
                open.truncated = open.truncated.or(listed);
            }
            Message::Message { prefix, .. } if prefix != PREFIX => {}
            Message::Message { lsn, content, .. } => {
                let words = content.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
                let mut alone = Spool::new(&context.spool_folder);
                let (position, index, keys) = match &mut self.open {
                    Some(open) => (open.commit, open.count_change(), &mut open.keys),
                    None => (Lsn(lsn), 0, &mut alone),
                };
                let reporter = reporter(context, self.timeline, &position, index);
                row_keys::add_named(words, "a message", &context.config, keys, &reporter)?;
                if self.open.is_none() {
                    return Ok(Outcome::Keys(alone));
                }
            }
            _ => return Err(Error::gap("pgoutput sent an uncommitted transaction, which was not asked for".into())),
        }
        Ok(Outcome::Continues)
    }

    fn add(&mut self, table: u32, old: Option<&TupleData>, new: Option<&TupleData>) -> Result<(), Error> {
        let open = self.open.as_mut().ok_or(Error::ODD_ANSWER)?;
        let (position, index) = (open.commit, open.count_change());
        let reporter = reporter(self.context, self.timeline, &position, index);
        let new = new.map(|new| Image::New { new, old: old.unwrap_or(new) });
        let mut images = old.map(Image::Old).into_iter().chain(new);
        let (row, became) = (images.next().ok_or(Error::ODD_ANSWER)?, images.next());
        match self.tables.get_mut(&table).ok_or(Error::ODD_ANSWER)? {
            Table::Known(listed) => {
                listed.iter_mut().try_for_each(|keys| keys.add(&row, became.as_ref(), &mut open.keys, &reporter))
            }
            Table::Dropped(name) => {
                reporter.report(
                    Reason::SchemaChanged,
                    format_args!(
                        "{:?} has been dropped, and may have been a partition of a listed table",
                        name.to_string()
                    ),
                );
                Ok(())
            }
        }
    }

    async fn bind(
        &self,
        id: u32,
        name: TableName,
        columns: &[ColumnInfo],
        session: &mut Session,
    ) -> Result<Table<'a>, Error> {
        let config = &self.context.config;
        // This very transaction may have made the table.
        let transaction = self.open.as_ref().map(|open| open.id);
        Snapshot::default().wait_for(transaction.as_slice(), session).await?;
        let family = catalog::ancestry(session, id).await?;
        if family.is_empty() && !config.tables.contains_key(&name) {
            for listed in config.tables.keys() {
                if catalog::members(session, listed, &config.publication).await?.iter().any(|member| member.has_parts) {
                    return Ok(Table::Dropped(name));
                }
            }
        }
        let find = |wanted: &str| {
            let (index, column) = columns.iter().enumerate().find(|(_, column)| *column.name == *wanted)?;
            let spelling = self.spellings.get(&column.type_id).copied().unwrap_or(Spelling::by_id(column.type_id));
            Some(Column { index, spelling, identifies: column.is_key() })
        };
        let listed = config.tables.keys().filter(|&listed| *listed == name || family.contains(listed));
        Ok(Table::Known(listed.map(|listed| RowKeys::new(listed, config, find)).collect()))
    }
}

impl Transaction<'_> {
    fn count_change(&mut self) -> u64 {
        self.changes += 1;
        self.changes
    }
}

/// For the change with this index in the transaction that commits at `position`.
fn reporter<'r>(context: &'r Context, timeline: u32, position: &'r Lsn, index: u64) -> Reporter<'r> {
    context.skips.reporter(Place { log: timeline, order: [position.0, index, 0] }, position)
}
