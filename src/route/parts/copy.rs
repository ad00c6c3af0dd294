//! Copying an item from one child to another, so that no copy outlives a change.
//!
//! The target is looked at first, then the source is read, and then the target is written only if it is as it
//! was seen. A change reaches the source before the target. So either the copy has the change in it, or the
//! change finds the copy, or its placeholder, on the target.

use crate::protocol::translate::is_hidden;
use crate::protocol::{Cause, Code, Failure, Flags, Item, Op, Reply, Request, Ttl};
use crate::route::handle::Handle;

/// Seconds. A copy that takes longer fails.
const LEASE: i32 = 4;

const NO_CAS: Failure = Failure::fixed(Cause::Declined, "the server runs without CAS");

/// What a child has under a key.
#[derive(Clone, PartialEq)]
pub enum Found {
    Nothing,
    /// A lease's, or a stale value.
    Placeholder {
        cas: u64,
        is_ours: bool,
    },
    Item(Item),
}

impl Found {
    pub fn cas(&self) -> Option<u64> {
        match self {
            Found::Nothing => None,
            Found::Placeholder { cas, .. } => Some(*cas),
            Found::Item(item) => Some(item.cas()),
        }
    }

    pub fn is_item(&self) -> bool {
        matches!(self, Found::Item(_))
    }
}

/// One key in one child. An `Err` is the child's failure.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub child: &'a Handle,
    pub request: &'a Request,
}

impl Place<'_> {
    /// The item comes without its value.
    pub async fn look(self) -> Result<Found, Reply> {
        self.find(Flags::of("csu")).await
    }

    pub async fn fetch(self) -> Result<Found, Reply> {
        self.find(Flags::of("cftuv")).await
    }

    /// A look that leaves a placeholder if there is nothing.
    pub async fn lease(self) -> Result<Found, Reply> {
        self.find(Flags::of("csu").with(b'N', LEASE)).await
    }

    /// Stores the item with what is left of its lifetime, if the key is still as it was `seen`.
    pub async fn store(self, item: &Item, seen: &Found) -> Reply {
        self.store_for(item, item.ttl(), seen).await
    }

    /// Removes what was `seen`, and says whether it was still there. Unlike a delete, it is never owed.
    pub async fn void(self, seen: &Found) -> Result<bool, Reply> {
        let reply = self.store_for(&Item::default(), Ttl::EXPIRED, seen).await;
        if reply.is_error() { Err(reply) } else { Ok(reply.is_success()) }
    }

    /// Ends a lease that was taken for a copy which is not made.
    pub async fn give_up(self, seen: &Found) {
        if matches!(seen, Found::Placeholder { is_ours: true, .. }) {
            self.void(seen).await.ok();
        }
    }

    pub async fn delete_if(self, cas: u64) -> Reply {
        self.child.ask(self.step(Op::Md, Flags::default().with(b'C', cas))).await
    }

    pub async fn store_for(self, item: &Item, ttl: Ttl, seen: &Found) -> Reply {
        let Some(cas) = seen.cas() else { return Reply::MISS };
        if cas == 0 {
            return NO_CAS.into();
        }
        let flags = Flags::default().with(b'C', cas).with(b'F', item.client_flags()).with(b'T', ttl.0);
        self.child.ask(Request { value: item.value(), ..self.step(Op::Ms, flags) }).await
    }

    async fn find(self, flags: Flags) -> Result<Found, Reply> {
        let reply = self.child.ask(self.step(Op::Mg, flags)).await;
        let Reply::Meta(meta) = &reply else { return if reply.is_error() { Err(reply) } else { Ok(Found::Nothing) } };
        let cas = meta.number(b'c').unwrap_or(0);
        Ok(match meta.code() {
            Code::Miss => Found::Nothing,
            _ if is_hidden(meta) => Found::Placeholder { cas, is_ours: meta.has(b'W') },
            _ => Found::Item(reply.item().unwrap_or_else(|| Item::new("", 0, cas))),
        })
    }

    fn step(self, op: Op, flags: Flags) -> Request {
        Request { prefix: self.request.prefix.clone(), ..self.request.meta_step(op, flags) }
    }
}

/// A read that takes a placeholder for a miss, whichever command it is.
pub async fn read_past_placeholders(child: &Handle, request: &Request) -> Reply {
    let mut read = request.clone();
    if read.op.is_plain_get() {
        // A flag has it sent as `mg`, which tells a placeholder at the first look.
        read.meta.set(b'f', b"");
    }
    past_placeholders(request, child.ask(read).await)
}

/// Takes the placeholder in the reply to an `mg` for a miss.
pub fn past_placeholders(request: &Request, reply: Reply) -> Reply {
    let shows_size = || request.meta.has(b'v') || request.meta.has(b's');
    match reply {
        Reply::Meta(meta) if request.op == Op::Mg && (is_hidden(&meta) || meta.has(b'Z') && !shows_size()) => {
            Reply::MISS
        }
        reply => reply,
    }
}
