//! `L1L2SizeSplitRoute`: small values live in L1. A large one lives in L2, with a marker in L1, in mcrouter's layout.
//!
//! The marker of a `set` is empty, and the value has the same key. That of a lease's fill holds a number, which is
//! added to the value's key, so a fill that is refused has overwritten nothing. A value in L2 is read only through
//! its marker, so every other command needs only L1.

use std::rc::Rc;

use bytes::Bytes;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::translate::{reply_with, revealing};
use crate::protocol::{Cause, Class, Failure, Item, Key, Op, Reply, Request, Ttl, unix_now};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{Handle, Hop, Route, When};

const MARKER_FLAG: u32 = 0x20;
/// A longer key has no room for the number.
const LONGEST_KEY: usize = 231;

const FLAG_IS_TAKEN: Reply =
    Reply::Refused(Bytes::from_static(b"CLIENT_ERROR L1L2SizeSplitRoute keeps the flag 32 for itself"));
const VALUE_IS_GONE: Failure = Failure::fixed(Cause::Local, "L1 has a marker for a value that L2 lacks");

struct SizeSplit {
    l1: Handle,
    l2: Handle,
    settings: node::L1L2SizeSplit,
}

impl Blueprint for node::L1L2SizeSplit {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(SizeSplit { l1: builder.child(self.l1), l2: builder.child(self.l2), settings: self.clone() })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl SizeSplit {
    fn is_split(&self, request: &Request) -> bool {
        let node::L1L2SizeSplit { threshold, ttl_threshold, .. } = self.settings;
        (request.is_plain_set() || request.op == Op::LeaseSet)
            && (1..=request.value.len()).contains(&threshold)
            && (ttl_threshold == 0 || i64::from(request.stored_as().1.0) >= ttl_threshold.into())
            && request.key.len() <= LONGEST_KEY
    }

    async fn set(&self, request: Rc<Request>) -> Reply {
        let whole = whole_value(&request, b"");
        if self.settings.both_full_set {
            let reply = self.l1.ask(request).await;
            if reply.is_success() {
                self.l2.send(whole, ReplyTo::Nobody);
            }
            return reply;
        }
        let reply = self.l2.ask(whole).await;
        if reply.is_success() {
            return self.l1.ask(marker(&request, Bytes::new())).await;
        }
        // As on one memcached, a set that is refused removes the old value.
        if reply.is_declined() {
            self.l1.ask(request.sibling_delete()).await;
        }
        reply
    }

    async fn fill(&self, request: Rc<Request>) -> Reply {
        let number = Bytes::from(fastrand::u32(..).to_string());
        let whole = Rc::new(whole_value(&request, &number));
        if self.settings.both_full_set {
            self.l1.send(whole.clone(), ReplyTo::Nobody);
        }
        if self.l2.ask(whole).await.is_success() {
            return self.l1.ask(marker(&request, number)).await;
        }
        let ttl = request.ttl.capped(Ttl(self.settings.failure_ttl as i32), unix_now());
        self.l1.ask(Request { ttl, ..Request::clone(&request) }).await
    }

    /// `reply` is L1's.
    async fn follow_marker(&self, request: Rc<Request>, mut reply: Reply) -> Reply {
        let mut retries = if request.op == Op::Get { 0 } else { self.settings.retries };
        while let Some(marker) = marker_in(&reply) {
            let number = marker.value();
            // An `append` can have made anything of it.
            let found = match number.len() <= 20 && number.iter().all(u8::is_ascii_digit) {
                true => self.l2.ask(request.sibling(Op::Get).with_key(key_in_l2(&request, &number))).await,
                false => Reply::MISS,
            };
            // The children may share a server.
            let found = if marker_in(&found).is_some() { Reply::MISS } else { found };
            if let Some(item) = found.item() {
                return reply_with(&request, &reply, Item::new(item.value(), item.client_flags(), marker.cas()));
            }
            if request.op == Op::Get && number.is_empty() {
                return found;
            }
            self.expire(&request, &number).await;
            if found.is_error() || retries == 0 {
                return if found.is_error() { found } else { VALUE_IS_GONE.into() };
            }
            retries -= 1;
            reply = self.l1.ask(revealing(&request)).await;
        }
        as_asked(&request, reply)
    }

    /// While the marker is there, nobody can `add` the key or get a lease on it.
    async fn expire(&self, request: &Request, number: &Bytes) {
        let now = self.l1.ask(request.sibling(Op::Gets)).await;
        if let Some(marker) = marker_in(&now).filter(|marker| marker.value() == number) {
            self.l1.ask(Request { number: marker.cas(), ..request.storing(Op::Cas, &marker, Ttl::EXPIRED) }).await;
        }
    }
}

fn key_in_l2(request: &Request, number: &[u8]) -> Key {
    if number.is_empty() { request.key.clone() } else { Key::joined(&[&request.key, b"|==|", number]) }
}

fn whole_value(request: &Request, number: &[u8]) -> Request {
    let ((client_flags, ttl), key) = (request.stored_as(), key_in_l2(request, number));
    Request { key, client_flags, ttl, value: request.value.clone(), ..request.sibling(Op::Set) }
}

/// The same command, storing the marker.
fn marker(request: &Request, number: Bytes) -> Request {
    let mut marker = Request { value: number, client_flags: request.stored_as().0 | MARKER_FLAG, ..request.clone() };
    if marker.op == Op::Ms {
        marker.meta.set_number(b'F', marker.client_flags);
    }
    marker
}

fn marker_in(reply: &Reply) -> Option<Item> {
    reply.item().filter(|item| item.client_flags() & MARKER_FLAG != 0)
}

/// A reply from L1 that is no marker. A lease can come with a stale one, which is no value to show.
fn as_asked(request: &Request, reply: Reply) -> Reply {
    match reply {
        Reply::Lease { item, granted } if item.client_flags() & MARKER_FLAG != 0 => {
            Reply::Lease { item: Item::new("", 0, item.cas()), granted }
        }
        reply => reply.item().map(|item| reply_with(request, &reply, item)).unwrap_or(reply),
    }
}

impl Route for SizeSplit {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match request.op.class() {
            Class::Read if !matches!(request.op, Op::Metaget | Op::Me) => {
                let (l1, asked) = (self.l1.clone(), revealing(&request));
                let next = move |reply| match marker_in(&reply) {
                    Some(_) => to.after(async move { self.follow_marker(request, reply).await }),
                    None => to.send(as_asked(&request, reply)),
                };
                l1.send(asked, ReplyTo::then(next));
            }
            Class::Store if request.stored_as().0 & MARKER_FLAG != 0 => to.send(FLAG_IS_TAKEN),
            _ if !self.is_split(&request) => self.l1.send(request, to),
            _ if request.op == Op::LeaseSet => to.after(async move { self.fill(request).await }),
            _ => to.after(async move { self.set(request).await }),
        }
    }

    fn sends_at_once(&self, request: &Request) -> bool {
        request.op.class() != Class::Store
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        let may_be_large = request.op.is_read() || request.is_plain_set() || request.op == Op::LeaseSet;
        When::Sometimes.after_first([&self.l1].into_iter().chain(may_be_large.then_some(&self.l2)), request)
    }
}
