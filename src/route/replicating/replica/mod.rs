//! `ReplicaRoute`: every child has every key.
//!
//! A plain read goes to the nearest replica. Anything else goes to the key's *decider*, which is the first that
//! is up in an order that the key picks, and its outcome is then copied to the others.

mod changing;
mod delays;
mod deleting;
mod reading;
mod refill;
mod replicas;

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{NodeId, node};
use crate::protocol::Request;
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::handle::{Copies, Hop, Route, When};
use crate::route::parts::effect;
use reading::Reading;
use replicas::Replicas;

struct ReplicaRoute {
    replicas: Rc<Replicas>,
    reading: Rc<Reading>,
}

impl Blueprint for node::Replica {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        let replicas = Rc::new(Replicas::new(self, builder));
        Rc::new(ReplicaRoute { reading: Rc::new(Reading::new(replicas.clone(), self.prefers_nearest)), replicas })
    }

    fn has_second_step(&self) -> bool {
        true
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        self.children.iter().map(|child| child.0).collect()
    }

    fn leaves_placeholders_in(&self) -> Vec<NodeId> {
        self.stand_ins()
    }

    fn children_are_neighbours(&self) -> bool {
        true
    }
}

/// A CAS means something only on the replica that will be asked to compare it.
fn any_replica_can_answer(request: &Request) -> bool {
    request.only_looks() && !request.wants_cas() && !request.is_conditional()
}

impl Route for ReplicaRoute {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        if any_replica_can_answer(&request) {
            return self.reading.send(request, to);
        }
        to.after(async move { changing::send(&self.replicas, request).await.unwrap_or_else(|error| error) });
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        if !any_replica_can_answer(request) {
            let others = if effect::changes(request) { When::Always } else { When::AfterFailure };
            return others.after_first(self.replicas.in_deciding_order(request), request);
        }
        let others = if self.reading.prefers_nearest { When::Sometimes } else { When::AfterFailure };
        others.after_first(self.replicas.children(), request)
    }

    fn sends_at_once(&self, request: &Request) -> bool {
        any_replica_can_answer(request)
    }

    fn copies(&self) -> Copies {
        if self.replicas.refill { Copies::FromAny } else { Copies::FromTheFirst }
    }
}
