//! A server of a pool that is being resized.

use std::rc::Rc;

use crate::backend::Link;
use crate::config::node::Owners;
use crate::config::{Node, ServerId};
use crate::protocol::Request;
use crate::route::builder::Builder;
use crate::route::handle::Handle;
use crate::route::parts::copy::Place;

pub struct Owner {
    pub id: ServerId,
    /// With the pool's layers, for what a client has asked.
    pub route: Handle,
    /// Without them, for the steps of a move.
    bare: Handle,
    pub link: Rc<Link>,
}

impl Owner {
    pub fn all(owners: &Owners, builder: &Builder) -> Vec<Owner> {
        let owner = |&(route, bare)| match builder.plan[bare] {
            Node::Server { server: id, .. } => {
                let (route, bare) = (builder.child(route), builder.child(bare));
                Some(Owner { id, route, bare, link: builder.links[id.0].clone() })
            }
            _ => None,
        };
        owners.slots.iter().filter_map(owner).collect()
    }

    pub fn place<'a>(&'a self, request: &'a Request) -> Place<'a> {
        Place { child: &self.bare, request }
    }
}
