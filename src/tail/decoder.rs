//! Log events in, the keys of committed transactions out.

use super::binlog::{Event, Query};
use super::checkpoint::Mark;
use super::context::Context;
use super::key::{Key, quote};
use super::skips::{Reason, Reporter};
use super::source::{Database, Entry};
use super::spool::Spool;
use super::sql::{self, Statement};
use super::tables::Tables;
use super::transactions::Transactions;
use super::{Error, Position};

pub struct Decoder<'a> {
    context: &'a Context,
    tables: Tables<'a>,
    transactions: Transactions<'a>,
    /// Commits up to here are read again only to find the undecided XA transactions among them.
    already_delivered: Position,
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
    pub fn new(context: &'a Context, start: Mark) -> Self {
        Self {
            context,
            tables: Tables::new(context, start.schema.clone()),
            already_delivered: start.delivered.clone(),
            transactions: Transactions::new(&context.spool_folder, start),
        }
    }

    pub fn mark(&self) -> Mark {
        self.transactions.mark()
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
        let reporter = self.context.skips.reporter(&entry.end);
        match entry.event()? {
            Event::Begin => self.transactions.begin(),
            Event::Commit => return Ok(Outcome::Commits),
            Event::Prepare => {
                self.transactions.prepare();
                return Ok(Outcome::Ends);
            }
            // A transaction never spans files, so one still open was cut off by a crash.
            Event::NewFile => return Ok(Outcome::Ends),
            Event::CutShort => {
                reporter.report(
                    Reason::Unreadable,
                    format_args!("the previous log file stops in the middle of an event, as after a crash"),
                );
                return Ok(Outcome::Ends);
            }
            Event::Query(query) => return self.query(&query, entry, database, &reporter).await,
            Event::Annotation(sql) => {
                let escapes = sql::guess_escapes(sql, self.context.server.backslash_escapes);
                self.add_comment_keys(sql, escapes, &reporter)?;
            }
            Event::TableMap(map) => self.tables.map(&map, &entry.end, database).await?,
            Event::Rows(rows) => self.tables.add_keys(&rows, &mut self.transactions.keys, &reporter)?,
            Event::Incident => {
                reporter.report(Reason::Unreadable, format_args!("the server says that it left changes out of its log"))
            }
            Event::Unknown(code) => {
                reporter.report(Reason::Unreadable, format_args!("the log has an event of unknown type {code}"))
            }
            Event::Irrelevant if self.transactions.is_open() => {}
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
                self.add_comment_keys(&query.sql, query.backslash_escapes, reporter)?;
                self.tables.follow(&effects, &entry.end, database, reporter).await?;
                if !self.transactions.is_open() {
                    return Ok(Outcome::Commits);
                }
            }
        }
        Ok(Outcome::Continues)
    }

    fn add_comment_keys(&mut self, sql: &[u8], backslash_escapes: bool, reporter: &Reporter<'_>) -> Result<(), Error> {
        for word in sql::comment_keys(sql, backslash_escapes) {
            match Key::new(word, &self.context.config.marker_prefix) {
                Ok(key) => self.transactions.keys.push(key)?,
                Err(why) => reporter
                    .report(Reason::InvalidKey, format_args!("{} in a comment is not a valid key: {why}", quote(word))),
            }
        }
        Ok(())
    }
}
