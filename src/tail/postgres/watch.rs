//! Looks at the slots and the tables every few seconds, on a connection of its own.
//!
//! The log has no record of schema changes, so nothing in it shows that a table has left the
//! publication, or that a partition was dropped with its rows.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use serde::Deserialize;

use super::checks::{Findings, Parts};
use super::mark::Mark;
use super::session::Session;
use crate::tail::Error;
use crate::tail::checkpoint::Marks;
use crate::tail::context::Context;
use crate::tail::skips::Reason;
use crate::tail::table_name::TableName;

const INTERVAL: Duration = Duration::from_secs(2);

#[derive(Deserialize)]
struct Held {
    slot_name: String,
    bytes: Option<i64>,
}

/// What the last look found.
struct Watch<'a> {
    context: &'a Context,
    findings: Findings,
    tables: BTreeMap<&'a TableName, Parts>,
}

pub async fn run(context: &Context, marks: &Marks<Mark>) {
    let mut watch = Watch { context, findings: Findings::default(), tables: BTreeMap::new() };
    let mut last_logged = String::new();
    loop {
        let Err(error) = watch.keep_looking(marks).await;
        let message = error.to_string();
        if message != last_logged {
            tracing::warn!("cannot look at the slots and tables: {message}; retrying");
            last_logged = message;
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

impl Watch<'_> {
    async fn keep_looking(&mut self, marks: &Marks<Mark>) -> Result<Infallible, Error> {
        let session = &mut Session::connect(&self.context.config.source).await?;
        loop {
            let end = "CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_lsn() END";
            let position = session.run(&format!("SELECT {end}")).await?.concat().concat();
            self.look_at_tables(session, &position).await?;

            let query = format!("SELECT slot_name, ({end} - restart_lsn)::bigint AS bytes FROM pg_replication_slots");
            let slots: Vec<Held> = session.select(&query).await?;
            for (target, mark) in marks {
                let held = slots.iter().find(|held| held.slot_name == mark.slot).and_then(|held| held.bytes);
                self.context.metrics.slot_held.with_label_values(&[target]).set(held.unwrap_or(0).max(0));
            }
            tokio::time::sleep(INTERVAL).await;
        }
    }

    async fn look_at_tables(&mut self, session: &mut Session, position: &str) -> Result<(), Error> {
        let mut findings = Findings::default();
        let tables = findings.check_tables(session, &self.context.config).await?;
        let reporter = self.context.skips.reporter_at(&position);
        for problem in findings.problems.difference(&self.findings.problems) {
            let remedies: Vec<_> = findings.remedies.iter().map(String::as_str).collect();
            reporter
                .report(Reason::SchemaChanged, format_args!("keys may be missed: {problem}. {}", remedies.join(" ")));
        }
        for (table, parts) in &self.tables {
            for (_, part) in parts.iter().filter(|(id, _)| !tables.get(table).is_some_and(|now| now.contains_key(id))) {
                reporter.report(
                    Reason::Statement,
                    format_args!("{part:?} was dropped, detached or renamed, so keys of {table} may be stale"),
                );
            }
        }
        (self.findings, self.tables) = (findings, tables);
        Ok(())
    }
}
