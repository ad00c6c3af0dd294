//! `WarmUpRoute`: a cold cluster fills itself from a warm one.
//!
//! The warm cluster can hear of a change later than the cold one does, and its old value would
//! then be copied in for good. With `hold_off`, a delete leaves a marker in the cold cluster for
//! that long, and no copy is served or stored while it is there.

use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::metrics::Event;
use crate::protocol::{Cause, Class, Flags, Item, Key, Op, Reply, Request, Ttl, unix_now};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{Handle, Hop, Route, When};
use crate::route::parts::outdated;
use crate::route::parts::purge::delete_on_all;

struct WarmUp {
    cold: Handle,
    warm: Handle,
    exptime: Option<Ttl>,
    hold_off: u32,
    context: Rc<Context>,
}

impl Blueprint for node::WarmUp {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(WarmUp {
            cold: builder.child(self.cold),
            warm: builder.child(self.warm),
            exptime: self.exptime.map(|seconds| Ttl(seconds as i32)),
            hold_off: self.hold_off,
            context: builder.context.clone(),
        })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        vec![self.warm]
    }

    fn leaves_placeholders_in(&self) -> Vec<NodeId> {
        Vec::from_iter((self.hold_off > 0).then_some(self.cold))
    }
}

impl WarmUp {
    /// `cold` is the cold child's miss, lease or failure.
    async fn read_warm(&self, request: Rc<Request>, cold: Reply) -> Reply {
        let only_asks_about_it = matches!(request.op, Op::Metaget | Op::Me) || request.op == Op::Mg && cold.is_error();
        if only_asks_about_it {
            let reply = self.warm.ask(request.clone()).await;
            return if self.is_held_off(&request).await { cold } else { reply };
        }
        let started = Instant::now();
        let meta = if self.exptime.is_some() { Flags::default() } else { Flags::of("t") };
        let item = match self.warm.ask(Request { meta, ..request.sibling(Op::Get) }).await {
            Reply::Hit(item) => item,
            warm => return if request.op == Op::Get { warm } else { cold },
        };

        // The lease comes before the look at the marker, and a delete sets the marker first. So a
        // delete that the look misses is certain to void the lease.
        let lease = match &cold {
            Reply::Lease { .. } => cold.clone(),
            _ if self.hold_off > 0 => {
                self.cold.ask(Request { routed_as: Op::Get, ..request.sibling(Op::LeaseGet) }).await
            }
            _ => Reply::MISS,
        };
        if lease.is_success() {
            return self.cold.ask(request).await;
        }
        let outlived_marker = || self.hold_off > 0 && started.elapsed() > Duration::from_secs(self.hold_off.into());
        if self.is_held_off(&request).await || outlived_marker() {
            self.context.counters.count(Event::HeldOff);
            if !matches!(cold, Reply::Lease { .. }) {
                self.copy(&request, &Item::default(), Ttl::EXPIRED, &lease, ReplyTo::Nobody);
            }
            return cold;
        }

        self.context.counters.count(Event::WarmHit);
        let ttl = if request.op.is_gat() { request.ttl } else { self.exptime.unwrap_or(item.ttl()) };
        let is_answered = matches!(request.op, Op::Get | Op::LeaseGet);
        // The client's next delete would void a lease, but must not get ahead of an `add`.
        let may_land_late = || lease == Reply::MISS && self.cold.may_be_overtaken(&Rc::new(request.sibling(Op::Add)));
        if is_answered && !may_land_late() {
            self.copy(&request, &item, ttl, &lease, ReplyTo::Nobody);
            return Reply::Hit(item);
        }
        let (to, copied) = ReplyTo::future();
        self.copy(&request, &item, ttl, &lease, to);
        copied.await;
        // The others return a CAS or more, which has to be the cold child's.
        if is_answered { Reply::Hit(item) } else { self.cold.ask(request).await }
    }

    /// Stores in the cold child: under `lease` if that is one, or else if the key is absent.
    fn copy(&self, request: &Request, item: &Item, ttl: Ttl, lease: &Reply, to: ReplyTo) {
        match lease {
            Reply::Lease { item: placeholder, .. } => {
                let fill = Request {
                    number: placeholder.cas(),
                    routed_as: Op::Add,
                    ..request.storing(Op::LeaseSet, item, ttl)
                };
                self.cold.send(fill, to);
            }
            _ if self.hold_off > 0 => to.send(Reply::MISS),
            _ => self.cold.send(request.storing(Op::Add, item, ttl), to),
        }
    }

    /// A marker that cannot be read counts as there.
    async fn is_held_off(&self, request: &Request) -> bool {
        self.hold_off > 0 && self.cold.ask(marker(request, Op::Get)).await != Reply::MISS
    }

    async fn delete_with_hold_off(&self, request: Rc<Request>) -> Reply {
        // memcached's clock ticks in seconds, and a late tick skips one. So a lifetime can end two early.
        let ttl = Ttl::lasting(i64::from(self.hold_off) + 2, unix_now());
        self.cold.ask(Request { ttl, value: "1".into(), ..marker(&request, Op::Set) }).await;
        self.delete(&request).await
    }

    fn delete(&self, request: &Rc<Request>) -> impl Future<Output = Reply> + use<> {
        delete_on_all(&[&self.cold, &self.warm], request)
    }
}

/// Named by a hash, so that the longest key has a marker too.
fn marker(request: &Request, op: Op) -> Request {
    let key = format!("memrouter:hold-off:{:032x}", xxhash_rust::xxh3::xxh3_128(&request.key));
    Request { key: Key::new(key.as_bytes()), ..request.sibling(op) }
}

impl Route for WarmUp {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match request.op.class() {
            Class::Read => {
                let (route, asked) = (self.clone(), request.clone());
                let next = move |reply: Reply| {
                    if reply.cause() == Some(Cause::Lost) {
                        return to.send(reply);
                    }
                    if !reply.is_success() {
                        return to.after(async move { route.read_warm(asked, reply).await });
                    }
                    route.context.counters.count(Event::ColdHit);
                    to.send(reply);
                };
                self.cold.send(request, ReplyTo::then(next));
            }
            Class::Delete if self.hold_off > 0 => to.after(async move { self.delete_with_hold_off(request).await }),
            Class::Delete => to.after(self.delete(&request)),
            _ => outdated::send(self.hops(&request), to),
        }
    }

    fn sends_at_once(&self, request: &Request) -> bool {
        self.hold_off == 0 || request.op.class() != Class::Delete
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        match request.op.class() {
            Class::Read => When::AfterMiss.after_first([&self.cold, &self.warm], request),
            Class::Delete => When::Always.after_first([&self.cold, &self.warm], request),
            _ => outdated::hops(&self.cold, [&self.warm], request),
        }
    }
}
