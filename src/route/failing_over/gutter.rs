//! What a cap on lifetimes adds to failover: nothing stays in the later children for long, and the
//! journal knows until when something might.

use crate::metrics::Event;
use crate::protocol::{Cause, Failure, Op, Reply, Request, Ttl, unix_now};
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::leaf::DEFAULT_LEASE;

#[derive(Clone, Copy)]
pub struct Gutter {
    cap: u32,
    /// How many seconds after a request sets out its item can still be there.
    lasts: u64,
}

impl Gutter {
    /// Tells the journal how long its items can last.
    pub fn declare(cap: u32, builder: &Builder) -> Gutter {
        let slowest = builder.plan.servers.iter().map(|server| server.connect_timeout + server.timeout).max();
        // One second for memcached's clock, one for ours, and one that is added to a lease.
        let seconds = Ttl(cap as i32).remaining(unix_now()).unwrap_or(0).max(0) as u64;
        let lasts = seconds + slowest.unwrap_or_default().as_secs() + 3;
        builder.context.servers.journal.gutter.declare(lasts);
        Gutter { cap, lasts }
    }

    pub fn cap_lifetimes(self, request: &mut Request) {
        let capped = |ttl: Ttl| ttl.capped(Ttl(self.cap as i32), unix_now());
        let asked = request.ttl;
        request.map_ttl(capped);
        if request.op == Op::LeaseGet {
            request.ttl = capped(if asked == Ttl::FOREVER { DEFAULT_LEASE } else { asked });
        }
    }

    /// Opens the window in which writes clear the gutter. A request that may store waits until that is saved,
    /// and until the fleet has opened its windows too.
    pub async fn open(self, request: &Request, context: &Context) -> Result<(), Failure> {
        // A read opens the window too, since other sidecars are filling the gutter meanwhile.
        let may_store = !request.op.is_plain_get();
        if let Some(saved) = context.servers.journal.gutter.extend(self.lasts, may_store).filter(|_| may_store) {
            saved.await.map_err(|refusal| Failure::new(Cause::Journal, refusal))?;
        }
        if may_store {
            context.servers.sharing().announce_gutter().await;
        }
        Ok(())
    }
}

pub fn count(context: &Context, request: &Request, reply: &Reply) {
    context.counters.count(Event::GutterRequest);
    if request.op.is_read() {
        context.counters.count(if reply.is_success() { Event::GutterHit } else { Event::GutterMiss });
    }
}
