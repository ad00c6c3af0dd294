//! This sidecar's view of one memcached of the shared pool, and the poll that keeps it current.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::command::{Answer, Command};
use super::format::{Batch, GUTTER, INDEX, Index, ListId, Part, Progress};
use super::list::{CLOSED, Head, List, POLL};
use super::pool::{Connection, PoolServer};
use super::sidecar::Sidecar;
use crate::backend::{Debts, Inbox};
use crate::protocol::{Cause, Failure};

/// How long a server stays out after its list is lost with the pool, so that its debts can be posted again.
const REPOST_TIME: Duration = Duration::from_secs(3);
const RENEW_EVERY: Duration = Duration::from_secs(120);
/// Seconds after which a list is dropped that is for a server in nobody's route file.
pub const WANTED_FOR: u32 = 86_400;
/// Seconds for which the counts of a list outlast it, for those who have just read the index.
const AFTERLIFE: u32 = 60;
const TRIES_AT_THE_INDEX: usize = 20;

pub const NO_INDEX: Failure =
    Failure::fixed(Cause::Remote, "its index cannot be written: it is full, or has no memory");

pub struct Member<P, S> {
    pub pool: P,
    pub sidecar: S,
    pub inbox: Arc<Inbox>,
    /// Between polls while no list is open. The members share the five requests a second of an idle sidecar.
    pub idle_gap: Duration,
    pub view: RefCell<View>,
}

#[derive(Default)]
pub struct View {
    epoch: Option<u64>,
    /// Whether a poll has succeeded since the last failure.
    is_current: bool,
    /// Those for the servers of the route file.
    pub lists: Vec<List>,
    /// The rest, each with whether it was unwanted at the last look.
    others: HashMap<ListId, (Arc<str>, bool)>,
    renewed_at: Option<Instant>,
    /// What was known of lists that the pool has lost, and until when their whole server stays out.
    pub stranded: HashMap<Arc<str>, (Debts, Instant)>,
    pub losses: u64,
    /// Woken when something is stranded.
    pub lost: Arc<Notify>,
    /// The servers for which something is excluded.
    excluding: HashSet<Arc<str>>,
    /// Since when the pool has said that a gutter is in use.
    pub gutter_since: Option<Instant>,
    /// The most that one list may hold.
    pub capacity: u64,
}

impl View {
    pub fn list(&mut self, id: ListId) -> Option<&mut List> {
        self.lists.iter_mut().find(|list| list.id == id)
    }

    /// A reload that has added one of their servers has also excluded it, which the next publishing corrects.
    pub fn replace_others(&mut self, others: HashMap<ListId, (Arc<str>, bool)>) {
        self.excluding.extend(std::mem::replace(&mut self.others, others).into_values().map(|(server, _)| server));
    }

    /// The keys that it had read stay excluded, until this sidecar has deleted them itself.
    pub fn lose_lists(&mut self) {
        let now = Instant::now();
        for list in self.lists.drain(..).filter(List::has_debts) {
            let (debts, out_until) = self.stranded.entry(list.server.clone()).or_insert((Debts::default(), now));
            list.add_to(debts);
            self.losses += 1;
            self.lost.notify_one();
            if std::mem::take(&mut debts.exclude_all) {
                *out_until = now + REPOST_TIME;
            }
        }
        (self.is_current, self.gutter_since) = (false, None);
    }
}

impl<P: PoolServer, S: Sidecar> Member<P, S> {
    pub fn new(pool: P, sidecar: S, inbox: Arc<Inbox>, members: usize) -> Self {
        Member { pool, sidecar, inbox, idle_gap: POLL * members as u32, view: RefCell::default() }
    }

    /// One request, unless a list is new or has grown.
    pub async fn poll(&self, pool: &mut P::Connection) -> Result<(), Failure> {
        let known: Vec<ListId> = self.view.borrow().lists.iter().map(|list| list.id).collect();
        let mut questions = vec![Command::Get(INDEX.into()), Command::Get(GUTTER.into())];
        questions.extend(known.iter().flat_map(|&id| Head::questions(id)));
        let answers = pool.run(&questions).await?;
        let index = match answers[0].item(|bytes| Index::parse(bytes)) {
            Some((index, _)) => index,
            None => self.read_index(pool).await?.0,
        };
        self.follow(&index);
        self.note_gutter(answers[1] != Answer::No);

        let mut heads: Vec<_> = known.iter().copied().zip(answers[2..].chunks(Head::PARTS).map(Head::of)).collect();
        let new: Vec<_> =
            self.view.borrow().lists.iter().map(|list| list.id).filter(|id| !known.contains(id)).collect();
        let answers = pool.run(&Vec::from_iter(new.iter().flat_map(|&id| Head::questions(id)))).await?;
        heads.extend(new.into_iter().zip(answers.chunks(Head::PARTS).map(Head::of)));
        for (id, head) in heads {
            self.update(pool, id, head).await?;
        }
        self.view.borrow_mut().is_current = true;
        self.publish();
        self.tidy(pool).await
    }

    /// Begins a new one if there is none that can be read.
    pub async fn read_index(&self, pool: &mut P::Connection) -> Result<(Index, u64), Failure> {
        for _ in 0..TRIES_AT_THE_INDEX {
            let new = Index { epoch: fastrand::u64(..), lists: Vec::new() }.to_bytes();
            let command = match pool.one(Command::Get(INDEX.into())).await?.item(|bytes| Some(Index::parse(bytes))) {
                Some((Some(index), cas)) => return Ok((index, cas)),
                Some((None, cas)) => Command::Replace(INDEX.into(), new, cas),
                None => Command::Add(INDEX.into(), new, 0),
            };
            pool.one(command).await?;
        }
        Err(NO_INDEX)
    }

    /// Takes up the lists of an index.
    pub fn follow(&self, index: &Index) {
        let (mut view, now) = (self.view.borrow_mut(), Instant::now());
        if view.epoch.replace(index.epoch).is_some_and(|epoch| epoch != index.epoch) {
            tracing::warn!(
                server = self.pool.name(),
                "the shared journal has lost its contents; posting our debts again"
            );
            view.lose_lists();
            self.inbox.missed.store(true, SeqCst);
        }
        let (ours, others): (Vec<_>, Vec<_>) = index.lists.iter().partition(|(_, server)| self.sidecar.knows(server));
        view.lists.retain(|list| ours.iter().any(|(id, _)| *id == list.id));
        for (id, server) in ours {
            if view.list(*id).is_none() {
                let is_first_poll = !view.is_current || view.others.contains_key(id);
                view.lists.push(List::new(*id, server.clone(), is_first_poll, now + self.idle_gap - POLL, now));
            }
        }
        let was_unwanted = |id| view.others.get(id).is_some_and(|(_, was_unwanted)| *was_unwanted);
        let newer = others.iter().map(|(id, server)| (*id, (server.clone(), was_unwanted(id)))).collect();
        view.replace_others(newer);
        self.sidecar.note_others(others.into_iter().map(|(_, server)| server.clone()).collect());
    }

    pub fn note_gutter(&self, is_in_use: bool) {
        let since = &mut self.view.borrow_mut().gutter_since;
        *since = is_in_use.then(|| since.unwrap_or_else(Instant::now));
        if is_in_use {
            self.sidecar.note_gutter_use();
        }
    }

    async fn update(&self, pool: &mut P::Connection, id: ListId, head: Head) -> Result<(), Failure> {
        let Some(unread) = self.view.borrow_mut().list(id).map(|list| list.unread(&head)) else { return Ok(()) };
        let (fetched, progress) = fetch(pool, id, &unread).await?;
        let mut view = self.view.borrow_mut();
        let Some(list) = view.list(id) else { return Ok(()) };
        list.update(head, fetched, progress, Instant::now());
        let (server, mut others_reached_it) = (list.server.clone(), false);
        while let Some((owed, is_delivered)) = list.next_delivered() {
            others_reached_it = true;
            if is_delivered {
                self.sidecar.strike_off(owed);
            }
        }
        list.judge_own_link(self.sidecar.is_up(&server), others_reached_it, || self.sidecar.probe(&server));
        if !list.has_debts() && !self.sidecar.is_up(&server) {
            // Somebody has reached it.
            self.sidecar.probe(&server);
        }
        Ok(())
    }

    /// Tells the workers what not to read. It must not run in the middle of a poll, which can let go of
    /// one list before it has read the next.
    pub fn publish(&self) {
        let (view, now) = (&mut *self.view.borrow_mut(), Instant::now());
        view.stranded.retain(|server, (debts, out_until)| {
            (now < *out_until || !debts.keys.is_empty()) && self.sidecar.knows(server)
        });
        let mut all: HashMap<Arc<str>, Debts> =
            view.excluding.drain().map(|server| (server, Debts::default())).collect();
        for (server, (debts, out_until)) in &view.stranded {
            all.insert(server.clone(), Debts { exclude_all: now < *out_until, count: 0, ..debts.clone() });
        }
        for list in &view.lists {
            let debts = all.entry(list.server.clone()).or_default();
            list.add_to(debts);
            debts.has_list = true;
        }
        for (server, debts) in all {
            view.excluding.extend((!debts.is_empty() || debts.has_list).then(|| server.clone()));
            self.sidecar.exclude(&server, debts);
        }
    }

    /// Closes the lists that are empty, and drops those that nobody wants.
    async fn tidy(&self, pool: &mut P::Connection) -> Result<(), Failure> {
        let now = Instant::now();
        let lists: Vec<_> =
            self.view.borrow().lists.iter().map(|list| (list.id, list.head, list.closing_cas(now))).collect();
        for &(id, head, cas) in &lists {
            let close = |cas| Command::Replace(id.key(Part::Bytes), CLOSED.to_string().into(), cas);
            match cas {
                Some(cas) if pool.one(close(cas)).await? == Answer::Done => self.remove(pool, id).await?,
                None if head == Head::Closed => self.remove(pool, id).await?,
                _ => {}
            }
        }
        if now < *self.view.borrow_mut().renewed_at.get_or_insert(now) + RENEW_EVERY {
            return Ok(());
        }
        self.view.borrow_mut().renewed_at = Some(now);
        let renew = |(id, ..): &(ListId, _, _)| Command::Set(id.key(Part::Wanted), "".into(), WANTED_FOR);
        pool.run(&Vec::from_iter(lists.iter().map(renew))).await?;
        let others = self.view.borrow().others.clone();
        for (id, (server, was_unwanted)) in others {
            let is_unwanted = pool.one(Command::Get(id.key(Part::Wanted))).await? == Answer::No;
            self.view.borrow_mut().others.insert(id, (server, is_unwanted));
            if is_unwanted && was_unwanted {
                self.remove(pool, id).await?;
            }
        }
        Ok(())
    }

    pub async fn remove(&self, pool: &mut P::Connection, id: ListId) -> Result<(), Failure> {
        for _ in 0..TRIES_AT_THE_INDEX {
            let (mut index, cas) = self.read_index(pool).await?;
            if !index.has(id) {
                return Ok(());
            }
            index.lists.retain(|(listed, _)| *listed != id);
            if pool.one(Command::Replace(INDEX.into(), index.to_bytes(), cas)).await? == Answer::Done {
                return expire(pool, id).await;
            }
        }
        Err(NO_INDEX)
    }
}

pub async fn expire(pool: &mut impl Connection, id: ListId) -> Result<(), Failure> {
    let parts = [Part::Progress, Part::Bytes, Part::Keys, Part::Batches, Part::Wanted];
    pool.run(&parts.map(|part| Command::Expire(id.key(part), AFTERLIFE))).await.map(drop)
}

/// Those of the batches that are there and whole, and the list's progress after they were read.
pub async fn fetch(
    pool: &mut impl Connection,
    id: ListId,
    numbers: &[u64],
) -> Result<(Vec<(u64, Batch)>, Option<Progress>), Failure> {
    if numbers.is_empty() {
        return Ok((Vec::new(), None));
    }
    let keys = numbers.iter().map(|&number| id.batch(number)).chain([id.key(Part::Progress)]);
    let answers = pool.run(&Vec::from_iter(keys.map(Command::Get))).await?;
    let batch =
        |(&number, answer): (&u64, &Answer)| Some((number, answer.item(|bytes| Batch::parse(bytes.clone()))?.0));
    let progress = answers[numbers.len()].item(|bytes| Progress::parse(bytes));
    Ok((numbers.iter().zip(&answers).filter_map(batch).collect(), progress.map(|(progress, _)| progress)))
}
