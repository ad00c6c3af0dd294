//! Where each follower starts, checked before the checkpoint is touched.

use std::rc::Rc;

use super::database::{Database, Server};
use super::mark::Mark;
use super::{checks, failover};
use crate::tail::Error;
use crate::tail::checkpoint::{self, Marks};
use crate::tail::context::Context;
use crate::tail::start_at::StartAt;

/// `--from` if given, else the checkpoint, else the end of the log.
pub async fn find(
    from: Option<StartAt>,
    database: &mut Database,
    server: &Server,
    context: &Context,
) -> Result<Marks<Mark>, Error> {
    let (config, followers) = (&context.config, context.followers());
    let end = database.log_end().await?.position;
    checks::check_log_access(&config.source, server, &end).await?;
    let everyone_at = |position| Marks::from([(String::new(), server.mark_at(position))]);
    let mut saved = match from {
        Some(StartAt::Lsn(_)) => return Err(Error::Setup("--from: an LSN is only for a postgres:// source".into())),
        Some(StartAt::Binlog(position)) => {
            database.must_hold(&position).await?;
            database.must_have_event_at(&position).await?;
            everyone_at(position)
        }
        Some(StartAt::End) => Marks::new(),
        None => checkpoint::read(&config.checkpoint, &config.targets)?,
    };
    if saved.is_empty() {
        saved = everyone_at(end);
    }
    // A new target starts with the slowest, which may be the one that it replaces.
    if followers.iter().all(|name| saved.contains_key(name)) {
        saved.retain(|name, _| followers.contains(name));
    }
    let mut located: Vec<(Mark, Mark)> = Vec::new();
    for mark in saved.values_mut() {
        if let Some((_, known)) = located.iter().find(|(same, _)| same == mark) {
            *mark = known.clone();
        } else {
            let found = failover::locate(mark.clone(), database, server, context).await?;
            located.push((std::mem::replace(mark, found.clone()), found));
        }
    }
    let slowest = saved.values().min_by_key(|mark| &mark.delivered).ok_or(Error::ODD_ANSWER)?;
    let mark_of = |name: String| (name.clone(), saved.get(&name).unwrap_or(slowest).clone());
    let mut marks: Marks<Mark> = followers.into_iter().map(mark_of).collect();

    for mark in marks.values_mut() {
        Rc::make_mut(&mut mark.schema).retain(|name, _| config.tables.contains_key(name));
    }
    for (name, templates) in &config.tables {
        let known = slowest.schema.get(name);
        let table = checks::check_table(database, name, templates, known.cloned()).await?;
        for mark in marks.values_mut().filter(|_| known.is_none()) {
            Rc::make_mut(&mut mark.schema).entry(name.clone()).or_insert_with(|| table.clone());
        }
    }
    Ok(marks)
}
