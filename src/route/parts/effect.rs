//! What a command does to a key, as far as a route that keeps copies of it has to know.

use std::rc::Rc;

use crate::protocol::{Class, Op, Reply, Request, Ttl, unix_now};

/// An item with no more seconds than this may be gone when it is next looked at.
const ABOUT_TO_EXPIRE: i64 = 2;

pub fn takes_lease(request: &Request) -> bool {
    request.op == Op::LeaseGet || request.op == Op::Mg && request.meta.has(b'N')
}

pub fn is_add(request: &Request) -> bool {
    request.op == Op::Add || request.op == Op::Ms && request.meta.get(b'M') == Some(b"E")
}

/// Whether it makes an item only if there is none.
pub fn creates(request: &Request) -> bool {
    is_add(request) || request.op.writes_value() && request.meta.has(b'N')
}

/// The same command, for a key that has to be there.
pub fn without_creating(request: &Rc<Request>) -> Rc<Request> {
    let mut request = request.clone();
    if request.op == Op::LeaseGet {
        return Rc::new(Request { routed_as: request.routed_as, ..request.sibling(Op::Get) });
    }
    if request.meta.has(b'N') {
        b"NJq".iter().for_each(|&letter| Rc::make_mut(&mut request).meta.remove(letter));
    }
    request
}

pub fn found_nothing(reply: &Reply) -> bool {
    !(reply.is_success() || reply.is_exists() || reply.is_error() || *reply == Reply::Owed)
}

/// Whether it can outdate a copy of the item.
pub fn changes(request: &Request) -> bool {
    !(request.only_looks() || matches!(request.op, Op::LeaseGet | Op::LeaseSet | Op::Metaget | Op::Me))
}

/// Whether the key may be absent by the next look, if it succeeds.
pub fn removes(request: &Request) -> bool {
    request.op.class() == Class::Delete || new_ttl(request).is_some_and(is_about_to_expire)
}

pub fn removes_at_once(request: &Request) -> bool {
    request.op.class() == Class::Delete
        || new_ttl(request).and_then(|ttl| ttl.remaining(unix_now())).is_some_and(|left| left <= 0)
}

fn new_ttl(request: &Request) -> Option<Ttl> {
    let has_own_ttl = request.op.class() != Class::Arithmetic && !request.extends_value() && !request.op.is_meta();
    request.meta.signed(b'T').map(Ttl).or(has_own_ttl.then_some(request.ttl))
}

pub fn is_about_to_expire(ttl: Ttl) -> bool {
    ttl.remaining(unix_now()).is_some_and(|left| left <= ABOUT_TO_EXPIRE)
}
