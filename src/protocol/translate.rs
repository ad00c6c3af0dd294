//! Text commands said in the meta protocol, which can say more: any key, a CAS on any command,
//! and whether an item is a lease's placeholder or stale.

use std::rc::Rc;

use super::words::{Words, decimal};
use super::{Class, Code, Flags, Item, MetaReply, Op, Reply, Request, Status};

/// The meta command that does what a text command does, with the flags that it already has.
pub fn to_meta(text: &Request) -> Request {
    let mut flags = text.meta.clone();
    let op = match text.op.class() {
        Class::Read => {
            b"vfc".iter().for_each(|&letter| flags.set(letter, b""));
            Op::Mg
        }
        Class::Touch => Op::Mg,
        Class::Store => {
            flags.set_number(b'F', text.client_flags);
            Op::Ms
        }
        Class::Arithmetic => {
            flags.set(b'v', b"");
            flags.set_number(b'D', text.number);
            Op::Ma
        }
        Class::Delete => Op::Md,
    };
    if op == Op::Ms || text.op == Op::Touch || text.op.is_gat() {
        flags.set_number(b'T', text.ttl.0);
    }
    match text.op {
        Op::Add => flags.set(b'M', b"E"),
        Op::Replace => flags.set(b'M', b"R"),
        Op::Append => flags.set(b'M', b"A"),
        Op::Prepend => flags.set(b'M', b"P"),
        Op::Decr => flags.set(b'M', b"D"),
        Op::Cas | Op::LeaseSet => flags.set_number(b'C', text.number),
        _ => {}
    }
    Request { value: text.value.clone(), ..text.meta_step(op, flags) }
}

/// The reply to [`to_meta`]'s command, as the text command would have had it.
pub fn from_meta(text: &Request, reply: Reply) -> Reply {
    let Reply::Meta(meta) = &reply else { return reply };
    let number = || meta.number(b'f').or_else(|| decimal(meta.value().trim_ascii_end())).unwrap_or(0);
    Reply::Status(match (meta.code(), text.op.class()) {
        (Code::Exists, _) => Status::Exists,
        (Code::NotStored, _) => Status::NotStored,
        (Code::Miss | Code::NotFound, _) => Status::NotFound,
        (_, Class::Read | Class::Touch) if is_hidden(meta) => Status::NotFound,
        (_, Class::Read) => return reply.item().map_or(Reply::MISS, Reply::Hit),
        (_, Class::Delete) => Status::Deleted,
        _ if text.meta.has(b'c') => return Reply::Written { cas: meta.number(b'c').unwrap_or(0), number: number() },
        (_, Class::Arithmetic) => return Reply::Number(number()),
        (_, Class::Store) => Status::Stored,
        (_, Class::Touch) => Status::Touched,
    })
}

/// Whether the item in a reply to `mg` is stale, or a placeholder. The request must have had `v` or `s`.
pub fn is_hidden(meta: &MetaReply) -> bool {
    let empty = meta.number(b's').map_or(meta.code() == Code::Value && meta.value().is_empty(), |size| size == 0);
    meta.has(b'X') || empty && (meta.has(b'W') || meta.has(b'Z'))
}

/// A read whose reply will have an [`Item`] in it, for a route that has to look inside.
pub fn revealing(request: &Rc<Request>) -> Rc<Request> {
    let mut request = request.clone();
    if request.op == Op::Mg {
        let flags = &mut Rc::make_mut(&mut request).meta;
        b"vf".iter().for_each(|&letter| flags.set(letter, b""));
        // It would keep the value back if it matched.
        flags.remove(b'C');
    }
    request
}

/// The reply to the [`revealing`] form of `request`, as `request` wanted it and with `item` in it.
pub fn reply_with(request: &Request, reply: &Reply, item: Item) -> Reply {
    let Reply::Meta(meta) = reply else { return Reply::Hit(item) };
    let mut flags: Flags = meta.flags();
    if request.meta.has(b'f') {
        flags.set_number(b'f', item.client_flags())
    } else {
        flags.remove(b'f')
    }
    if request.meta.has(b's') {
        flags.set_number(b's', item.len());
    }
    Reply::Meta(MetaReply::new(if request.meta.has(b'v') { Code::Value } else { Code::Done }, &flags, &item.value()))
}

/// The reply to a plain read of `item`, which [`needs_only_item`].
pub fn hit_for(read: &Request, item: &Item) -> Reply {
    if read.op != Op::Mg {
        return Reply::Hit(item.clone());
    }
    let mut flags = Flags::default();
    for asked in read.meta.iter() {
        match asked[0] {
            b'f' => flags.set_number(b'f', item.client_flags()),
            b's' => flags.set_number(b's', item.len()),
            b'k' => flags.set(b'k', &read.key),
            b'O' => flags.set(b'O', &asked[1..]),
            _ => {}
        }
    }
    Reply::Meta(MetaReply::new(if read.meta.has(b'v') { Code::Value } else { Code::Done }, &flags, &item.value()))
}

/// Whether [`hit_for`] can answer this read.
#[inline]
pub fn needs_only_item(op: Op, flags: &[u8]) -> bool {
    op == Op::Get && flags.is_empty() || op == Op::Mg && Words(flags).all(|flag| b"fkOsv".contains(&flag[0]))
}
