//! The real sidecar behind [`Sidecar`].

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::sidecar::{Owed, Sidecar};
use crate::backend::{Debts, Server, Servers, deliver_for_fleet, flush_for_fleet};
use crate::metrics::Health;
use crate::protocol::{Cause, Failure};

pub struct Local {
    pub servers: Arc<Servers>,
    /// Its number among the members that this process has had.
    pub member: usize,
}

impl Local {
    fn server(&self, name: &str) -> Result<Arc<Server>, Failure> {
        self.servers.by_fleet_name(name).ok_or(Failure::fixed(Cause::Local, "it has left the route file"))
    }
}

impl Sidecar for Local {
    fn knows(&self, server: &str) -> bool {
        self.server(server).is_ok()
    }

    fn is_up(&self, server: &str) -> bool {
        self.server(server).is_ok_and(|server| server.health() == Health::Up)
    }

    fn probe(&self, server: &str) -> u64 {
        let Ok(server) = self.server(server) else { return 0 };
        server.probe_now.notify_waiters();
        server.failed_probes.load(Relaxed)
    }

    fn exclude(&self, server: &str, debts: Debts) {
        if let Ok(server) = self.server(server) {
            server.fleet.set(self.member, debts);
        }
    }

    fn note_others(&self, servers: Vec<Arc<str>>) {
        self.servers.sharing().note_others(self.member, servers);
    }

    fn note_gutter_use(&self) {
        self.servers.journal.gutter.extend_by_longest();
    }

    async fn owed(&self) -> Result<Vec<Owed>, Failure> {
        let mut owed = Vec::new();
        for server in self.servers.all() {
            let (account, mark) = (&server.account, server.account.mark());
            let mut keys = server.postponed.list().0;
            if !account.is_clear() {
                keys.extend(account.list().await.map_err(|refusal| Failure::new(Cause::Journal, refusal))?);
            }
            if !keys.is_empty() || account.is_overflowed() {
                owed.push(Owed {
                    server: server.fleet_name.clone(),
                    keys,
                    mark,
                    is_incomplete: account.is_overflowed(),
                });
            }
        }
        Ok(owed)
    }

    fn strike_off(&self, Owed { server, keys, mark, .. }: Owed) {
        // A write that is still on its way could land after the other sidecar's delete.
        if let Some(server) = self.server(&server).ok().filter(|server| !server.has_writers()) {
            server.account.pay(keys, mark);
        }
    }

    async fn deliver(&self, server: &str, keys: &[Box<[u8]>]) -> Result<(), Failure> {
        deliver_for_fleet(&*self.server(server)?, keys).await
    }

    async fn flush(&self, server: &str) -> Result<(), Failure> {
        flush_for_fleet(&*self.server(server)?).await
    }
}

/// A member that has left the pool excludes nothing any more.
impl Drop for Local {
    fn drop(&mut self) {
        self.note_others(Vec::new());
        self.servers.all().iter().for_each(|server| server.fleet.set(self.member, Debts::default()));
    }
}
