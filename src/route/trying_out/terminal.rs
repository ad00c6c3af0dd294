//! `NullRoute`, `DevNullRoute` and `ErrorRoute`: an answer without a server.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{ErrorKind, node};
use crate::metrics::Event;
use crate::protocol::{Cause, Failure, Reply, Request};
use crate::route::context::Context;
use crate::route::handle::{Hop, Route};

pub enum Terminal {
    Null,
    DevNull(Rc<Context>),
    Error(Reply),
}

impl Terminal {
    pub fn error(node: &node::Error) -> Terminal {
        let cause = match node.kind {
            ErrorKind::ClientError => {
                return Terminal::Error(Reply::Refused(format!("CLIENT_ERROR {}", node.message).into()));
            }
            ErrorKind::Timeout => Cause::Timeout,
            ErrorKind::ConnectTimeout => Cause::ConnectTimeout,
            ErrorKind::ConnectError => Cause::ConnectError,
            ErrorKind::Tko => Cause::Down,
            ErrorKind::Busy => Cause::Busy,
            ErrorKind::TryAgain => Cause::TryAgain,
            ErrorKind::Shutdown => Cause::Shutdown,
            ErrorKind::LocalError => Cause::Local,
            ErrorKind::RemoteError => Cause::Remote,
            ErrorKind::DeadlineExceeded => Cause::Deadline,
            ErrorKind::Other => Cause::Other,
        };
        Terminal::Error(Failure::new(cause, &node.message).into())
    }
}

impl Route for Terminal {
    fn send(self: Rc<Self>, request: Rc<Request>, to: ReplyTo) {
        match &*self {
            Terminal::Error(reply) => return to.send(reply.clone()),
            Terminal::DevNull(context) => context.counters.count(Event::DevNull),
            Terminal::Null => {}
        }
        to.send(request.default_reply());
    }

    fn hops(&self, _: &Rc<Request>) -> Vec<Hop> {
        Vec::new()
    }
}
