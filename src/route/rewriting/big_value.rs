//! `BigValueRoute`: stores a large value as chunks and an index, in mcrouter's layout.
//!
//! Chunk `i` is under `<key>:<i>:<suffix>`, and the key itself holds `1-<chunks>-<suffix>`. The
//! suffix is a hash of the value, so the chunks of two values never mix.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use tokio::sync::Semaphore;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::hash::key_hash;
use crate::protocol::translate::{reply_with, revealing};
use crate::protocol::{Class, Failure, Item, Key, Op, Reply, Request, Ttl};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{Handle, Hop, Route};
use crate::route::parts::vote::severity;

/// Marks an index.
const INDEX_FLAG: u32 = 0x8000;
/// Any client can write an index, so what it claims has a limit.
const MAX_JOINED: usize = 1 << 30;
const MAX_BATCH: usize = 1024;
/// The bytes being joined at a time. A client's own limit sees a value only once it is whole.
const JOINING_BYTES: usize = 32 << 20;
const LONGEST_WAIT_TO_JOIN: Duration = Duration::from_secs(10);

struct BigValue {
    child: Handle,
    threshold: usize,
    batch: usize,
    hide_flag: bool,
    room: Semaphore,
}

impl Blueprint for node::BigValue {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        let batch = if self.batch_size == 0 { MAX_BATCH } else { self.batch_size };
        Rc::new(BigValue {
            child: builder.child(self.child),
            threshold: self.threshold,
            batch,
            hide_flag: self.hide_reply_flag,
            room: Semaphore::new(JOINING_BYTES),
        })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl BigValue {
    /// Sends requests a batch at a time, until one does not succeed.
    async fn in_batches(
        &self,
        mut requests: impl Iterator<Item = Request>,
        mut each: impl FnMut(Reply) -> bool,
    ) -> Result<(), Reply> {
        loop {
            let replies = join_all(requests.by_ref().take(self.batch).map(|request| self.child.ask(request))).await;
            match replies.iter().max_by_key(|reply| severity(reply)) {
                None => return Ok(()),
                Some(worst) if !worst.is_success() => return Err(worst.clone()),
                Some(_) => {}
            }
            if !replies.into_iter().all(&mut each) {
                return Err(Reply::MISS);
            }
        }
    }

    async fn split(&self, request: &Request) -> Reply {
        let (suffix, (client_flags, ttl)) = (key_hash(&request.value).into(), request.stored_as());
        let chunks = request.value.chunks(self.threshold);
        let index = format!("1-{}-{suffix}", chunks.len());
        let store = |(number, value)| Request {
            client_flags,
            ttl,
            value: request.value.slice_ref(value),
            ..chunk(request, Op::Set, number, suffix)
        };
        if let Err(reply) = self.in_batches(chunks.enumerate().map(store), |_| true).await {
            if request.replaces_value() && reply.is_declined() {
                self.child.ask(request.sibling(Op::Delete)).await;
            }
            return reply;
        }
        let mut request = Request { value: index.into(), client_flags: client_flags | INDEX_FLAG, ..request.clone() };
        if request.op == Op::Ms {
            request.meta.set_number(b'F', request.client_flags);
        }
        self.child.ask(request).await
    }

    async fn join(&self, request: &Request, index: &[u8]) -> Result<Bytes, Reply> {
        let (chunks, suffix) = parse_index(index).ok_or(Reply::MISS)?;
        let size = chunks.saturating_mul(self.threshold).min(JOINING_BYTES);
        let Ok(Ok(_room)) = tokio::time::timeout(LONGEST_WAIT_TO_JOIN, self.room.acquire_many(size as u32)).await
        else {
            return Err(Failure::BUSY.into());
        };
        let mut value = Vec::with_capacity(size);
        let add = |reply: Reply| {
            value.extend_from_slice(&reply.item().unwrap_or_default().value());
            value.len() <= MAX_JOINED
        };
        self.in_batches((0..chunks).map(|number| chunk(request, Op::Get, number, suffix)), add).await?;
        Ok(value.into())
    }

    async fn read_chunks(&self, request: Rc<Request>, reply: Reply, index: Item) -> Reply {
        match self.join(&request, &index.value()).await {
            Ok(value) => {
                let client_flags =
                    if self.hide_flag { index.client_flags() & !INDEX_FLAG } else { index.client_flags() };
                reply_with(&request, &reply, Item::new(value, client_flags, index.cas()))
            }
            // While the index is there, nobody can get a lease to replace it.
            Err(miss) if request.op == Op::LeaseGet && !miss.is_error() => {
                self.child.ask(Request { number: index.cas(), ..request.storing(Op::Cas, &index, Ttl::EXPIRED) }).await;
                Some(self.child.ask(request).await).filter(|again| index_in(again).is_none()).unwrap_or(miss)
            }
            Err(reply) => reply,
        }
    }
}

fn chunk(request: &Request, op: Op, number: usize, suffix: u64) -> Request {
    Request { key: Key::joined(&[&request.key, format!(":{number}:{suffix}").as_bytes()]), ..request.sibling(op) }
}

fn parse_index(index: &[u8]) -> Option<(usize, u64)> {
    let (chunks, suffix) = str::from_utf8(index).ok()?.strip_prefix("1-")?.split_once('-')?;
    Some((chunks.parse().ok()?, suffix.parse().ok()?))
}

fn index_in(reply: &Reply) -> Option<Item> {
    reply.item().filter(|item| item.client_flags() & INDEX_FLAG != 0)
}

impl Route for BigValue {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match request.op.class() {
            Class::Read => {
                let (child, asked) = (self.child.clone(), revealing(&request));
                let next = move |reply: Reply| match (index_in(&reply), &reply) {
                    (Some(index), _) => to.after(async move { self.read_chunks(request, reply, index).await }),
                    (None, Reply::Lease { item, granted }) if item.client_flags() & INDEX_FLAG != 0 => {
                        to.send(Reply::Lease { item: Item::new("", 0, item.cas()), granted: *granted });
                    }
                    (None, _) => to.send(reply.item().map(|item| reply_with(&request, &reply, item)).unwrap_or(reply)),
                };
                child.send(asked, ReplyTo::then(next));
            }
            // Appending an index to a value would ruin both.
            Class::Store if request.value.len() > self.threshold && !request.extends_value() => {
                to.after(async move { self.split(&request).await });
            }
            _ => self.child.send(request, to),
        }
    }

    fn sends_at_once(&self, request: &Request) -> bool {
        request.op.class() != Class::Store
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child.only_hop(request)
    }
}
