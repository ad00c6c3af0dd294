//! Answering a client while its write is still on the way to a server.

use std::rc::Rc;

use futures::future::BoxFuture;

use super::link::Link;
use super::reply_to::ReplyTo;
use crate::journal::{Hold, Refusal};
use crate::protocol::{Key, Origin, Request};

impl Link {
    /// Declares that a client is about to be answered while its write of `key` may still be on
    /// the way to this server. The answer has to wait for the future. If the write may not even be
    /// in this link's queue yet, `to_come` says whose it is.
    pub fn leave_unconfirmed(
        self: &Rc<Self>,
        key: &Key,
        to_come: Option<Origin>,
    ) -> (Unconfirmed, BoxFuture<'static, Result<(), Refusal>>) {
        let (hold, recorded) = self.server.unconfirmed.claim(key, self.id(), to_come, || self.server.account.hold(key));
        (Unconfirmed { link: self.clone(), key: key.clone(), _hold: hold }, recorded)
    }
}

/// A write that its client has been told of and its server has not confirmed. Until it ends,
/// other workers do not read the key there, and a crash would leave a delete owed.
pub struct Unconfirmed {
    link: Rc<Link>,
    key: Key,
    _hold: Option<Hold>,
}

impl Unconfirmed {
    /// The write is over: done, or failed and owed.
    pub fn end(self) {
        if !self.release(false) {
            let (link, delete) = (self.link.clone(), Rc::new(Request::delete(self.key.clone())));
            link.send_or_owe(delete, ReplyTo::then(move |_| _ = self.release(true)));
        }
    }

    fn release(&self, deleted: bool) -> bool {
        self.link.server.unconfirmed.release(&self.key, deleted)
    }
}
