//! `LeaseRoute`: one client refills a missing key, and a fill that a delete has overtaken is refused.
//!
//! The lease itself lives in memcached, and is taken at the server's leaf. This route says how
//! long leases and stale values last, and can take leases for clients that know nothing of them.

mod taker;
mod transparent;
mod waiting;

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::{Op, PlainRead, Request, Ttl, unix_now};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{FirstServer, Handle, Hop, Route};
use transparent::Transparent;

struct Lease {
    child: Handle,
    lease_ttl: Ttl,
    stale_ttl: u32,
    transparent: Option<Rc<Transparent>>,
}

impl Blueprint for node::Lease {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(Lease {
            child: builder.child(self.child),
            lease_ttl: Ttl(self.lease_ttl as i32),
            stale_ttl: self.stale_ttl,
            transparent: self.transparent.then(|| Rc::new(Transparent::new(self, builder))),
        })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }

    fn leaves_placeholders_in(&self) -> Vec<NodeId> {
        vec![self.child]
    }

    fn leaves_stale_values_in(&self) -> Option<NodeId> {
        (self.stale_ttl > 0).then_some(self.child)
    }
}

impl Route for Lease {
    fn send(self: Rc<Self>, mut request: Rc<Request>, to: ReplyTo) {
        match request.op {
            Op::LeaseGet => Rc::make_mut(&mut request).ttl = self.lease_ttl,
            Op::Delete if self.stale_ttl > 0 => {
                let flags = &mut Rc::make_mut(&mut request).meta;
                flags.set(b'I', b"");
                flags.set_number(b'T', Ttl::lasting(self.stale_ttl.into(), unix_now()).0);
            }
            _ => {}
        }
        match &self.transparent {
            Some(transparent) => transparent.send(request, to),
            None => self.child.send(request, to),
        }
    }

    fn first_server(&self, read: &PlainRead<'_>, client: u32) -> Option<FirstServer<'_>> {
        let first = self.child.route.first_server(read, client)?;
        match &self.transparent {
            // A hit ends this client's miss of the same key.
            Some(transparent) if read.op != Op::Mg => {
                (!transparent.taker.has_missed(client, read.digest)).then(|| first.seeing_misses())
            }
            _ => Some(first),
        }
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.child.only_hop(request)
    }
}
