//! `RandomRoute`, and `LoadBalancerRoute`, which has no load to go by: memcached reports none.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::node::{Balance, LoadBalancer};
use crate::protocol::Request;
use crate::route::builder::Builder;
use crate::route::failing_over::failover::Failover;
use crate::route::handle::{Handle, Hop, Route, When};

pub struct Random(pub Vec<Handle>);

impl Route for Random {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        self.0[fastrand::usize(..self.0.len())].send(request, to);
    }

    fn hops(&self, request: &Rc<Request>) -> Vec<Hop> {
        self.0.iter().map(|child| child.hop(When::Sometimes, request)).collect()
    }
}

pub fn load_balancer(node: &LoadBalancer, builder: &Builder) -> Rc<dyn Route> {
    match (&node.algorithm, &node.children[..]) {
        (Balance::Hashing(tries), children) => Rc::new(Failover::hashed(children, tries.clone(), builder)),
        // Of two, mcrouter always picks the second, so that is where the keys are.
        (Balance::TwoRandomChoices, &[_, second]) => Rc::new(Random(builder.children(&[second]))),
        (Balance::TwoRandomChoices, children) => Rc::new(Random(builder.children(children))),
    }
}
