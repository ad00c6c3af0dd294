//! Keeps a lease's placeholder from passing for a value.
//!
//! A text get shows a placeholder as an empty item with no flags. Only then is the key looked at
//! again, with `mg`, which tells the two apart.

use super::server::Server;
use crate::protocol::translate::is_hidden;
use crate::protocol::{Flags, Op, Reply, Request, Ttl, unix_now};

#[inline]
pub fn may_be_one(reply: &Reply) -> bool {
    matches!(reply, Reply::Hit(item) if item.len() == 0 && item.client_flags() == 0)
}

/// `None` for a `gat` that has just removed the item.
pub fn second_look(request: &Request) -> Option<Request> {
    let is_gone = request.ttl != Ttl::FOREVER && request.ttl.remaining(unix_now()) <= Some(0);
    (!is_gone).then(|| request.meta_step(Op::Mg, Flags::of("su")))
}

/// What the client gets in place of its `hit`, after the second `look`.
pub fn judge(server: &Server, hit: Reply, look: Reply) -> Reply {
    match &look {
        Reply::Meta(meta) if is_hidden(meta) => {
            server.note_lease();
            Reply::MISS
        }
        Reply::Meta(meta) if meta.number(b's') == Some(0) => hit,
        // Gone or changed since: what it was cannot be known, and a miss is always true enough.
        Reply::Meta(_) => Reply::MISS,
        _ => look,
    }
}
