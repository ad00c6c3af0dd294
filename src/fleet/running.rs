//! The task behind a member: one connection for polls and posts, and deliveries beside it.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::StreamExt;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use super::delivery::Turn;
use super::format::ListId;
use super::list::POLL;
use super::member::Member;
use super::pool::{NO_CAS, PoolServer};
use super::sidecar::{Owed, Sidecar};
use crate::backend::{Notice, Reach};
use crate::protocol::Failure;

/// Polls go on between posts of this size.
const KEYS_IN_A_POST: usize = 4096;
/// One list may take this part of the pool's memory.
const SHARE_OF_MEMORY: u64 = 8;
const MAX_CAPACITY: u64 = 64 << 20;
/// After a failed delivery, so that other sidecars get their turn.
const REST: Duration = Duration::from_secs(1);

struct Turns {
    taken: mpsc::UnboundedSender<Turn>,
    under_way: RefCell<HashSet<ListId>>,
}

impl<P: PoolServer, S: Sidecar> Member<P, S> {
    pub async fn run(&self, mut notices: mpsc::Receiver<Notice>) {
        let (taken, mut to_deliver) = mpsc::unbounded_channel();
        let turns = Turns { taken, under_way: RefCell::default() };
        let deliver = async |turn: Turn| {
            if let Err(failure) = self.deliver(&turn).await {
                tracing::debug!(reason = failure.message(), "the fleet's debts were not delivered");
                sleep(REST).await;
            }
            turns.under_way.borrow_mut().remove(&turn.id);
        };
        let deliveries = futures::stream::poll_fn(|cx| to_deliver.poll_recv(cx)).for_each_concurrent(None, deliver);
        let connections = async {
            loop {
                let Err(failure) = self.serve(&mut notices, &turns).await;
                self.note_failure(&failure, &mut notices);
                sleep(if failure == NO_CAS { 10 * REST } else { self.idle_gap }).await;
            }
        };
        let stranded = async {
            let lost = self.view.borrow().lost.clone();
            loop {
                lost.notified().await;
                while !self.view.borrow().stranded.is_empty() {
                    self.deliver_stranded().await;
                    sleep(POLL).await;
                }
            }
        };
        tokio::join!(deliveries, connections, stranded);
    }

    fn note_failure(&self, failure: &Failure, notices: &mut mpsc::Receiver<Notice>) {
        if self.inbox.reach.send_replace(Reach::Unreachable) != Reach::Unreachable {
            let (server, reason) = (self.pool.name(), failure.message());
            tracing::warn!(server, reason, "the shared journal cannot be reached");
        }
        while notices.try_recv().is_ok() {
            self.inbox.missed.store(true, SeqCst);
        }
        self.sidecar.note_others(Vec::new());
        self.view.borrow_mut().replace_others(HashMap::new());
        self.view.borrow_mut().lose_lists();
        self.publish();
    }

    async fn serve(&self, notices: &mut mpsc::Receiver<Notice>, turns: &Turns) -> Result<Infallible, Failure> {
        let (mut pool, memory) = self.pool.connect().await?;
        self.view.borrow_mut().capacity = (memory / SHARE_OF_MEMORY).min(MAX_CAPACITY);
        let (mut next_poll, mut next_post, mut backlog) = (Instant::now(), Instant::now(), Vec::new());
        loop {
            if Instant::now() >= next_poll {
                let started = Instant::now();
                self.poll_and_deliver(&mut pool, turns).await?;
                next_poll = started + if self.view.borrow().lists.is_empty() { self.idle_gap } else { POLL };
            }
            if backlog.is_empty() && self.inbox.missed.load(SeqCst) {
                backlog = self.begin_reposting().await?;
            }
            let mut taken = Vec::new();
            let has_work = async {
                if Instant::now() < next_post {
                    sleep_until(next_post).await;
                }
                if backlog.is_empty() || !notices.is_empty() {
                    notices.recv_many(&mut taken, KEYS_IN_A_POST).await;
                }
            };
            if tokio::time::timeout_at(next_poll, has_work).await.is_ok() {
                let posted = self.post_all(&mut pool, taken, &mut backlog).await;
                next_post = Instant::now() + posted.inspect_err(|_| self.inbox.missed.store(true, SeqCst))?;
                next_poll = next_poll.min(Instant::now() + POLL);
                if backlog.is_empty() {
                    self.inbox.reposting.store(false, SeqCst);
                }
            }
        }
    }

    async fn poll_and_deliver(&self, pool: &mut P::Connection, turns: &Turns) -> Result<(), Failure> {
        self.poll(pool).await?;
        if *self.inbox.reach.borrow() != Reach::Reachable {
            // A gutter may have been filled while we could not hear of it.
            self.sidecar.note_gutter_use();
            self.inbox.missed.fetch_or(self.inbox.reposting.load(SeqCst), SeqCst);
            if self.inbox.reach.send_replace(Reach::Reachable) == Reach::Unreachable {
                tracing::info!(server = self.pool.name(), "the shared journal can be reached again");
            }
        }
        for turn in self.take_turns(pool, |id| turns.under_way.borrow().contains(&id)).await? {
            turns.under_way.borrow_mut().insert(turn.id);
            turns.taken.send(turn).ok();
        }
        Ok(())
    }

    /// New debts are being sent to us by now, so the journal's list of the others leaves no gap.
    async fn begin_reposting(&self) -> Result<Vec<Owed>, Failure> {
        self.inbox.reposting.store(true, SeqCst);
        self.inbox.missed.store(false, SeqCst);
        let owed = self.sidecar.owed().await?;
        self.inbox.reposting.store(!owed.is_empty(), SeqCst);
        Ok(owed)
    }

    /// Posts what clients are waiting for, and a piece of the backlog. Gives the pause before the next post.
    async fn post_all(
        &self,
        pool: &mut P::Connection,
        notices: Vec<Notice>,
        backlog: &mut Vec<Owed>,
    ) -> Result<Duration, Failure> {
        let (mut debts, mut for_gutter) = (HashMap::<Arc<str>, (Owed, Vec<_>)>::new(), Vec::new());
        for Notice { debt, answer } in notices {
            let Some(debt) = debt else {
                for_gutter.push(answer);
                continue;
            };
            let none = Owed { server: debt.server.clone(), keys: Vec::new(), mark: debt.mark, is_incomplete: false };
            let (owed, answers) = debts.entry(debt.server).or_insert((none, Vec::new()));
            owed.keys.push(debt.key);
            owed.mark = owed.mark.max(debt.mark);
            answers.push(answer);
        }
        if !for_gutter.is_empty() {
            let from = self.note_own_gutter_use(pool).await?;
            for_gutter.into_iter().for_each(|answer| _ = answer.send(from));
        }
        let mut pause = Duration::ZERO;
        for (owed, answers) in debts.into_values().chain(next_piece(backlog).map(|piece| (piece, Vec::new()))) {
            let posted = self.post(pool, owed).await?;
            answers.into_iter().for_each(|answer| _ = answer.send(posted.answer_at));
            pause = pause.max(posted.pause);
        }
        Ok(pause)
    }
}

fn next_piece(backlog: &mut Vec<Owed>) -> Option<Owed> {
    let owed = backlog.last_mut()?;
    match owed.keys.len().checked_sub(KEYS_IN_A_POST) {
        Some(rest @ 1..) => Some(Owed {
            server: owed.server.clone(),
            keys: owed.keys.split_off(rest),
            mark: owed.mark,
            is_incomplete: false,
        }),
        _ => backlog.pop(),
    }
}
