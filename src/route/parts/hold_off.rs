//! A marker on a server which says that a key must not be copied there, because its source may have an old value.
//!
//! It is put there just before the key is changed, on the same connection. A copy looks for it after it has
//! looked at the key. So a copy that finds no marker is voided by the change.

use std::rc::Rc;
use std::time::Duration;

use crate::backend::{Link, ReplyTo};
use crate::protocol::{Code, Flags, Key, Op, Reply, Request};

const WHILE_OWED: u64 = 3600;

#[derive(Clone, Copy)]
pub enum Source {
    /// It has yet to answer the change.
    Changing,
    /// It is owed the change, and other sidecars may reach it before the debt does.
    Owed,
}

fn marker(key: &Key, source: Source) -> Key {
    let source = match source {
        Source::Changing => "changing",
        Source::Owed => "owed",
    };
    Key::new(format!("memrouter:shared:hold-off:1:{source}:{:016x}", key.digest()).as_bytes())
}

pub fn put(link: &Rc<Link>, key: &Key, source: Source) {
    let seconds = match source {
        Source::Changing => (4 * link.timeout().as_secs() + 8).min(WHILE_OWED),
        Source::Owed => WHILE_OWED,
    };
    send(link, marker(key, source), Flags::default().with(b'N', seconds).with(b'T', seconds));
}

/// For a source that is owed the change, when all copying ends `within` this time. A marker that is there is not cut short.
pub fn put_until_copying_ends(link: &Rc<Link>, key: &Key, within: Duration) {
    // memcached's clock can take two seconds off a lifetime.
    send(link, marker(key, Source::Owed), Flags::default().with(b'N', within.as_secs() + 2));
}

fn send(link: &Rc<Link>, marker: Key, flags: Flags) {
    if !link.lacks_meta() {
        link.send(Rc::new(Request::meta(Op::Mg, marker, flags)), ReplyTo::Nobody);
    }
}

pub async fn is_there(link: &Rc<Link>, key: &Key, source: Source) -> Result<bool, Reply> {
    let (to, reply) = ReplyTo::future();
    link.send(Rc::new(Request::meta(Op::Mg, marker(key, source), Flags::default())), to);
    match reply.await {
        Reply::Meta(meta) => Ok(meta.code() != Code::Miss),
        failure => Err(failure),
    }
}
