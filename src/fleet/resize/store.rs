//! The copy of a pool's record that each of its servers holds.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::watch;
use xxhash_rust::xxh3::xxh3_64;

use super::record::{Record, now};
use super::stored;
use crate::backend::{Direct, Servers};
use crate::config::{self, Address};
use crate::fleet::command::{Answer, Command};
use crate::fleet::pool::Connection;
use crate::metrics::Health;
use crate::protocol::Failure;

/// Seconds. Every visit renews it, so it ends only when no sidecar resizes the pool any more.
const KEPT_FOR: u32 = 3600;
/// The start and each reload wait for the visits.
const LONGEST_VISIT: Duration = Duration::from_secs(1);
/// A server that has failed a visit is passed over for this long.
const REST: Duration = Duration::from_secs(5);

pub struct Store {
    pub pool: String,
    pub servers: Arc<Servers>,
    /// All that this sidecar has read, merged.
    pub record: watch::Sender<Option<Record>>,
    connections: Mutex<HashMap<Address, Direct>>,
    failed: Mutex<HashMap<Address, Instant>>,
}

impl Store {
    pub fn new(pool: String, servers: Arc<Servers>) -> Store {
        let (record, connections, failed) = Default::default();
        Store { pool, servers, record, connections, failed }
    }

    /// The address is part of it, so that sidecars which spell the servers differently keep records of their own.
    pub fn key(&self, server: &Address, ending: &str) -> String {
        format!("memrouter:shared:resize:1:{:016x}{ending}", xxh3_64(format!("{}\n{server}", self.pool).as_bytes()))
    }

    pub fn known(&self) -> Option<Record> {
        self.record.borrow().clone()
    }

    pub fn merge(&self, record: &Record) {
        self.record.send_if_modified(|known| {
            let merged = Some(known.as_ref().map_or_else(|| record.clone(), |known| known.merged(record)));
            std::mem::replace(known, merged) != *known
        });
    }

    pub fn is_worth_a_visit(&self, server: &Address) -> bool {
        let mut failed = self.failed.lock();
        failed.retain(|_, at| at.elapsed() < REST);
        !failed.contains_key(server) && self.servers.find(server).is_none_or(|server| server.health() != Health::Down)
    }

    /// Closes the connections to all other servers.
    pub fn stay_with(&self, servers: &[config::Server]) {
        self.connections.lock().retain(|address, _| servers.iter().any(|server| server.address == *address));
    }

    /// Merges the server's copy, and replaces it if it is behind. Says whether the server answered.
    pub async fn visit(&self, server: &config::Server, accepts: impl Fn(&Record) -> bool) -> bool {
        let visit = async {
            let kept = self.connections.lock().remove(&server.address);
            // The server may have closed an idle connection.
            if let Some(mut direct) = kept
                && self.exchange(&mut direct, &server.address, &accepts).await.is_ok()
            {
                return Ok(direct);
            }
            let (mut direct, _) = Direct::open(server, self.servers.settings()).await?;
            self.exchange(&mut direct, &server.address, &accepts).await.map(|()| direct)
        };
        let Ok(Ok(direct)) = tokio::time::timeout(LONGEST_VISIT, visit).await else {
            self.failed.lock().insert(server.address.clone(), Instant::now());
            return false;
        };
        self.connections.lock().insert(server.address.clone(), direct);
        true
    }

    async fn exchange(
        &self,
        direct: &mut Direct,
        server: &Address,
        accepts: impl Fn(&Record) -> bool,
    ) -> Result<(), Failure> {
        let key = self.key(server, "");
        let answers = direct.run(&[Command::Expire(key.clone(), KEPT_FOR), Command::Get(key.clone())]).await?;
        let theirs = match answers.last() {
            // Reading it builds its hashes, which is worth sparing.
            Some(Answer::Item(bytes, _)) if self.known().is_some_and(|ours| stored::write(&ours) == *bytes) => {
                return Ok(());
            }
            Some(Answer::Item(bytes, _)) => stored::read(bytes, now()).filter(accepts),
            _ => None,
        };
        theirs.iter().for_each(|theirs| self.merge(theirs));
        if let Some(ours) = self.known().filter(|ours| Some(ours) != theirs.as_ref()) {
            direct.one(Command::Set(key, stored::write(&ours).into(), KEPT_FOR)).await?;
        }
        Ok(())
    }

    pub async fn erase(&self, server: &config::Server) {
        let erase = async {
            let (mut direct, _) = Direct::open(server, self.servers.settings()).await?;
            direct.one(Command::Delete(self.key(&server.address, ""))).await
        };
        tokio::time::timeout(LONGEST_VISIT, erase).await.ok();
    }
}
