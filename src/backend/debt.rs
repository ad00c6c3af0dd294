//! A delete that its server does not confirm is owed to it, or [postponed](super::postponed) if the server is up.

use std::rc::Rc;

use super::{Link, ReplyTo};
use crate::metrics::Event;
use crate::protocol::{Cause, Failure, Reply, Request};

impl Link {
    /// Sends a delete. If the server does not confirm it, the journal has it before `to` hears.
    pub fn send_or_owe(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let (link, asked) = (self.clone(), request.clone());
        let owe = move |reply: Reply| match reply.cause() {
            None | Some(Cause::BadKey) => to.send(reply),
            // Sent again without its condition, it could remove another client's lock.
            Some(Cause::Declined) if asked.is_conditional() => to.send(reply),
            Some(cause) => {
                let (server, key) = (&link.server, &asked.key);
                let postponed = if cause == Cause::Declined { server.postponed.add(key) } else { None };
                let recorded = postponed.unwrap_or_else(|| match server.unconfirmed.is_held(key) {
                    true => server.account.owe_held(key),
                    false => server.account.owe(key),
                });
                to.after(async move {
                    let recorded = recorded.await;
                    link.totals.count(if recorded.is_ok() { Event::Journalled } else { Event::JournalRefusal });
                    recorded.map_or_else(|refusal| Failure::new(Cause::Journal, refusal).into(), |()| Reply::Owed)
                });
            }
        };
        self.send(request, ReplyTo::then(owe));
    }
}
