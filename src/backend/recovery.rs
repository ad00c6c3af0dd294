//! Bringing a server back: probe it, wait out the writes that it may still run, deliver what it
//! is owed, and only then let it be read.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::future::{join_all, try_join_all};

use super::backoff::Backoff;
use super::greeting::{Greeted, greet};
use super::server::Server;
use crate::journal::Due;
use crate::metrics::Health;
use crate::protocol::{Cause, Failure, Ttl};

/// How long a server that answers probes has to finish an abandoned connection. After a partition
/// the kernel may not retry that one for minutes, so it is reset instead.
const PATIENCE: Duration = Duration::from_secs(5);
/// Enough to single out a few dozen keys.
const MAX_FAILED_BATCHES: usize = 256;

/// Runs for as long as the server is in the route file.
pub async fn tend(server: Arc<Server>) {
    tokio::join!(keep_up(&server), deliver_postponed(&server));
}

async fn keep_up(server: &Server) {
    let mut backoff = Backoff::new(server.settings.first_probe, server.settings.longest_probe);
    loop {
        let up_since = Instant::now();
        while server.health() == Health::Up {
            tokio::select! {
                () = server.went_down.notified() => {}
                () = server.account.fell_into_debt() => {}
            }
        }
        backoff.note_uptime(up_since.elapsed());
        // Boxed, so that ten thousand healthy servers do not each carry its state.
        Box::pin(bring_back(server, &mut backoff)).await;
    }
}

async fn bring_back(server: &Server, backoff: &mut Backoff) {
    let replayed = server.replayed.load(Relaxed);
    while server.health() != Health::Up {
        if server.health() == Health::Down && !server.probe_at_once.swap(false, Relaxed) {
            tokio::time::timeout(backoff.next(fastrand::f64()), server.probe_now.notified()).await.ok();
        }
        if let Err(failure) = recover(server).await {
            tracing::debug!(server = server.name, reason = failure.message(), "still down");
            server.take_down(&failure);
            server.failed_probes.fetch_add(1, Relaxed);
        }
    }
    server.probe_now.notify_waiters();
    tracing::info!(server = server.name, replayed = server.replayed.load(Relaxed) - replayed, "server is up");
}

async fn recover(server: &Server) -> Result<(), Failure> {
    // It must not come up merely because its last debt is paid.
    server.advance(Health::Up, Health::Replaying);
    let mut greeted = greet(server, &server.spec()).await?;
    let start = Instant::now();
    let old_writes_may_run = || {
        if start.elapsed() > PATIENCE {
            server.stop_waiting.notify_waiters();
        }
        server.has_writers()
    };
    greeted.direct.settle(old_writes_may_run).await?;
    server.old_writes.store(false, Relaxed);
    server.note_answer();
    server.advance(Health::Down, Health::Replaying);

    let mut due = Due::Nothing;
    loop {
        due = server.account.settle(due).await;
        match &due {
            Due::Deletes { keys, .. } => {
                let gone = deliver(server, &mut greeted, keys).await?;
                let refused: Vec<_> = keys.iter().zip(gone).filter(|(_, gone)| !gone).map(|(key, _)| key).collect();
                server.replayed.fetch_add((keys.len() - refused.len()) as u64, Relaxed);
                postpone(server, refused.into_iter()).await?;
            }
            Due::Flush { .. } => {
                tracing::warn!(server = server.name, "flushing the server, because what it missed is not all known");
                let complain = |failure: &Failure| {
                    server.complain("the server stays out until it takes a flush", failure.message())
                };
                greeted.direct.flush(Ttl(0)).await.inspect_err(complain)?;
            }
            Due::Unknown => {
                stay_out(server).await;
                return Ok(());
            }
            Due::Nothing => {
                *server.returned_at.lock() = Some(Instant::now());
                server.advance(Health::Replaying, Health::Up);
                return Ok(());
            }
        }
    }
}

/// Says for each key whether it is gone. If the server fails a batch and still greets us, the batch is
/// halved until the key at fault is alone, so that no key holds up the others.
async fn deliver(server: &Server, greeted: &mut Greeted, keys: &[Box<[u8]>]) -> Result<Vec<bool>, Failure> {
    let (mut gone, mut batches, mut failures) = (Vec::new(), vec![keys], 0);
    while let Some(batch) = batches.pop() {
        match greeted.direct.delete(greeted.profile.dialect, batch).await {
            Ok(outcomes) => gone.extend(outcomes),
            Err(failure) if failures == MAX_FAILED_BATCHES => return Err(failure),
            Err(_) => {
                (*greeted, failures) = (greet(server, &server.spec()).await?, failures + 1);
                match batch.split_at(batch.len() / 2) {
                    ([], alone) => gone.extend(alone.iter().map(|_| false)),
                    (first, second) => batches.extend([second, first]),
                }
            }
        }
    }
    Ok(gone)
}

async fn deliver_postponed(server: &Server) {
    loop {
        server.postponed.added.notified().await;
        let mut backoff = Backoff::new(server.settings.first_probe, server.settings.longest_probe);
        while server.postponed.len() > 0 {
            // While it is out, an old write may still land after the delete.
            if server.health() != Health::Up || Box::pin(offer_postponed(server)).await != Ok(true) {
                tokio::time::timeout(backoff.next(fastrand::f64()), server.probe_now.notified()).await.ok();
            }
        }
    }
}

/// Returns whether the server took them all.
async fn offer_postponed(server: &Server) -> Result<bool, Failure> {
    let mut greeted = greet(server, &server.spec()).await?;
    let (keys, holds) = server.postponed.list();
    if let Some(abandoned) = server.postponed.unsettled() {
        greeted.direct.settle(|| false).await?;
        server.postponed.note_settled(abandoned);
    }
    let gone = deliver(server, &mut greeted, &keys).await?;
    server.replayed.fetch_add(gone.iter().filter(|gone| **gone).count() as u64, Relaxed);
    server
        .postponed
        .strike_off(keys.into_iter().zip(holds).zip(&gone).filter(|(_, gone)| **gone).map(|(delete, _)| delete));
    Ok(!gone.contains(&false))
}

/// Delivers debts from the shared journal. Any that the server refuses become our own.
pub async fn deliver_for_fleet(server: &Server, keys: &[Box<[u8]>]) -> Result<(), Failure> {
    let delivery = async {
        let mut greeted = settled(server).await?;
        let gone = deliver(server, &mut greeted, keys).await?;
        server.replayed.fetch_add(gone.iter().filter(|gone| **gone).count() as u64, Relaxed);
        let refused = || keys.iter().zip(&gone).filter(|(_, gone)| !**gone).map(|(key, _)| key);
        postpone(server, refused()).await?;
        join_all(refused().map(|key| server.share(key))).await;
        Ok(())
    };
    delivery.await.inspect_err(|failure| note_failed_delivery(server, failure))
}

pub async fn flush_for_fleet(server: &Server) -> Result<(), Failure> {
    let mut greeted = settled(server).await.inspect_err(|failure| note_failed_delivery(server, failure))?;
    let complain =
        |failure: &Failure| server.complain("the server stays out until it takes a flush", failure.message());
    greeted.direct.flush(Ttl(0)).await.inspect_err(complain)?;
    tracing::warn!(server = server.name, "flushed the server, because the shared journal lacks some of what it missed");
    server.flushes.fetch_add(1, Relaxed);
    Ok(())
}

async fn settled(server: &Server) -> Result<Greeted, Failure> {
    let mut greeted = greet(server, &server.spec()).await?;
    greeted.direct.settle(|| false).await.map(|()| greeted)
}

/// Leaves the next delivery to a sidecar that can reach the server.
fn note_failed_delivery(server: &Server, failure: &Failure) {
    if failure.cause != Cause::Declined {
        server.take_down(failure);
    }
}

async fn postpone(server: &Server, keys: impl Iterator<Item = &Box<[u8]>>) -> Result<(), Failure> {
    let postponed: Option<Vec<_>> = keys.map(|key| server.postponed.add(key)).collect();
    let too_many = Failure::fixed(Cause::Remote, "the server refuses too many of the deletes that it is owed");
    try_join_all(postponed.ok_or(too_many)?).await.map(drop).map_err(|refusal| Failure::new(Cause::Journal, refusal))
}

async fn stay_out(server: &Server) {
    tracing::error!(
        server = server.name,
        "the server stays out, because what it missed is not all known; restart with --journal-overflow flush \
         to have it flushed, or accept its old values with `memrouter journal drop`"
    );
    while server.health() != Health::Down {
        server.went_down.notified().await;
    }
}
