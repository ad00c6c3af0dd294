//! `shard_splits`: spreads the keys of a hot shard over copies, of which each host uses one.
//!
//! A key's shard is what stands between its first two colons. Every copy but the first has two letters added there.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::NodeId;
use crate::config::node::{self, AllMode, Splits};
use crate::protocol::{Class, Key, PlainRead, Request, unix_now};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{FirstServer, Handle, Hop, Route, When};
use crate::route::parts::fan_out::fan_out;
use crate::route::parts::outdated;

struct ShardSplit {
    child: Handle,
    settings: node::ShardSplit,
    context: Rc<Context>,
}

impl Blueprint for node::ShardSplit {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(ShardSplit {
            child: builder.child(self.child),
            settings: self.clone(),
            context: builder.context.clone(),
        })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }
}

impl ShardSplit {
    /// Where the key's shard ends, and its splits if it has any.
    fn shard(&self, routing_key: &[u8]) -> Option<(usize, &Splits)> {
        let mut colons = memchr::memchr_iter(b':', routing_key);
        let (start, end) = (colons.next()? + 1, colons.next()?);
        let shard = Some(&routing_key[start..end]).filter(|shard| shard.last().is_some_and(u8::is_ascii_digit))?;
        Some((end, self.settings.shards.get(shard)?))
    }
}

fn copy(request: &Rc<Request>, shard_end: usize, split: u32) -> Rc<Request> {
    let Some(number) = split.checked_sub(1) else { return request.clone() };
    let (before, after) = request.key.split_at(shard_end);
    let letters = [number % 26, number / 26].map(|letter| b'a' + letter as u8);
    Rc::new(request.with_key(Key::joined(&[before, &letters, after])))
}

impl Route for ShardSplit {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let hops = self.hops(&request);
        match hops.get(1).map(|hop| hop.when) {
            Some(When::Background) => {
                fan_out(&self.context, AllMode::Initial, hops.into_iter().map(|hop| (hop.child, hop.request)), to)
            }
            _ => outdated::send(hops, to),
        }
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        if self.shard(read.key).is_some() { None } else { self.child.route.first_server(read, client) }
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        let Some((end, splits)) = self.shard(request.key.routing_part()) else { return self.child.only_hop(request) };
        let (host, now) = (self.settings.host_id, unix_now());
        let own = host % splits.on_host(host, now);
        let (first, others) = match splits.fanout_deletes && outdated::can_outdate(request) {
            false => return self.child.only_hop(&copy(request, end, own)),
            true if request.op.class() == Class::Delete && !request.is_conditional() => (0, When::Background),
            true => (own, When::Outdated),
        };
        let rest = (0..splits.on_any_host(now)).filter(|&split| split != first).map(|split| (others, split));
        let all = [(When::Always, first)].into_iter().chain(rest);
        all.map(|(when, split)| self.child.hop(when, &copy(request, end, split))).collect()
    }
}
