//! The shared journal as the daemon runs it: a thread for each memcached of the pool that the route file names.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::local::Local;
use super::member::Member;
use crate::backend::{Inbox, Reach, Server, Servers};
use crate::config::Plan;

const LOOK_EVERY: Duration = Duration::from_millis(5);

pub struct SharedJournal {
    servers: Arc<Servers>,
    /// Each stops when it is dropped.
    members: Vec<(Arc<Server>, Arc<Inbox>, DropGuard)>,
    started: usize,
}

impl SharedJournal {
    pub fn new(servers: Arc<Servers>) -> SharedJournal {
        SharedJournal { servers, members: Vec::new(), started: 0 }
    }

    /// Starts or stops it. Returns when each new member has been polled once, or has failed to be.
    pub async fn follow(&mut self, plan: &Plan) -> io::Result<()> {
        let wanted: Vec<_> = plan.shared_journal.iter().map(|&id| self.servers.server(&plan[id])).collect();
        if wanted.iter().map(Arc::as_ptr).eq(self.members.iter().map(|(server, ..)| Arc::as_ptr(server))) {
            return Ok(());
        }
        let members = wanted.iter().map(|server| self.start(server, wanted.len())).collect::<io::Result<Vec<_>>>()?;
        let inboxes = || members.iter().map(|(_, inbox, _)| inbox.clone());
        // The old members go on excluding keys, and taking debts, until the new ones do.
        self.servers
            .sharing()
            .use_inboxes(inboxes().chain(self.members.iter().map(|(_, inbox, _)| inbox.clone())).collect());
        for inbox in inboxes() {
            inbox.reach.subscribe().wait_for(|reach| *reach != Reach::Untried).await.ok();
        }
        self.servers.sharing().use_inboxes(inboxes().collect());
        self.members = members;
        Ok(())
    }

    fn start(&mut self, server: &Arc<Server>, members: usize) -> io::Result<(Arc<Server>, Arc<Inbox>, DropGuard)> {
        self.started += 1;
        let ((inbox, notices), stop) = (Inbox::new(&server.name), CancellationToken::new());
        let member = Member::new(
            server.clone(),
            Local { servers: self.servers.clone(), member: self.started },
            inbox.clone(),
            members,
        );
        let (runtime, stopped) = (tokio::runtime::Builder::new_current_thread().enable_all().build()?, stop.clone());
        let run = move || {
            runtime.block_on(stopped.run_until_cancelled(member.run(notices)));
            runtime.shutdown_background();
        };
        std::thread::Builder::new().name("shared-journal".into()).spawn(run)?;
        Ok((server.clone(), inbox, stop.drop_guard()))
    }

    /// Before the process ends: waits until all that it owes has been posted or delivered, while that may yet happen.
    pub async fn finish(&self) {
        let Some(patience) = self.members.iter().map(|(server, ..)| server.spec().timeout * 2).max() else { return };
        let deadline = Instant::now() + patience + Duration::from_secs(1);
        let has_all = |inbox: &Inbox| {
            *inbox.reach.borrow() == Reach::Reachable && !inbox.missed.load(SeqCst) && !inbox.reposting.load(SeqCst)
        };
        while self.servers.sharing().has_unposted() || !self.members.iter().any(|(_, inbox, _)| has_all(inbox)) {
            let mut owed = self.servers.all();
            owed.retain(|server| !server.account.is_clear() || server.postponed.len() > 0);
            if owed.is_empty() {
                return;
            }
            if Instant::now() >= deadline {
                let servers = owed.iter().map(|server| server.name.as_str()).collect::<Vec<_>>().join(",");
                return tracing::error!(servers, "stopping with debts that only this sidecar's journal knows of");
            }
            owed.iter().for_each(|server| server.probe_now.notify_waiters());
            sleep(LOOK_EVERY).await;
        }
    }
}
