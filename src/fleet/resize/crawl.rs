//! Going through all of a server's keys, which a resize does twice.
//!
//! Before step 2, each new owner is *swept* of the copies that it has from an earlier time as the owner. Before
//! step 3, each old owner's small items are *carried* over, so that no lock or counter is lost for want of a read.
//! One sidecar does each server, and leaves a mark there for the others.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use super::listing::{Listed, Listing, Stop};
use super::spool::Spool;
use super::store::Store;
use crate::backend::{Direct, Greeted, greet};
use crate::config::{self, Placement};
use crate::fleet::command::{Answer, Command};
use crate::fleet::pool::Connection;
use crate::protocol::{Cause, Failure, Key, Ttl};

/// Seconds for which a sidecar that has died keeps the others from the job.
const CLAIMED_FOR: u32 = 10;
const RENEW_EVERY: Duration = Duration::from_secs(2);
/// A server says nothing while it passes over empty buckets and dead items.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
const MARKED_FOR: u32 = 86_400;
const DONE: &[u8] = b"done";
/// Keys that are deleted or carried at once.
const BATCH: usize = 128;
/// A value of up to 256 bytes, and the most that memcached adds to it and its key.
const SMALL_ITEM: usize = 256 + 67;

/// Tells the claims of this process from those of others, so that it can take up a job that it has dropped.
static CLAIM: LazyLock<String> = LazyLock::new(|| format!("{:016x}", fastrand::u64(..)));

const UNKNOWN: Failure = Failure::fixed(Cause::Local, "it is not in the routes yet");
pub const CLAIMED: Failure = Failure::fixed(Cause::Local, "another sidecar is at work on it");
const NOT_MEMCACHED: Failure = Failure::fixed(Cause::Remote, "it is a proxy, which cannot list its keys");

/// Keys for a worker to copy to their new owners, as their old owner has them.
pub struct Carry {
    pub pool: String,
    /// Each with the length of its routing prefix.
    pub keys: Vec<(Key, usize)>,
    pub done: oneshot::Sender<bool>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Job {
    Sweep,
    Carry,
}

pub struct Crawl<'a> {
    pub job: Job,
    pub store: &'a Store,
    /// The record's.
    pub number: u64,
    pub old: &'a Arc<Placement>,
    pub new: &'a Arc<Placement>,
    pub keep_routing_prefix: bool,
    pub carrier: &'a mpsc::Sender<Carry>,
}

impl Crawl<'_> {
    /// `Ok` when this sidecar or another has done the job on the server.
    pub async fn run(&self, server: &config::Server) -> Result<(), Failure> {
        let known = self.store.servers.find(&server.address).ok_or(UNKNOWN)?;
        let mut control = greet(&known, server).await?;
        let job = if self.job == Job::Sweep { "swept" } else { "carried" };
        let mark = self.store.key(&server.address, &format!(":{}:{job}", self.number));
        let claim = [Command::Add(mark.clone(), CLAIM.clone().into(), CLAIMED_FOR), Command::Get(mark.clone())];
        // A server with no room for a mark is gone through all the same.
        if let [Answer::No, Answer::Item(state, _)] = &control.direct.run(&claim).await?[..]
            && state != CLAIM.as_bytes()
        {
            return if state == DONE { Ok(()) } else { Err(CLAIMED) };
        }
        let outcome = match self.go_through(server, &mut control, &mark).await {
            Ok(keys) => {
                tracing::info!(pool = self.store.pool, server = known.name, keys, "{job} a server's keys");
                Ok(())
            }
            Err(Stop::Refused(why)) => self.do_without_list(&known.name, &mut control, &why).await,
            Err(Stop::Failed(failure)) => Err(failure),
        };
        let end = if outcome.is_ok() { Command::Set(mark, DONE.into(), MARKED_FOR) } else { Command::Delete(mark) };
        control.direct.one(end).await.ok();
        outcome
    }

    /// Gives the number of keys that it has acted on. It rests for as long as it has worked, and the server with it.
    async fn go_through(&self, server: &config::Server, control: &mut Greeted, mark: &str) -> Result<usize, Stop> {
        let mut renewed = Instant::now();
        let mut keys = self.list(server, control, mark, &mut renewed).await?.read_back()?;
        let (mut count, mut rested) = (0, Instant::now());
        loop {
            let batch = keys.take(BATCH)?;
            if batch.is_empty() {
                return Ok(count);
            }
            renew(control, mark, &mut renewed).await?;
            self.act(&batch, control).await?;
            rest(&mut rested).await;
            count += batch.len();
        }
    }

    /// Reads the whole list without a pause. memcached 1.6.18 holds an item lock while it waits for the reader,
    /// and every request that needs that lock waits with it.
    async fn list(
        &self,
        server: &config::Server,
        control: &mut Greeted,
        mark: &str,
        renewed: &mut Instant,
    ) -> Result<Spool, Stop> {
        if !control.profile.is_memcached {
            return Err(Stop::Refused(NOT_MEMCACHED));
        }
        let patient = config::Server { timeout: LONGEST_SILENCE, ..server.clone() };
        let mut listing = Listing::new(Direct::open(&patient, self.store.servers.settings()).await?.0);
        let mut spool = Spool::new();
        let (listed, mut is_listed) = oneshot::channel::<()>();
        let reading = async {
            let _listed = listed;
            while let Some(items) = listing.next().await? {
                items.into_iter().filter_map(|item| self.chosen(item, server)).try_for_each(|key| spool.push(key))?;
            }
            Ok::<(), Stop>(())
        };
        // It ends between two renewals, so that no reply is left on the connection.
        let renewing = async {
            while tokio::time::timeout(RENEW_EVERY, &mut is_listed).await.is_err() {
                renew(control, mark, renewed).await?;
            }
            Ok::<(), Failure>(())
        };
        let (reading, renewing) = futures::future::join(reading, renewing).await;
        reading?;
        renewing?;
        Ok(spool)
    }

    /// The key and the length of its routing prefix, if the job concerns it.
    fn chosen(&self, Listed { key, size }: Listed, server: &config::Server) -> Option<(Key, usize)> {
        let (has, lacks) = if self.job == Job::Sweep { (self.new, self.old) } else { (self.old, self.new) };
        let moves = |prefix: &usize| {
            let unprefixed = Key::new(&key[*prefix..]);
            has.puts(unprefixed.routing_part(), &server.address)
                && !lacks.puts(unprefixed.routing_part(), &server.address)
        };
        // What looks like a prefix may be part of the key.
        let prefix = key.split_prefix().filter(|_| self.keep_routing_prefix).map(|(prefix, _)| prefix.len());
        let is_wanted = !key.starts_with(Key::RESERVED) && (self.job == Job::Sweep || size <= key.len() + SMALL_ITEM);
        let prefix = prefix.into_iter().chain([0]).filter(|_| is_wanted).find(moves)?;
        Some((key, prefix))
    }

    async fn act(&self, keys: &[(Key, usize)], control: &mut Greeted) -> Result<(), Failure> {
        let is_done = match self.job {
            Job::Sweep => {
                let keys: Vec<_> = keys.iter().map(|(key, _)| key[..].into()).collect();
                !control.direct.delete(control.profile.dialect, &keys).await?.contains(&false)
            }
            Job::Carry => {
                let (done, carried) = oneshot::channel();
                self.carrier.send(Carry { pool: self.store.pool.clone(), keys: keys.to_vec(), done }).await.ok();
                carried.await == Ok(true)
            }
        };
        is_done.then_some(()).ok_or(Failure::fixed(Cause::Remote, "a server failed for some of its keys"))
    }

    async fn do_without_list(&self, server: &str, control: &mut Greeted, why: &Failure) -> Result<(), Failure> {
        let (pool, reason) = (&self.store.pool, why.message());
        if self.job == Job::Carry {
            tracing::warn!(pool, server, reason, "the server does not list its keys, so only those in use are copied");
            return Ok(());
        }
        // A proxy would pass the flush on to servers that are not this pool's to empty.
        if !control.profile.is_memcached {
            return Err(why.clone());
        }
        let neither = |flush: Failure| format!("it takes neither a sweep nor a flush; {}", flush.message());
        control.direct.flush(Ttl(0)).await.map_err(|flush| Failure::new(Cause::Remote, neither(flush)))?;
        tracing::warn!(pool, server, reason, "flushed the server, because it gains keys and cannot be swept");
        Ok(())
    }
}

async fn rest(since: &mut Instant) {
    tokio::time::sleep(since.elapsed().min(RENEW_EVERY)).await;
    *since = Instant::now();
}

/// Keeps the claim on the job, if that is due.
async fn renew(control: &mut Greeted, mark: &str, last: &mut Instant) -> Result<(), Failure> {
    if last.elapsed() >= RENEW_EVERY {
        control.direct.one(Command::Expire(mark.into(), CLAIMED_FOR)).await?;
        *last = Instant::now();
    }
    Ok(())
}
