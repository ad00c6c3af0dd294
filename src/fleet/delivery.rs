//! Delivering a list, whoever has posted it.
//!
//! The lock only saves work. Deletes can be repeated, and progress is written with a CAS.

use std::sync::Arc;

use tokio::time::Instant;

use super::command::{Answer, Command};
use super::format::{Batch, ITEM_OVERHEAD, ListId, Part, Progress};
use super::list::{Counts, Head, LOST};
use super::member::{Member, fetch};
use super::pool::{Connection, PoolServer};
use super::sidecar::Sidecar;
use crate::protocol::Failure;

/// Seconds, of which two may be lost to memcached's clock.
const LOCK: u32 = 4;
const BATCHES_IN_A_STEP: usize = 256;
const KEYS_IN_A_STEP: usize = 50_000;

/// A list whose lock this sidecar has.
pub struct Turn {
    pub id: ListId,
    server: Arc<str>,
    last_old_batch: u64,
}

impl<P: PoolServer, S: Sidecar> Member<P, S> {
    /// Tries for each list that has debts to a server which is up for this sidecar.
    pub async fn take_turns(
        &self,
        pool: &mut P::Connection,
        is_busy: impl Fn(ListId) -> bool,
    ) -> Result<Vec<Turn>, Failure> {
        let turns: Vec<_> = (self.view.borrow().lists.iter())
            .filter(|list| {
                list.is_ours_to_deliver(Instant::now()) && !is_busy(list.id) && self.sidecar.is_up(&list.server)
            })
            .map(|list| Turn { id: list.id, server: list.server.clone(), last_old_batch: list.last_old_batch() })
            .collect();
        let lock = |turn: &Turn| Command::Add(turn.id.key(Part::Lock), "".into(), LOCK);
        let answers = pool.run(&Vec::from_iter(turns.iter().map(lock))).await?;
        Ok(turns.into_iter().zip(answers).filter(|(_, answer)| *answer == Answer::Done).map(|(turn, _)| turn).collect())
    }

    /// On a connection of its own, so that polls and posts go on meanwhile.
    pub async fn deliver(&self, turn: &Turn) -> Result<(), Failure> {
        let (mut pool, _) = self.pool.connect().await?;
        let delivered = match Head::of(&pool.run(&Head::questions(turn.id)).await?) {
            Head::Open(counts) => self.deliver_batches(&mut pool, turn, counts).await,
            Head::Lost => self.flush(&mut pool, turn, None).await,
            Head::Closed => Ok(()),
        };
        pool.one(Command::Delete(turn.id.key(Part::Lock))).await.and(delivered)
    }

    async fn deliver_batches(&self, pool: &mut P::Connection, turn: &Turn, counts: Counts) -> Result<(), Failure> {
        let capacity = self.view.borrow().capacity;
        if counts.undelivered_bytes() > capacity || counts.undelivered_batches() > capacity / ITEM_OVERHEAD {
            return self.flush(pool, turn, Some(counts)).await;
        }
        let (mut batches, mut found) = (Vec::new(), 0);
        for numbers in Vec::from_iter(counts.undelivered()).chunks(BATCHES_IN_A_STEP) {
            let (fetched, progress) = fetch(pool, turn.id, numbers).await?;
            if progress != Some(counts.progress) {
                return Ok(());
            }
            found += fetched.iter().map(|(_, batch)| batch.weight()).sum::<u64>();
            batches.extend(fetched);
            if found > 2 * capacity {
                return self.flush(pool, turn, Some(counts)).await;
            }
        }
        // A batch that is missing may be on its way, unless its number is old.
        let lacks_some = found < counts.undelivered_bytes();
        let new_numbers = counts.batches.saturating_sub(turn.last_old_batch.max(counts.progress.batches));
        if lacks_some
            && batches.iter().filter(|(number, _)| *number > turn.last_old_batch).count() as u64 == new_numbers
        {
            return self.flush(pool, turn, Some(counts)).await;
        }

        let progress = advance(counts, &mut batches, if lacks_some { 0 } else { turn.last_old_batch });
        if progress == counts.progress {
            return Ok(());
        }
        let mut keys = batches.iter().flat_map(|(_, batch)| batch.keys()).peekable();
        while keys.peek().is_some() {
            pool.one(Command::Expire(turn.id.key(Part::Lock), LOCK)).await?;
            self.sidecar.deliver(&turn.server, &Vec::from_iter(keys.by_ref().take(KEYS_IN_A_STEP))).await?;
        }
        let record = Command::Replace(turn.id.key(Part::Progress), progress.to_bytes(), counts.progress_cas);
        if pool.one(record).await? == Answer::Done {
            remove_batches(pool, turn.id, batches.iter().map(|(number, _)| *number)).await?;
        }
        Ok(())
    }

    /// For a list that is not all known. It ends first, so that the flush comes after every post in it.
    async fn flush(&self, pool: &mut P::Connection, turn: &Turn, counts: Option<Counts>) -> Result<(), Failure> {
        // While nobody can reach the server, ending the list would only make room for another.
        self.sidecar.deliver(&turn.server, &[]).await?;
        let end = Command::Set(turn.id.key(Part::Bytes), LOST.to_string().into(), 0);
        if !self.read_index(pool).await?.0.has(turn.id) || pool.one(end).await? != Answer::Done && counts.is_some() {
            return Ok(());
        }
        self.sidecar.flush(&turn.server).await?;
        self.remove(pool, turn.id).await?;
        let most = 2 * self.view.borrow().capacity / ITEM_OVERHEAD;
        remove_batches(pool, turn.id, counts.iter().flat_map(Counts::undelivered).take(most as usize)).await
    }

    /// Deletes the keys of lists that the pool has lost.
    pub async fn deliver_stranded(&self) {
        let owed: Vec<_> = (self.view.borrow().stranded.iter())
            .filter(|(server, (debts, _))| !debts.keys.is_empty() && self.sidecar.is_up(server))
            .map(|(server, (debts, _))| (server.clone(), Vec::from_iter(debts.keys.iter().cloned())))
            .collect();
        for (server, keys) in owed {
            let losses = self.view.borrow().losses;
            let is_delivered = self.sidecar.deliver(&server, &keys).await.is_ok();
            let mut view = self.view.borrow_mut();
            // A later loss may have stranded a newer debt of the same key.
            if is_delivered
                && view.losses == losses
                && let Some((debts, _)) = view.stranded.get_mut(&server)
            {
                keys.iter().for_each(|key| _ = debts.keys.remove(key));
            }
        }
    }
}

/// Goes as far as the first batch that may yet be stored, and drops the batches beyond.
fn advance(counts: Counts, batches: &mut Vec<(u64, Batch)>, last_old_batch: u64) -> Progress {
    let (mut progress, mut taken) = (counts.progress, 0);
    for number in counts.undelivered() {
        match batches.get(taken).filter(|(next, _)| *next == number) {
            Some((_, batch)) => {
                (progress.bytes, progress.keys) = (progress.bytes + batch.weight(), progress.keys + batch.count());
                taken += 1;
            }
            None if number <= last_old_batch => progress.skipped += 1,
            None => break,
        }
        progress.batches = number;
    }
    batches.truncate(taken);
    progress
}

async fn remove_batches(
    pool: &mut impl Connection,
    id: ListId,
    numbers: impl Iterator<Item = u64>,
) -> Result<(), Failure> {
    let mut deletes = numbers.map(|number| Command::Delete(id.batch(number))).peekable();
    while deletes.peek().is_some() {
        pool.run(&Vec::from_iter(deletes.by_ref().take(BATCHES_IN_A_STEP))).await?;
    }
    Ok(())
}
