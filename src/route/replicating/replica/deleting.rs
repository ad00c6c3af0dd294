//! Deleting a key from the replicas, so that no refill brings it back.
//!
//! A replica that takes the delete gets a marker with it. One that is owed the delete gets none, and any sidecar may
//! deliver the debt, and then refill it from a replica that is still waiting for its own delete. So it is asked
//! again when those have answered.

use std::rc::Rc;

use futures::future::{join_all, ready};

use super::refill;
use super::replicas::Replicas;
use crate::protocol::{Reply, Request};
use crate::route::handle::Handle;
use crate::route::parts::hold_off::Source;
use crate::route::parts::purge::{best_delete, unrecorded};

pub struct Deletion<'a> {
    replicas: &'a Replicas,
    delete: &'a Rc<Request>,
    /// The replicas that were asked, in groups. Each group had answered before the next was asked.
    rounds: Vec<Vec<(&'a Handle, Reply)>>,
}

impl<'a> Deletion<'a> {
    pub fn new(replicas: &'a Replicas, delete: &'a Rc<Request>) -> Deletion<'a> {
        Deletion { replicas, delete, rounds: Vec::new() }
    }

    /// The decider is first, since a lock must not be free on the others while it is still held there. That holds for
    /// one that is out, too: by its answer all sidecars know of its debt, and no longer copy its item to the others.
    pub async fn everywhere(mut self) -> Reply {
        let order = self.replicas.in_deciding_order(self.delete);
        let mut others = &order[..];
        while let Some((decider, rest)) = others.split_first()
            && self.replies().all(is_missed)
        {
            self.ask(&[decider]).await;
            others = rest;
        }
        match self.follow(others).await {
            Ok(()) => best_delete(self.replies().cloned().map(ready).collect(), Reply::is_success).await,
            Err(unrecorded) => unrecorded,
        }
    }

    /// What comes after the decider has removed the key.
    pub async fn follow(&mut self, others: &[&'a Handle]) -> Result<(), Reply> {
        self.ask(others).await;
        self.hold_off_for_debts();
        self.ask_again().await;
        unrecorded(self.replies())
    }

    /// For replicas that did not get a new value. One alone has nobody to get the old value from, and needs no marker.
    pub async fn drop_old_copies(mut self, outdated: &[&'a Handle]) -> Result<(), Reply> {
        if let [only] = outdated {
            return unrecorded([&only.ask(self.delete.clone()).await]);
        }
        self.ask(outdated).await;
        self.ask_again().await;
        unrecorded(self.replies())
    }

    async fn ask(&mut self, group: &[&'a Handle]) {
        let replies = join_all(group.iter().map(|replica| {
            refill::hold_off(self.replicas, replica, self.delete, Source::Changing);
            replica.ask(self.delete.clone())
        }));
        self.rounds.push(group.iter().copied().zip(replies.await).collect());
    }

    /// Those that missed the delete only after all the others had taken it have had nothing to be refilled with.
    async fn ask_again(&mut self) {
        let last_taken = self.rounds.iter().rposition(|round| round.iter().any(|(_, reply)| !is_missed(reply)));
        if let Some(last) = last_taken.filter(|_| self.replicas.refill) {
            self.ask(&missed_in(&self.rounds[..=last])).await;
        }
    }

    /// A replica that has missed the delete must not refill the others before the debt has reached it.
    fn hold_off_for_debts(&self) {
        let missed = missed_in(&self.rounds);
        let is_owed = |replica: &Handle| missed.iter().any(|it| it.id == replica.id);
        for replica in self.replicas.children().filter(|replica| !missed.is_empty() && !is_owed(replica)) {
            refill::hold_off(self.replicas, replica, self.delete, Source::Owed);
        }
    }

    fn replies(&self) -> impl Iterator<Item = &Reply> {
        self.rounds.iter().flatten().map(|(_, reply)| reply)
    }
}

fn missed_in<'a>(rounds: &[Vec<(&'a Handle, Reply)>]) -> Vec<&'a Handle> {
    rounds.iter().flatten().filter(|(_, reply)| is_missed(reply)).map(|(replica, _)| *replica).collect()
}

fn is_missed(delete: &Reply) -> bool {
    *delete == Reply::Owed || delete.is_error()
}
