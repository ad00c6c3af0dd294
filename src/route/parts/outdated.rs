//! Removing the old copies in children that are read, and that a change did not go to.
//!
//! A copy with the very value that was stored is left alone. Otherwise hosts that fill different
//! children would keep deleting each other's fills.

use std::rc::Rc;

use futures::FutureExt;

use super::purge::Deletes;
use crate::backend::ReplyTo;
use crate::protocol::{Class, Key, Op, Reply, Request};
use crate::route::handle::{Handle, Hop, When};
use crate::route::leaf::Leaf;

/// A lease's fill brings no news.
pub fn can_outdate(request: &Request) -> bool {
    matches!(request.op.class(), Class::Store | Class::Arithmetic | Class::Delete) && request.routed_as != Op::LeaseSet
}

pub fn has_outdated(request: &Request, reply: &Reply) -> bool {
    let removes = request.op.class() == Class::Delete && !request.is_conditional() && !reply.is_error();
    // A set that is refused has removed the old value.
    can_outdate(request) && (reply.is_success() || removes || request.replaces_value() && reply.is_declined())
}

/// The hops of a route that sends to `child`, and keeps the `others` from giving an old value.
pub fn hops<'a>(child: &Handle, others: impl IntoIterator<Item = &'a Handle>, request: &Rc<Request>) -> Vec<Hop> {
    let others = others.into_iter().filter(|_| can_outdate(request)).map(|other| other.hop(When::Outdated, request));
    [child.hop(When::Always, request)].into_iter().chain(others).collect()
}

/// Sends along the first hop, and answers once the copies along the others are gone, or owed.
pub fn send(hops: Vec<Hop>, to: ReplyTo) {
    let (child, request) = (hops[0].child.clone(), hops[0].request.clone());
    if hops.len() == 1 {
        return child.send(request, to);
    }
    let next = move |reply: Reply| match has_outdated(&hops[0].request, &reply) {
        true => to.after(async move { remove(&hops).await.err().unwrap_or(reply) }),
        false => to.send(reply),
    };
    child.send(request, ReplyTo::then(next));
}

/// For a change that has been made along the first hop.
pub async fn remove(hops: &[Hop]) -> Result<(), Reply> {
    let (taken, mut deletes) = (&hops[0], Deletes::default());
    for Hop { child, request, .. } in &hops[1..] {
        child.reach(request, &mut |reached| {
            // Children may share a server, and the new value must stay.
            if !taken.child.reaches(&taken.request, reached.server, &reached.key) {
                deletes.add(reached, |server, key| remove_copy(server, key, request).boxed_local());
            }
        });
    }
    deletes.finish().await
}

fn remove_copy(server: &Leaf, key: Key, change: &Rc<Request>) -> impl Future<Output = Reply> + use<> {
    let ((to, reply), delete) = (ReplyTo::future(), Rc::new(Request::delete(key.clone())));
    if change.op.class() != Class::Store || change.extends_value() || !key.is_spellable() {
        server.forward(delete, to);
        return reply;
    }
    let (same_server, change) = (server.twin(), change.clone());
    let judge = move |copy: Reply| match &copy {
        Reply::Hit(item) if item.client_flags() == change.stored_as().0 && item.value() == change.value => {
            to.send(copy)
        }
        _ if copy == Reply::MISS => to.send(copy),
        _ => same_server.forward(delete, to),
    };
    server.forward(Rc::new(Request::new(Op::Get, key)), ReplyTo::then(judge));
    reply
}
