//! The replication slots: one for each target, made at the first start and checked at each connection.

use pg_walstream::Lsn;
use postgres_protocol::escape::escape_literal;
use serde::Deserialize;

use super::mark::Mark;
use super::session::Session;
use crate::tail::Error;
use crate::tail::checkpoint::{self, Marks};
use crate::tail::config::Config;
use crate::tail::context::Context;
use crate::tail::login::Login;
use crate::tail::start_at::StartAt;

#[derive(Deserialize)]
struct Slot {
    confirmed: Option<String>,
    is_lost: bool,
    is_ours: bool,
}

pub async fn connect(login: &Login) -> Result<Session, Error> {
    Session::connect_for_replication(login).await.map_err(|error| login.explain(error))
}

/// Gives each follower a slot and a place in it, and drops the slots of targets that have left the config.
pub async fn prepare(from: Option<StartAt>, context: &Context) -> Result<Marks<Mark>, Error> {
    let config = &context.config;
    let session = &mut connect(&config.source).await?;
    let saved: Marks<Mark> = match checkpoint::read(&config.checkpoint, &config.targets) {
        Err(_) if from.is_some() => Marks::new(),
        saved => saved?,
    };
    let slowest = saved.values().min_by_key(|mark| (mark.timeline, mark.delivered));
    let end = log_end(session).await?;

    let mut marks = Marks::new();
    for name in context.followers() {
        let own = if context.is_dry_run { slowest } else { saved.get(&name) };
        let slot = own.map_or_else(|| name_for(&name, config), |mark| mark.slot.clone());
        let at = |delivered| Mark { slot: slot.clone(), delivered, ..end.clone() };
        let mark = match (&from, own) {
            (Some(StartAt::Binlog(_)), _) => {
                return Err(Error::Setup("--from: for PostgreSQL give an LSN, such as 0/16B3748, or end".into()));
            }
            (Some(StartAt::Lsn(position)), _) => locate(at(*position), session).await?,
            (Some(StartAt::End), _) | (None, None) if context.is_dry_run => Mark { slot: String::new(), ..end.clone() },
            (Some(StartAt::End), _) => {
                drop_slot(&slot, session).await?;
                at(create(&slot, false, session).await?)
            }
            (None, Some(own)) if context.is_dry_run => own.clone(),
            (None, Some(own)) => locate(own.clone(), session).await?,
            (None, None) => match (find(&slot, session).await?, slowest) {
                // The checkpoint is gone, or was not written in time, and the slot knows the place.
                (Some(found), _) => at(found.position(&slot)?),
                // A new target starts with the slowest, which may be the one that it replaces.
                (None, Some(slowest)) => {
                    let slowest = locate(slowest.clone(), session).await?;
                    copy(&slowest.slot, &slot, false, session).await?;
                    at(slowest.delivered)
                }
                (None, None) => at(create(&slot, false, session).await?),
            },
        };
        marks.insert(name, mark);
    }
    for (target, old) in saved.iter().filter(|_| !context.is_dry_run) {
        if old.system_id == end.system_id && marks.values().all(|mark| mark.slot != old.slot) {
            tracing::info!(slot = old.slot, "dropping the slot of {target:?}, which is no longer a target");
            drop_slot(&old.slot, session).await?;
        }
    }
    Ok(marks)
}

/// Checks that the mark's slot still has every change after it, and gives it as a place on the current timeline.
pub async fn locate(mark: Mark, session: &mut Session) -> Result<Mark, Error> {
    let (end, name) = (log_end(session).await?, &mark.slot);
    if end.system_id != mark.system_id {
        return Err(Error::gap("the checkpoint belongs to another PostgreSQL cluster; check \"source\"".into()));
    }
    let Some(slot) = find(name, session).await? else {
        return Err(Error::gap(format!(
            "the slot {name:?} is gone, and the changes after {mark} with it: it was dropped, or a standby \
             without it was promoted"
        )));
    };
    let confirmed = slot.position(name)?;
    if confirmed > mark.delivered {
        return Err(Error::gap(format!(
            "the slot {name:?} is at {confirmed} and cannot go back to {mark}. If another tailer is moving it, \
             give each its own slot_prefix"
        )));
    }
    if end.timeline != mark.timeline {
        // Past the slot, the mark may be a place in a history that the promotion gave up.
        return Ok(Mark { timeline: end.timeline, delivered: confirmed, ..mark });
    }
    if mark.delivered > end.delivered {
        return Err(Error::gap(format!("the log ends at {end}, before {mark}, as after a restore from a backup")));
    }
    Ok(mark)
}

/// For a dry run: a slot that ends with the session, and starts where the mark's does or else now.
pub async fn borrow(mark: &Mark, session: &mut Session) -> Result<String, Error> {
    let name = format!("memrouter_dry_run_{:08x}", fastrand::u32(..));
    match mark.slot.as_str() {
        "" => drop(create(&name, true, session).await?),
        original => copy(original, &name, true, session).await?,
    }
    Ok(name)
}

/// Slots are named within a whole cluster, in at most 63 letters, digits and underscores.
fn name_for(target: &str, config: &Config) -> String {
    let plain = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' };
    let readable: String = target.chars().take(23).map(plain).collect();
    let exact =
        crc32fast::hash(format!("{}/{target}", config.source.database.as_deref().unwrap_or_default()).as_bytes());
    format!("{}_{readable}_{exact:08x}", config.slot_prefix)
}

/// As a mark with no slot.
async fn log_end(session: &mut Session) -> Result<Mark, Error> {
    let [system_id, timeline, end, ..] = &session.run("IDENTIFY_SYSTEM").await?.concat()[..] else {
        return Err(Error::ODD_ANSWER);
    };
    let timeline = timeline.parse().map_err(|_| Error::ODD_ANSWER)?;
    Ok(Mark { system_id: system_id.clone(), timeline, slot: String::new(), delivered: parse_lsn(end)? })
}

async fn find(name: &str, session: &mut Session) -> Result<Option<Slot>, Error> {
    let query = format!(
        "SELECT confirmed_flush_lsn AS confirmed, wal_status IS NOT DISTINCT FROM 'lost' AS is_lost,
             (plugin = 'pgoutput' AND database = current_database()) IS TRUE AS is_ours
         FROM pg_replication_slots WHERE slot_name = {}",
        escape_literal(name)
    );
    Ok(session.select(&query).await?.pop())
}

async fn create(name: &str, is_temporary: bool, session: &mut Session) -> Result<Lsn, Error> {
    tracing::info!(slot = name, "making a slot, which waits for the transactions that are open now");
    let name = escape_literal(name);
    let query = format!("SELECT lsn FROM pg_create_logical_replication_slot({name}, 'pgoutput', {is_temporary})");
    parse_lsn(&session.run_without_deadline(&query).await?.concat().concat())
}

async fn copy(original: &str, name: &str, is_temporary: bool, session: &mut Session) -> Result<(), Error> {
    let (original, name) = (escape_literal(original), escape_literal(name));
    session.run(&format!("SELECT pg_copy_logical_replication_slot({original}, {name}, {is_temporary})")).await.map(drop)
}

async fn drop_slot(name: &str, session: &mut Session) -> Result<(), Error> {
    let query = format!(
        "SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots
         WHERE slot_name = {} AND database = current_database()",
        escape_literal(name)
    );
    session.run(&query).await.map(drop)
}

fn parse_lsn(text: &str) -> Result<Lsn, Error> {
    text.parse().map_err(|_| Error::ODD_ANSWER)
}

impl Slot {
    fn position(&self, name: &str) -> Result<Lsn, Error> {
        if !self.is_ours {
            return Err(Error::Setup(format!(
                "the slot {name:?} is for another database or plugin; check \"source\", or choose another slot_prefix"
            )));
        }
        if self.is_lost {
            return Err(Error::gap(format!(
                "the slot {name:?} is lost: the database has removed log that it still needed, which \
                 max_slot_wal_keep_size allows"
            )));
        }
        parse_lsn(self.confirmed.as_ref().ok_or(Error::Lost("is still making the slot"))?)
    }
}
