//! Keeps a lease's placeholder from passing for a value.
//!
//! A text get shows a placeholder as an empty item with no flags. Only then is the key looked at
//! again, with `mg`, which tells the two apart.

use std::rc::Rc;

use super::{Link, ReplyTo};
use crate::protocol::translate::is_hidden;
use crate::protocol::{Flags, Op, Reply, Request, Ttl, unix_now};

#[inline]
pub fn screen(link: &Rc<Link>, request: &Request, reply: Reply, to: ReplyTo) {
    match &reply {
        Reply::Hit(item) if item.len() == 0 && item.client_flags() == 0 => look_again(link, request, reply, to),
        _ => to.send(reply),
    }
}

#[cold]
fn look_again(link: &Rc<Link>, request: &Request, hit: Reply, to: ReplyTo) {
    if request.ttl != Ttl::FOREVER && request.ttl.remaining(unix_now()) <= Some(0) {
        // This `gat` has just removed the item.
        return to.send(hit);
    }
    if link.lacks_meta() {
        return to.send(hit);
    }
    let server = link.server.clone();
    let judge = move |look| match &look {
        Reply::Meta(meta) if is_hidden(meta) => {
            server.note_lease();
            Reply::MISS
        }
        Reply::Meta(meta) if meta.number(b's') == Some(0) => hit,
        // Gone or changed since: what it was cannot be known, and a miss is always true enough.
        Reply::Meta(_) => Reply::MISS,
        _ => look,
    };
    link.send(Rc::new(request.meta_step(Op::Mg, Flags::of("su"))), to.map(judge));
}
