//! Removing the copies that a write did not reach.

use std::rc::Rc;

use futures::FutureExt;
use futures::future::{LocalBoxFuture, join_all};

use super::hold_off::{self, Source};
use crate::backend::ReplyTo;
use crate::protocol::{Cause, Key, Reply, Request};
use crate::route::handle::{Copies, Handle, When};
use crate::route::leaf::Leaf;

/// A server that a request could reach.
pub struct Reached<'a> {
    pub server: &'a Leaf,
    /// As the server has it.
    pub key: Key,
    /// Whether the request is on its way there as soon as it has been sent.
    pub at_once: bool,
    /// Whether only a copy that it has outdated is removed there.
    pub is_outdated: bool,
    /// Whether it can get a copy from another of these servers.
    pub gets_copies: Copies,
}

impl Handle {
    pub fn reach(&self, request: &Rc<Request>, visit: &mut dyn FnMut(Reached)) {
        let at_once = self.route.sends_at_once(request);
        if let Some(server) = self.route.as_leaf() {
            return visit(Reached {
                server,
                key: server.key_of(request),
                at_once,
                is_outdated: false,
                gets_copies: Copies::None,
            });
        }
        for (index, hop) in self.route.hops(request).into_iter().enumerate() {
            let at_once = at_once && !matches!(hop.when, When::AfterFailure | When::AfterMiss);
            hop.child.reach(&hop.request, &mut |below| {
                let is_outdated = below.is_outdated || hop.when == When::Outdated;
                let gets_copies = match self.route.copies() {
                    Copies::FromTheFirst if index == 0 => below.gets_copies,
                    copies => copies.max(below.gets_copies),
                };
                visit(Reached { at_once: at_once && below.at_once, is_outdated, gets_copies, ..below })
            });
        }
    }

    pub fn reaches(&self, request: &Rc<Request>, server: &Leaf, key: &Key) -> bool {
        let mut found = false;
        self.reach(request, &mut |reached| {
            found |= reached.server.link.name() == server.link.name() && reached.key == *key
        });
        found
    }

    /// Whether a command that is sent after this one could get to a server before it.
    pub fn may_be_overtaken(&self, request: &Rc<Request>) -> bool {
        let mut at_once = true;
        self.reach(request, &mut |reached| at_once &= reached.at_once);
        !at_once
    }
}

/// Deletes the key wherever `request` could have put it under these children. A server that does
/// not confirm is owed the delete; if even that fails, the error is the reply that says so.
pub async fn purge<'a>(children: impl IntoIterator<Item = &'a Handle>, request: &Rc<Request>) -> Result<(), Reply> {
    purge_sparing(None, children, request).await
}

/// The same, when the child that has `taken` the request may be one that another would clear of old copies.
pub async fn purge_sparing<'a>(
    taken: Option<&Handle>,
    children: impl IntoIterator<Item = &'a Handle>,
    request: &Rc<Request>,
) -> Result<(), Reply> {
    let mut deletes = Deletes::default();
    for child in children {
        child.reach(request, &mut |reached| {
            if !(reached.is_outdated && taken.is_some_and(|taken| taken.reaches(request, reached.server, &reached.key)))
            {
                deletes.add(reached, |server, key| delete_on(server, key).boxed_local());
            }
        });
    }
    deletes.finish().await
}

/// Deletes of one key on several servers, in an order that no copy between them outlasts.
#[derive(Default)]
pub struct Deletes {
    sent: Vec<LocalBoxFuture<'static, Reply>>,
    /// Those that get copies, each with whether it has yet to be sent its delete.
    targets: Vec<(Leaf, Key, bool)>,
}

impl Deletes {
    /// `plain` is the way to clear a server that gets no copies.
    pub fn add(&mut self, reached: Reached, plain: impl FnOnce(&Leaf, Key) -> LocalBoxFuture<'static, Reply>) {
        let Reached { server, key, gets_copies, .. } = reached;
        match gets_copies {
            Copies::None => return self.sent.push(plain(server, key)),
            Copies::FromTheFirst => {}
            Copies::FromAny => {
                hold_off::put(&server.link, &key, Source::Changing);
                self.sent.push(delete_on(server, key.clone()).boxed_local());
            }
        }
        self.targets.push((server.twin(), key, gets_copies == Copies::FromTheFirst));
    }

    pub async fn finish(self) -> Result<(), Reply> {
        let mut replies = join_all(self.sent).await;
        if replies.contains(&Reply::Owed) {
            self.targets.iter().for_each(|(server, key, _)| hold_off::put(&server.link, key, Source::Owed));
        }
        let last = self.targets.into_iter().filter(|(.., is_unsent)| *is_unsent);
        replies.extend(join_all(last.map(|(server, key, _)| delete_on(&server, key))).await);
        unrecorded(&replies)
    }
}

fn delete_on(server: &Leaf, key: Key) -> impl Future<Output = Reply> + use<> {
    let (to, reply) = ReplyTo::future();
    server.forward(Rc::new(Request::delete(key)), to);
    reply
}

/// Fails if a server missed a delete that the journal then refused. No other reply may hide that.
pub fn unrecorded<'a>(replies: impl IntoIterator<Item = &'a Reply>) -> Result<(), Reply> {
    replies.into_iter().find(|reply| reply.cause() == Some(Cause::Journal)).map_or(Ok(()), |reply| Err(reply.clone()))
}

/// Deletes on every child at once. It is `DELETED` if any child had the key.
pub fn delete_on_all(children: &[&Handle], request: &Rc<Request>) -> impl Future<Output = Reply> + use<> {
    best_delete(children.iter().map(|child| child.ask(request.clone())).collect(), Reply::is_success)
}

/// Waits for all, and gives the first reply that is `preferred`, or else the best that there is.
pub async fn best_delete(replies: Vec<impl Future<Output = Reply>>, preferred: impl Fn(&Reply) -> bool) -> Reply {
    let replies = join_all(replies).await;
    let rank = |reply: &&Reply| (!preferred(reply), reply.is_error(), **reply == Reply::Owed);
    // A server that has refused the delete is owed nothing, and still has the value.
    let refusal = replies.iter().find(|reply| matches!(reply, Reply::Refused(_)) || reply.is_declined());
    unrecorded(&replies)
        .err()
        .or(refusal.cloned())
        .or_else(|| replies.iter().min_by_key(rank).cloned())
        .unwrap_or(Reply::MISS)
}

/// A delete that leaves neither a stale value nor an empty item behind.
pub fn outright(delete: &Rc<Request>) -> Rc<Request> {
    let mut delete = delete.clone();
    if delete.meta.has(b'I') || delete.empties_item() {
        b"ITx".iter().for_each(|&letter| Rc::make_mut(&mut delete).meta.remove(letter));
    }
    delete
}
