//! `NullRoute`, `DevNullRoute` and `ErrorRoute`: an answer without a server.

use std::rc::Rc;

use crate::backend::ReplyTo;
use crate::config::{ErrorKind, NodeId, node};
use crate::metrics::Event;
use crate::protocol::{Cause, Failure, Reply, Request};
use crate::route::blueprint::Blueprint;
use crate::route::builder::Builder;
use crate::route::context::Context;
use crate::route::handle::{Hop, Route};

pub enum TerminalNode<'a> {
    Null,
    DevNull,
    Error(&'a node::Error),
}

enum Terminal {
    Null,
    DevNull(Rc<Context>),
    Error(Reply),
}

impl Blueprint for TerminalNode<'_> {
    fn build(&self, builder: &Builder) -> Rc<dyn Route> {
        Rc::new(match self {
            TerminalNode::Null => Terminal::Null,
            TerminalNode::DevNull => Terminal::DevNull(builder.context.clone()),
            TerminalNode::Error(node) => Terminal::error(node),
        })
    }

    fn has_second_step(&self) -> bool {
        false
    }

    fn stand_ins(&self) -> Vec<NodeId> {
        Vec::new()
    }

    fn ends_path(&self) -> bool {
        true
    }
}

impl Terminal {
    fn error(node: &node::Error) -> Terminal {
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
