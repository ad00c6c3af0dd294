//! Log events in, the keys of committed transactions out.

use std::rc::Rc;

use super::binlog::{Event, Query};
use super::database::{Database, Server};
use super::gtid::GtidSet;
use super::log::Entry;
use super::mark::Mark;
use super::position::Position;
use super::sql::{self, Statement};
use super::tables::Tables;
use super::transactions::Transactions;
use crate::tail::context::Context;
use crate::tail::key::quote;
use crate::tail::skips::{Reason, Reporter};
use crate::tail::spool::Spool;
use crate::tail::{Error, row_keys};

pub struct Decoder<'a> {
    context: &'a Context,
    tables: Tables<'a>,
    transactions: Transactions<'a>,
    /// Commits up to here are read again only to find the undecided XA transactions among them.
    already_delivered: Position,
    read_elsewhere: Rc<GtidSet>,
    /// The current transaction is among those, so it has had its effect already.
    is_repeat: bool,
    server_id: u32,
    backslash_escapes: bool,
}

/// What an event does to the transaction around it.
enum Outcome<'a> {
    Continues,
    Commits,
    /// It ends with nothing to send, for now or for good.
    Ends,
    CommitsPrepared(Spool<'a>),
}

impl<'a> Decoder<'a> {
    pub fn new(context: &'a Context, server: &Server, start: Mark) -> Self {
        Self {
            context,
            tables: Tables::new(&context.config, server.folds_names, start.schema.clone()),
            already_delivered: start.delivered.clone(),
            read_elsewhere: start.read_elsewhere.clone(),
            is_repeat: false,
            server_id: server.id,
            backslash_escapes: server.backslash_escapes,
            transactions: Transactions::new(&context.spool_folder, start),
        }
    }

    pub fn mark(&self) -> Mark {
        self.transactions.mark()
    }

    /// Of every transaction that has been read to its end.
    pub fn gtids(&self) -> Option<&GtidSet> {
        self.transactions.gtids()
    }

    /// Gives a transaction's keys if this event commits it.
    pub async fn decode(&mut self, entry: &Entry, database: &mut Database) -> Result<Option<Spool<'a>>, Error> {
        let outcome = self.apply(entry, database).await?;
        let mut close = || self.transactions.close(&entry.end, self.tables.schema());
        let committed = match outcome {
            Outcome::Continues => return Ok(None),
            Outcome::Commits => close(),
            Outcome::Ends => {
                close();
                return Ok(None);
            }
            Outcome::CommitsPrepared(keys) => {
                close();
                keys
            }
        };
        Ok((entry.end > self.already_delivered).then_some(committed))
    }

    async fn apply(&mut self, entry: &Entry, database: &mut Database) -> Result<Outcome<'a>, Error> {
        let reporter = match self.is_repeat || entry.end <= self.already_delivered {
            true => Reporter::SILENT,
            false => self.context.skips.reporter(entry.place(self.server_id), &entry.end),
        };
        match entry.event()? {
            Event::Gtid { gtid, begins } => {
                self.is_repeat = gtid.as_ref().is_some_and(|gtid| self.read_elsewhere.contains(gtid));
                self.transactions.announce(gtid);
                if begins {
                    self.transactions.begin();
                }
            }
            Event::EarlierGtids(earlier) => {
                self.transactions.note_earlier(earlier);
                return Ok(Outcome::Ends);
            }
            Event::Annotation(_) | Event::TableMap(_) | Event::Rows(_) if self.is_repeat => {}
            Event::Commit => return Ok(Outcome::Commits),
            Event::Prepare => {
                self.transactions.prepare();
                return Ok(Outcome::Ends);
            }
            // A transaction never spans files, so one still open was cut off by a crash.
            Event::NewFile => {
                self.transactions.forget_gtid();
                return Ok(Outcome::Ends);
            }
            Event::CutShort => {
                self.transactions.forget_gtid();
                reporter.report(
                    Reason::Unreadable,
                    format_args!("the previous log file stops in the middle of an event, as after a crash"),
                );
                return Ok(Outcome::Ends);
            }
            Event::Query(query) => return self.query(&query, entry, database, &reporter).await,
            Event::Annotation(sql) => {
                let escapes = sql::guess_escapes(sql, self.backslash_escapes);
                self.add_comment_keys(sql, escapes, &reporter)?;
            }
            Event::TableMap(map) => self.tables.map(&map, &entry.end, database).await?,
            Event::Rows(rows) => self.tables.add_keys(&rows, &mut self.transactions.keys, &reporter)?,
            Event::Incident => {
                let cause =
                    format!("an INCIDENT_EVENT says that changes are missing from the log before {}", entry.end);
                return Err(Error::Gap { cause, restart_at: entry.end.to_string() });
            }
            Event::Unsupported(name) => {
                return Err(Error::gap(format!(
                    "the event that ends at {} is of type {name}, which this memrouter cannot read",
                    entry.end
                )));
            }
            Event::Irrelevant if !self.transactions.is_between() => {}
            // Between transactions, the checkpoint may pass it.
            Event::Irrelevant => return Ok(Outcome::Ends),
        }
        Ok(Outcome::Continues)
    }

    async fn query(
        &mut self,
        query: &Query<'_>,
        entry: &Entry,
        database: &mut Database,
        reporter: &Reporter<'_>,
    ) -> Result<Outcome<'a>, Error> {
        let transactions = &mut self.transactions;
        match Statement::parse(&query.sql, &query.database, query.backslash_escapes) {
            Statement::Begin => transactions.begin(),
            Statement::Commit => return Ok(Outcome::Commits),
            Statement::Rollback => return Ok(Outcome::Ends),
            Statement::Savepoint(name) => transactions.savepoint(name),
            Statement::RollbackTo(name) => transactions.rollback_to(&name),
            Statement::XaEnd(xid) => transactions.name_xa(xid),
            Statement::XaRollback(xid) => {
                transactions.decide(&xid);
                return Ok(Outcome::Ends);
            }
            Statement::XaCommit(xid) => {
                if let Some(keys) = transactions.decide(&xid) {
                    return Ok(Outcome::CommitsPrepared(keys));
                }
                reporter.report(
                    Reason::Statement,
                    format_args!(
                        "{} commits rows from before the tailer's start; replay them with --from",
                        quote(&query.sql)
                    ),
                );
                return Ok(Outcome::Ends);
            }
            Statement::Other(effects) => {
                if !self.is_repeat {
                    self.add_comment_keys(&query.sql, query.backslash_escapes, reporter)?;
                    self.tables.follow(&effects, &entry.end, database, reporter).await?;
                }
                if !self.transactions.is_open() {
                    return Ok(Outcome::Commits);
                }
            }
        }
        Ok(Outcome::Continues)
    }

    fn add_comment_keys(&mut self, sql: &[u8], backslash_escapes: bool, reporter: &Reporter<'_>) -> Result<(), Error> {
        let words = sql::comment_keys(sql, backslash_escapes);
        row_keys::add_named(words, "a comment", &self.context.config, &mut self.transactions.keys, reporter)
    }
}
