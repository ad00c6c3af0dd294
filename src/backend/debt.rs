//! A delete that its server does not confirm is owed to it, or [postponed](super::postponed) if the server is up.

use std::rc::Rc;

use super::{Link, ReplyTo};
use crate::metrics::Event;
use crate::protocol::{Cause, Failure, Reply, Request};

const TOO_MANY: Failure = Failure::fixed(Cause::Journal, "too many deletes are waiting for the server to take them");

impl Link {
    /// Sends a delete. If the server does not confirm it, the journal has it before `to` hears.
    pub fn send_or_owe(self: &Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        let (link, asked) = (self.clone(), request.clone());
        let earlier = self.server.postponed.hold_of(&request);
        let owe = move |reply: Reply| match reply.cause() {
            None if !reply.is_error() => {
                earlier.into_iter().for_each(|hold| link.server.postponed.strike_off([(asked.key[..].into(), hold)]));
                to.send(reply);
            }
            None | Some(Cause::BadKey) => to.send(reply),
            // Sent again without its condition, it could remove another client's lock.
            Some(Cause::Declined) if asked.is_conditional() => to.send(reply),
            Some(cause) => {
                let (server, key) = (&link.server, &asked.key);
                let is_declined = cause == Cause::Declined;
                let excludes_only_itself = is_declined || server.is_shared() && link.is_up();
                let recorded = match excludes_only_itself.then(|| server.postponed.add(key)) {
                    Some(Some(recorded)) => recorded,
                    // Its client has been told of success, so it cannot be turned away.
                    _ if server.unconfirmed.is_held(key) => server.account.owe_held(key),
                    Some(None) if is_declined => {
                        link.tally.totals.count(Event::JournalRefusal);
                        return to.send(TOO_MANY.into());
                    }
                    _ => server.account.owe(key),
                };
                let unposted = server.is_shared().then(|| server.settings.sharing.unposted());
                to.after(async move {
                    let recorded = recorded.await;
                    if recorded.is_ok() && link.server.is_shared() {
                        link.server.share(&asked.key).await;
                    }
                    drop(unposted);
                    link.tally.totals.count(if recorded.is_ok() { Event::Journalled } else { Event::JournalRefusal });
                    recorded.map_or_else(|refusal| Failure::new(Cause::Journal, refusal).into(), |()| Reply::Owed)
                });
            }
        };
        self.send(request, ReplyTo::then(owe));
    }
}
