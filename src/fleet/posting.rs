//! Posting this sidecar's debts, and its use of a gutter.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::command::{Answer, Command};
use super::format::{Batch, GUTTER, INDEX, ListId, MAX_LISTS, Part, Progress};
use super::list::{Head, LOST, POLL, SPREAD};
use super::member::{Member, NO_INDEX, WANTED_FOR, expire};
use super::pool::{Connection, PoolServer};
use super::sidecar::{Owed, Sidecar};
use crate::protocol::Failure;

const TRIES: usize = 20;
/// A sidecar pauses this long for each batch that others have posted since its last. So a fleet of any
/// size posts about 5,000 times a second to one list, and a lone sidecar never waits.
const PAUSE_FOR_EACH: Duration = Duration::from_micros(200);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// Seconds. It may end two early, and the word is good for a second.
const GUTTER_NOTE: u32 = 6;

pub struct Posted {
    pub answer_at: Instant,
    /// Before the next post.
    pub pause: Duration,
}

impl<P: PoolServer, S: Sidecar> Member<P, S> {
    pub async fn post(&self, pool: &mut P::Connection, owed: Owed) -> Result<Posted, Failure> {
        let batches = Batch::of(&owed.keys);
        if batches.is_empty() && !owed.is_incomplete || !self.sidecar.knows(&owed.server) {
            return Ok(Posted { answer_at: Instant::now(), pause: Duration::ZERO });
        }
        for _ in 0..TRIES {
            let Some((id, is_full)) = self.open_list(&owed.server) else {
                self.begin_list(pool, &owed.server).await?;
                continue;
            };
            // Weight with no batch behind it is a batch that is missing, which has the server flushed.
            let weight = batches.iter().map(Batch::weight).sum::<u64>() + u64::from(owed.is_incomplete);
            let posted = append(pool, id, &batches, weight, is_full).await?;
            let mut view = self.view.borrow_mut();
            match (view.list(id), posted) {
                (Some(list), Some((last_batch, progress))) => {
                    let others = (last_batch - batches.len() as u64).saturating_sub(list.ours.last_batch);
                    let pause = (PAUSE_FOR_EACH * u32::try_from(others).unwrap_or(u32::MAX)).min(LONGEST_PAUSE);
                    list.note_post(last_batch, owed);
                    return Ok(Posted { answer_at: list.answer_at(progress, Instant::now()), pause });
                }
                (Some(list), None) => list.ours.is_refused = true,
                (None, _) => {}
            }
        }
        Err(NO_INDEX)
    }

    /// Also says whether it has no room for more batches.
    fn open_list(&self, server: &str) -> Option<(ListId, bool)> {
        let view = self.view.borrow();
        let mut lists = view.lists.iter().filter(|list| *list.server == *server && !list.ours.is_refused);
        lists.find_map(|list| match list.head {
            Head::Open(counts) => Some((list.id, counts.undelivered_bytes() > view.capacity)),
            Head::Lost | Head::Closed => None,
        })
    }

    /// Another sidecar may get there first, and then its list serves.
    async fn begin_list(&self, pool: &mut P::Connection, server: &Arc<str>) -> Result<(), Failure> {
        let (mut index, cas) = self.read_index(pool).await?;
        self.follow(&index);
        if self.open_list(server).is_some() {
            return Ok(());
        }
        let id = ListId(fastrand::u64(..));
        let mut items =
            Vec::from([Part::Bytes, Part::Keys, Part::Batches].map(|part| Command::Set(id.key(part), "0".into(), 0)));
        items.push(Command::Set(id.key(Part::Progress), Progress::default().to_bytes(), 0));
        items.push(Command::Set(id.key(Part::Wanted), "".into(), WANTED_FOR));
        if index.lists.len() == MAX_LISTS || pool.run(&items).await?.contains(&Answer::No) {
            return Err(NO_INDEX);
        }
        index.lists.push((id, server.clone()));
        if pool.one(Command::Replace(INDEX.into(), index.to_bytes(), cas)).await? != Answer::Done {
            return expire(pool, id).await;
        }
        self.follow(&index);
        Ok(())
    }

    /// Gives the time from which every sidecar's writes clear the gutter.
    pub async fn note_own_gutter_use(&self, pool: &mut P::Connection) -> Result<Instant, Failure> {
        let answers =
            pool.run(&[Command::Get(GUTTER.into()), Command::Set(GUTTER.into(), "".into(), GUTTER_NOTE)]).await?;
        self.note_gutter(answers[0] != Answer::No);
        self.note_gutter(true);
        Ok(self.view.borrow().gutter_since.unwrap_or_else(Instant::now) + self.idle_gap - POLL + SPREAD)
    }
}

/// Gives the last batch's number and the list's progress, or `None` if the list has ended.
async fn append(
    pool: &mut impl Connection,
    id: ListId,
    batches: &[Batch],
    weight: u64,
    is_full: bool,
) -> Result<Option<(u64, Progress)>, Failure> {
    let count = batches.len() as u64;
    let Answer::Number(last) = pool.one(Command::Increase(id.key(Part::Batches), count)).await? else {
        return Ok(None);
    };
    if !(count..LOST).contains(&last) {
        return Ok(None);
    }
    let store = |(number, batch): (u64, &Batch)| Command::Set(id.batch(number), batch.to_bytes(), 0);
    // The weight goes first. A post that is cut short then looks like a loss, and can never hide one.
    let mut commands = vec![Command::Increase(id.key(Part::Bytes), weight)];
    commands.extend((last - count + 1..).zip(batches).filter(|_| !is_full).map(store));
    commands.push(Command::Increase(id.key(Part::Keys), batches.iter().map(Batch::count).sum()));
    commands.extend(Head::questions(id));
    let answers = pool.run(&commands).await?;
    let (changes, head) = answers.split_at(answers.len() - Head::PARTS);
    // It must still be whole afterwards, or its server may have been flushed before this post.
    Ok(match (changes.first(), Head::of(head)) {
        (Some(Answer::Number(..LOST)), Head::Open(counts)) => Some((last, counts.progress)),
        _ => None,
    })
}
