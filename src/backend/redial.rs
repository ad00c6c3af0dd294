//! The task behind a link: opens its connections, and judges each one that breaks.
//!
//! memcached also drops replies and connections when it is short of memory. That is no outage, and
//! taking it for one would send the server's locks to the gutter.

use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use futures::FutureExt;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::Link;
use super::batch::Call;
use super::connection::{self, Broken};
use super::greeting::{Greeted, greet};
use super::outbox::Sending;
use crate::net::{self, Stream};
use crate::protocol::{Cause, Failure, Request};

/// Between two tries at a server that refuses connections.
const PAUSE: Duration = Duration::from_millis(20);

/// Calls, each with the time at which it was sent, if it was.
type Unanswered = Vec<(Call, Option<Instant>)>;

/// Serves the link until it has no connection and nothing to send.
pub async fn run(link: Rc<Link>) {
    let mut spare = None;
    loop {
        let opened = match spare.take() {
            Some(greeted) => Ok(greeted),
            None => open(&link).await,
        };
        match opened {
            Ok(greeted) => {
                if let Err(mut broken) = connection::serve(&link, greeted).await {
                    match Box::pin(examine(&link, &mut broken)).await {
                        Found::Up(greeted) => spare = greeted,
                        Found::Out => return abandon(link, broken).await,
                    }
                    link.server.complain("the server lost a connection's replies", broken.failure.message());
                    decline(&link, broken.calls, Failure::new(Cause::Declined, broken.failure.message()));
                }
            }
            Err(failure) if failure.cause == Cause::Declined => {
                decline(&link, unsent(&link).collect(), failure);
                tokio::time::sleep(PAUSE).await;
            }
            Err(failure) => return fail(&link, Vec::new(), failure),
        }
        if link.outbox.is_empty() {
            link.outbox.task.set(Sending::NoTask);
            return;
        }
        link.outbox.task.set(Sending::Busy);
    }
}

async fn open(link: &Link) -> Result<Greeted, Failure> {
    link.follow_predecessors().await?;
    let mut greeted = greet(&link.server, &link.spec).await?;
    if link.server.old_writes.load(Ordering::Relaxed) {
        greeted.direct.settle(|| false).await?;
        link.server.old_writes.store(false, Ordering::Relaxed);
    }
    Ok(greeted)
}

enum Found {
    /// It will run nothing more from the old connection. A new one may have been opened to find out.
    Up(Option<Greeted>),
    Out,
}

/// The calls stay unanswered meanwhile, so no client can act on a write that has yet to land.
async fn examine(link: &Link, Broken { stream, calls, failure }: &mut Broken) -> Found {
    if failure.cause == Cause::Timeout || calls.is_empty() && failure.cause != Cause::Declined {
        return Found::Out;
    }
    let changes = calls.iter().any(|(call, _)| !call.request.only_looks());
    if changes && timeout(link.spec.timeout, drain(stream)).await.is_err() {
        return Found::Out;
    }
    if failure.cause == Cause::Declined {
        return Found::Up(None);
    }
    match greet(&link.server, &link.spec).await {
        // Something in between may have closed the connection, with the write still on its way.
        Ok(mut greeted) => match has_write(calls) && greeted.direct.settle(|| false).await.is_err() {
            true => Found::Out,
            false => Found::Up(Some(greeted)),
        },
        Err(refusal) if refusal.cause == Cause::Declined => Found::Up(None),
        Err(_) => Found::Out,
    }
}

/// Ends when the server has run or dropped all that it was sent, which it shows by closing its end.
async fn drain(stream: &mut Stream) {
    stream.shutdown().await.ok();
    tokio::io::copy(stream, &mut tokio::io::sink()).await.ok();
}

fn has_write(calls: &Unanswered) -> bool {
    calls.iter().any(|(call, _)| call.request.op.writes_value())
}

fn unsent(link: &Link) -> impl Iterator<Item = (Call, Option<Instant>)> + use<> {
    link.outbox.take_calls().into_iter().map(|call| (call, None))
}

/// Fails some calls of a server that stays up.
fn decline(link: &Rc<Link>, calls: Unanswered, failure: Failure) {
    for (call, sent_at) in calls {
        if !call.request.op.is_read() {
            link.server.unconfirmed.note_lost(&call.request.key);
        }
        link.finish(call, failure.clone().into(), sent_at);
    }
    // What waits behind a change that has been lost must not get ahead of the delete that stands in for it.
    link.fail_unsent(|request| link.check_key(request));
    link.window().admit();
    link.publish_outstanding();
}

/// Fails the calls that were `sent`, and then those that were not, and counts that against the server.
fn fail(link: &Rc<Link>, mut sent: Unanswered, failure: Failure) {
    let unanswered_write = sent.iter().fold(false, |any, (call, _)| any | keeps_server_out(link, &call.request));
    sent.extend(unsent(link));
    if failure.cause == Cause::Timeout {
        link.window().note_timeout(link.spec.timeout);
    }
    link.server.note_failure(&failure, sent.len(), unanswered_write);
    link.outbox.task.set(Sending::NoTask);
    for (call, sent_at) in sent {
        link.finish(call, failure.clone().into(), sent_at);
    }
    link.window().admit();
    link.publish_outstanding();
}

/// A write that is unanswered may yet run. With a shared journal, a set then excludes only its own key, in the whole fleet.
fn keeps_server_out(link: &Link, request: &Request) -> bool {
    let server = &link.server;
    if !server.is_shared() || !request.op.writes_value() {
        return request.op.writes_value();
    }
    server.postponed.note_abandoned();
    if request.is_plain_set() && server.postponed.add(&request.key).is_some() {
        let (unposted, posted) = (server.settings.sharing.unposted(), server.share(&request.key));
        net::spawn(posted.map(move |()| drop(unposted)));
        return false;
    }
    server.old_writes.store(true, Ordering::Relaxed);
    true
}

/// Fails everything. If a write is among it, stays until the server has run or dropped that write.
async fn abandon(link: Rc<Link>, Broken { mut stream, calls, failure }: Broken) {
    let server = link.server.clone();
    let failure = if failure.cause == Cause::Declined { Failure::TIMEOUT } else { failure };
    if server.is_shared() {
        // Other sidecars cannot wait for this connection, so it is reset before they hear of any debt.
        drop(stream);
        return fail(&link, calls, failure);
    }
    let writer = has_write(&calls).then(|| server.writer());
    fail(&link, calls, failure);
    if writer.is_some() {
        tokio::select! {
            () = drain(&mut stream) => {}
            () = server.stop_waiting.notified() => {}
            () = server.retired.cancelled() => {}
        }
    }
}
