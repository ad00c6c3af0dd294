//! Finds a follower's place in the log of whichever server now answers at the address.
//!
//! The servers can start a stream from GTIDs themselves, but MariaDB refuses a reader that got
//! further than the promoted replica did, which is common. So the log is searched from here.

use std::rc::Rc;

use super::binlog::Event;
use super::database::{Database, Server};
use super::gtid::GtidSet;
use super::log::Log;
use super::mark::Mark;
use super::position::Position;
use crate::tail::Error;
use crate::tail::context::Context;
use crate::tail::login::Login;
use crate::tail::skips::Reason;

/// Gives the mark as a place in `server`'s log, with its GTIDs if the server has any.
pub async fn locate(mark: Mark, database: &mut Database, server: &Server, context: &Context) -> Result<Mark, Error> {
    if !server.owns(&mark) {
        return move_to(server, mark, database, context).await;
    }
    database.must_hold(&mark.resume).await?;
    let mut mark = Mark { server_uuid: server.uuid.clone(), ..mark };
    if mark.gtids.is_none() && server.has_gtids() {
        let mut gtids = database.history(server).await?.unlogged;
        gtids.merge(&logged_before(&mark.resume, database, server, &context.config.source).await?);
        mark.gtids = Some(Rc::new(gtids));
    }
    Ok(mark)
}

async fn move_to(server: &Server, mark: Mark, database: &mut Database, context: &Context) -> Result<Mark, Error> {
    let login = &context.config.source;
    let cannot = |why: &str| {
        Error::gap(format!(
            "the database's server_id is {}, but the position belongs to server {} (or to one with another \
             server_uuid), and {why}",
            server.id, mark.server_id
        ))
    };
    let Some(gtids) = mark.gtids.as_ref().filter(|_| server.has_gtids()) else {
        return Err(cannot("there are no GTIDs to go by"));
    };
    let mut read = GtidSet::clone(gtids);
    read.merge(&mark.read_elsewhere);
    let history = database.history(server).await?;
    if !read.is_empty() && !read.overlaps(&history.executed) {
        return Err(cannot("the two have no transaction in common; check \"source\""));
    }
    let found = match read.covers(&history.unlogged) {
        true => first_unread(&read, &history.executed, database, server, login).await?,
        false => None,
    };
    let Some((position, mut before)) = found else {
        return Err(cannot(&format!(
            "this server's log lacks transactions that come after {read}: it has purged them, or did not log them"
        )));
    };
    before.merge(&history.unlogged);

    tracing::info!(server_id = server.id, from = %position, "another server has taken over; going on from the GTIDs");
    if !history.executed.covers(gtids) {
        context.skips.reporter_at(&position).report(
            Reason::LostCommits,
            format_args!(
                "the new server lacks commits of the old one, whose values may be cached; flush the caches. \
                 The old one had {gtids}, and the new one has {}",
                history.executed
            ),
        );
    }
    // Columns that were read ahead of the mark are tied to a position of the old server, so they are read again.
    let mut schema = mark.schema.clone();
    Rc::make_mut(&mut schema).retain(|_, table| std::mem::replace(&mut table.read_at, position.clone()) <= mark.resume);
    Ok(Mark {
        read_elsewhere: if before.covers(&read) { Rc::default() } else { Rc::new(read) },
        gtids: Some(Rc::new(before)),
        schema,
        ..server.mark_at(position)
    })
}

/// Where the first transaction outside `read` starts, and the GTIDs before it; `None` if one is not in the log.
async fn first_unread(
    read: &GtidSet,
    executed: &GtidSet,
    database: &mut Database,
    server: &Server,
    login: &Login,
) -> Result<Option<(Position, GtidSet)>, Error> {
    let mut files = database.files().await?;
    let end = files.last().ok_or(Error::ODD_ANSWER)?.clone();
    let (mut position, mut before) = loop {
        let Some(start) = files.pop().map(|file| file.start()) else { return Ok(None) };
        let before = logged_before(&start, database, server, login).await?;
        if read.covers(&before) {
            break (start, before);
        }
    };
    // A MariaDB replica that was set up from a backup keeps no record of what its log lacks, so
    // in each domain the first unread number has to follow on.
    let (latest_read, mut unchecked) = (read.latest(), executed.latest());
    unchecked.retain(|_, latest| !read.contains(latest));

    let mut log = Log::open(login, server, position.clone()).await?;
    let mut found = None;
    while position < end && (found.is_none() || !unchecked.is_empty()) {
        let entry = log.next_packed(database).await?;
        match entry.event()? {
            Event::Gtid { gtid: Some(gtid), .. } if read.contains(&gtid) && found.is_none() => before.insert(gtid),
            Event::Gtid { gtid: Some(gtid), .. } if read.contains(&gtid) => {}
            Event::Gtid { gtid, .. } => {
                found.get_or_insert(position);
                if let Some(gtid) = gtid
                    && let Some(domain) = gtid.domain().filter(|domain| unchecked.remove(domain).is_some())
                    && gtid.number.saturating_sub(1) > latest_read.get(&domain).map_or(0, |latest| latest.number)
                {
                    return Ok(None);
                }
            }
            _ => {}
        }
        position = entry.end;
    }
    Ok(Some((found.unwrap_or(end), before)))
}

/// The set at the head of the position's file, and every GTID from there up to the position.
async fn logged_before(
    position: &Position,
    database: &mut Database,
    server: &Server,
    login: &Login,
) -> Result<GtidSet, Error> {
    let mut log = Log::open(login, server, position.start()).await?;
    let mut gtids = None;
    loop {
        let entry = log.next_packed(database).await?;
        match entry.event()? {
            Event::EarlierGtids(earlier) => gtids.get_or_insert_with(GtidSet::default).merge(&earlier),
            Event::Gtid { gtid: Some(gtid), .. } if entry.end <= *position => {
                gtids.get_or_insert_with(GtidSet::default).insert(gtid)
            }
            _ => {}
        }
        if let Some(gtids) = gtids.take_if(|_| entry.end >= *position) {
            return Ok(gtids);
        }
    }
}
