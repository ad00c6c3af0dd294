//! Removing the copies that a write did not reach.

use std::rc::Rc;

use futures::future::join_all;

use super::Handle;
use super::server::Server;
use crate::backend::ReplyTo;
use crate::protocol::{Cause, Key, Reply, Request};

impl Handle {
    /// Visits each server that the request could reach, with the key as that server has it.
    pub(super) fn reach(&self, request: &Rc<Request>, visit: &mut impl FnMut(&Server, Key)) {
        match self.route.as_server() {
            Some(server) => visit(server, server.key_of(request)),
            None => self.route.hops(request).iter().for_each(|hop| hop.child.reach(&hop.request, visit)),
        }
    }
}

/// Deletes the key wherever `request` could have put it under these children. A server that does
/// not confirm is owed the delete; if even that fails, the error is the reply that says so.
pub async fn purge<'a>(children: impl IntoIterator<Item = &'a Handle>, request: &Rc<Request>) -> Result<(), Reply> {
    let mut replies = Vec::new();
    for child in children {
        child.reach(request, &mut |server, key| {
            let (to, reply) = ReplyTo::future();
            server.forward(Rc::new(Request::delete(key)), to);
            replies.push(reply);
        });
    }
    unrecorded(&join_all(replies).await)
}

/// Fails if a server missed a delete that the journal then refused. No other reply may hide that.
pub fn unrecorded<'a>(replies: impl IntoIterator<Item = &'a Reply>) -> Result<(), Reply> {
    replies.into_iter().find(|reply| reply.cause() == Some(Cause::Journal)).map_or(Ok(()), |reply| Err(reply.clone()))
}

/// Deletes on every child at once, and answers with the first reply that is `preferred`, or else
/// the best that there is.
pub fn delete_on_all<P: Fn(&Reply) -> bool>(
    children: &[&Handle],
    request: &Rc<Request>,
    preferred: P,
) -> impl Future<Output = Reply> + use<P> {
    let replies = join_all(children.iter().map(|child| child.ask(request.clone())).collect::<Vec<_>>());
    async move {
        let replies = replies.await;
        let rank = |reply: &&Reply| (!preferred(reply), reply.is_error(), **reply == Reply::Owed);
        unrecorded(&replies).err().or_else(|| replies.iter().min_by_key(rank).cloned()).unwrap_or(Reply::MISS)
    }
}
