//! Text commands on a server that holds placeholders or stale values.
//!
//! memcached takes either for an item: `add` fails on it, `append` succeeds, `incr` objects. Each
//! command here behaves as if the key were absent, at the cost of a look at it.

use std::rc::Rc;

use super::Server;
use crate::backend::ReplyTo;
use crate::protocol::translate::{from_meta, is_hidden, to_meta};
use crate::protocol::{Cause, Code, Failure, Flags, Item, MetaReply, Op, Reply, Request, Status, unix_now};

/// How often a write is tried while others keep changing the key under it.
const TRIES: usize = 512;

const CONTENDED: Failure = Failure::fixed(Cause::Declined, "others keep changing the key");

enum Look {
    Absent,
    /// A placeholder or a stale value, with its CAS.
    Hidden(u64),
    Present(MetaReply),
}

impl Server {
    /// A get that can tell a stale value, which the text protocol cannot.
    pub(super) fn get_fresh(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let link = self.leaf.link.clone();
        link.send(
            Rc::new(to_meta(&request)),
            to.map(move |reply| {
                self.return_token(&request, &reply);
                from_meta(&request, reply)
            }),
        );
    }

    /// Any `mg` of a stale value takes its lease. One that did not mean to puts it back.
    fn return_token(&self, request: &Request, reply: &Reply) {
        if let Reply::Meta(meta) = reply
            && meta.has(b'W')
            && let Some(cas) = meta.number(b'c')
        {
            self.leaf.link.send(Rc::new(request.meta_step(Op::Md, Flags::of("I").with(b'C', cas))), ReplyTo::Nobody);
        }
    }

    /// Looks, and leaves the lease of a stale value taken.
    async fn peek(&self, request: &Request) -> Result<(Look, Reply), Reply> {
        let reply = self.ask(request.meta_step(Op::Mg, Flags::of("cstu"))).await;
        let look = match &reply {
            Reply::Meta(meta) if meta.code() == Code::Miss => Look::Absent,
            Reply::Meta(meta) if is_hidden(meta) => Look::Hidden(meta.number(b'c').unwrap_or(0)),
            Reply::Meta(meta) => Look::Present(meta.clone()),
            _ => return Err(reply),
        };
        Ok((look, reply))
    }

    async fn look(&self, request: &Request) -> Result<Look, Reply> {
        let (look, reply) = self.peek(request).await?;
        self.return_token(request, &reply);
        Ok(look)
    }

    pub(super) async fn metaget(&self, request: &Request) -> Reply {
        match self.look(request).await {
            Ok(Look::Present(meta)) => {
                let expiry = meta.number(b't').map_or(0, |left| unix_now().saturating_add(left));
                let value = format!("age: unknown; exptime: {expiry}; from: unknown; is_transient: 0");
                Reply::Hit(Item::new(value, 0, 0))
            }
            Ok(_) => Reply::MISS,
            Err(error) => error,
        }
    }

    pub(super) async fn guarded(&self, request: Rc<Request>) -> Reply {
        for _ in 0..TRIES {
            let tried =
                if request.op == Op::Md { self.try_emptying(&request).await } else { self.try_guarded(&request).await };
            match tried {
                Ok(None) => {}
                Ok(Some(reply)) | Err(reply) => return reply,
            }
        }
        CONTENDED.into()
    }

    /// `md` with `x` gives the empty item the old one's CAS, which would leave a lease standing. So
    /// only a real item is emptied, and anything else is deleted.
    async fn try_emptying(&self, request: &Rc<Request>) -> Result<Option<Reply>, Reply> {
        let mut delete = (**request).clone();
        match self.look(request).await {
            Ok(Look::Present(_)) if request.is_conditional() => {}
            Ok(Look::Present(meta)) => delete.meta.set_number(b'C', meta.number(b'c').unwrap_or(0)),
            _ => delete.meta.remove(b'x'),
        }
        let is_on_our_condition = delete.is_conditional() && !request.is_conditional();
        Ok(match self.ask(delete).await {
            reply if is_on_our_condition && reply.is_exists() => None,
            // There is no room for the empty item, say.
            reply if is_on_our_condition && reply.is_declined() => {
                let mut delete = (**request).clone();
                delete.meta.remove(b'x');
                Some(self.ask(delete).await)
            }
            reply => Some(reply),
        })
    }

    /// `None` if the key changed between the look and the command.
    async fn try_guarded(&self, request: &Rc<Request>) -> Result<Option<Reply>, Reply> {
        let counts = matches!(request.op, Op::Incr | Op::Decr);
        // These do no harm to a hidden item, so the look is needed only if they fail.
        let mut objection = None;
        if matches!(request.op, Op::Add | Op::Cas) || counts && !self.traits.stale_values {
            let reply = self.ask(request.clone()).await;
            if !(reply.is_not_stored() || reply.is_exists() || counts && matches!(reply, Reply::Refused(_))) {
                return Ok(Some(reply));
            }
            objection = Some(reply);
        }

        let if_unchanged = async |request: Request, cas: u64| {
            let reply = self.ask(Request { meta: request.meta.clone().with(b'C', cas), ..request }).await;
            Some(reply).filter(|reply| !reply.is_exists() && *reply != Reply::MISS)
        };
        let (look, seen) = self.peek(request).await?;
        Ok(match (look, request.op) {
            (Look::Present(_), _) if objection.is_some() => objection,
            // A server without CAS can be told no condition, and a lock must not be taken blindly.
            (Look::Hidden(0), Op::Add) => objection,
            (Look::Present(meta), op)
                if op.writes_value() && !request.is_conditional() && meta.number(b'c') != Some(0) =>
            {
                if_unchanged((**request).clone(), meta.number(b'c').unwrap_or(0)).await
            }
            (Look::Present(_), _) => Some(self.ask(request.clone()).await),
            (Look::Hidden(cas), Op::Add) => if_unchanged(Request { op: Op::Set, ..(**request).clone() }, cas).await,
            (Look::Hidden(cas), op) if op.writes_value() => {
                // The write shows that the data has changed, so the fill that is under way is void.
                let void = self.ask(request.meta_step(Op::Md, Flags::default().with(b'C', cas))).await;
                if void.is_error() { Some(void) } else { self.on_absent(request).await }
            }
            (Look::Hidden(_), _) => {
                self.return_token(request, &seen);
                Some(Reply::MISS)
            }
            (Look::Absent, _) => self.on_absent(request).await,
        })
    }

    async fn on_absent(&self, request: &Rc<Request>) -> Option<Reply> {
        match request.op {
            Op::Add => None,
            Op::Incr | Op::Decr if request.meta.has(b'N') => Some(self.ask(request.clone()).await),
            Op::Replace | Op::Append | Op::Prepend => Some(Reply::Status(Status::NotStored)),
            _ => Some(Reply::MISS),
        }
    }
}
