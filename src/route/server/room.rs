//! Values that a server has no room for. As in memcached, a refused `set` removes the old value, and
//! any other refused store leaves it.

use std::rc::Rc;

use super::Server;
use crate::backend::ReplyTo;
use crate::protocol::{Cause, Key, Op, Reply, Request};

/// memcached's least `-I` takes a value of this size under any key.
const ALWAYS_FITS: usize = 700;

impl Server {
    /// Whether the store would go out as an `ms`, which removes the old value if it finds no room,
    /// to a server that may have none.
    #[inline]
    pub(super) fn asks_for_room(&self, request: &Request) -> bool {
        let becomes_ms = request.is_translated_update() && request.routed_as != Op::Set
            || matches!(request.op, Op::Replace | Op::Append | Op::Prepend) && self.guards(request);
        becomes_ms && self.leaf.link.is_known_to(|server| server.may_lack_room(request)) != Some(false)
    }

    /// The question is a `cas` of the same size, with a CAS that no item has.
    #[cold]
    pub(super) fn send_if_there_is_room(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let key =
            if request.key.is_spellable() { request.key.clone() } else { Key::new(&vec![b'-'; request.key.len()]) };
        let (client_flags, value) = (request.client_flags, request.value.clone());
        let question = Request { key, client_flags, value, ..request.sibling(Op::Cas) };
        let link = self.leaf.link.clone();
        let next = move |answer: Reply| {
            if !answer.is_error() {
                return self.dispatch(request, to);
            }
            if request.op == Op::LeaseSet && answer.is_declined() {
                self.give_up_lease(&request);
            }
            to.send(answer);
        };
        link.send(Rc::new(question), ReplyTo::then(next));
    }

    /// A server that is out cannot refuse a `set` itself, so it is owed the delete that it would have done.
    #[inline]
    pub(super) fn remove_old_if_too_large(self: &Rc<Self>, request: &Rc<Request>, to: ReplyTo) -> ReplyTo {
        if request.value.len() <= ALWAYS_FITS
            || !request.replaces_value()
            || self.leaf.link.is_known_to(|server| server.is_too_large(request)) != Some(true)
        {
            return to;
        }
        let (server, delete) = (self.clone(), Rc::new(Request::delete(request.key.clone())));
        ReplyTo::then(move |reply| match reply.cause() {
            None | Some(Cause::BadKey) => to.send(reply),
            Some(_) => server
                .leaf
                .forward(delete, to.map(|deleted| if deleted.is_error() { deleted } else { Reply::TOO_LARGE })),
        })
    }
}
