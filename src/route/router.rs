//! One worker's routes, as the rest of the proxy uses them.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::builder::Builder;
use super::context::{Context, Settings};
use super::handle::{Handle, When};
use super::path::Path;
use super::{table, traits};
use crate::backend::{self, Links, OldWrites, ReplyTo, Servers};
use crate::config::Plan;
use crate::journal::{self, Journal, Overflow};
use crate::protocol::{PlainRead, Reply, Request};

pub struct Router {
    root: RefCell<Handle>,
    plan: RefCell<Arc<Plan>>,
    links: RefCell<Links>,
    context: Rc<Context>,
    /// Stays set after a reload, which requests with a second step to come may outlast.
    has_second_steps: Cell<bool>,
}

impl Router {
    pub fn new(plan: Arc<Plan>, settings: Settings, mut links: Links) -> Router {
        let (servers, counters) = (links.servers.clone(), links.counters.clone());
        let context = Rc::new(Context { settings, servers, counters, misses: Rc::default() });
        Router {
            root: RefCell::new(build(&plan, &context, &mut links)),
            has_second_steps: Cell::new(has_second_steps(&plan)),
            plan: RefCell::new(plan),
            links: RefCell::new(links),
            context,
        }
    }

    /// A router that is good only for [`Router::path`]. It needs no runtime and opens no socket.
    pub fn offline(plan: Arc<Plan>, settings: Settings) -> io::Result<Router> {
        let journal =
            Journal::in_memory(journal::Settings { max_bytes: 0, overflow: Overflow::Refuse, keep: Duration::ZERO })?;
        let servers = Servers::new(backend::Settings::default(), journal, OldWrites::Only([].into()), None);
        Ok(Router::new(plan, settings, Links::new(Arc::new(servers), 0, Arc::default())))
    }

    /// Requests under way finish on the old routes.
    pub fn reload(&self, plan: Arc<Plan>) {
        self.root.replace(build(&plan, &self.context, &mut self.links.borrow_mut()));
        self.has_second_steps.update(|had| had || has_second_steps(&plan));
        self.plan.replace(plan);
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.plan.borrow().clone()
    }

    /// Sends a plain read straight to its server, if it can, and says whether the routes have to see a miss.
    #[inline]
    pub fn read(&self, read: &PlainRead<'_>, client: u32, to: impl FnOnce() -> ReplyTo) -> Option<bool> {
        let root = self.root.borrow();
        let first = root.route.first_server(read, client)?;
        first.server.link.read(read, to).then_some(first.sees_misses)
    }

    /// A plain read that has `returned` from its server takes its way through the routes, and finds that reply
    /// waiting. It must have been sent since the last reload.
    pub fn send(&self, request: Rc<Request>, returned: Option<Reply>, to: ReplyTo) {
        let root = self.root.borrow();
        let first =
            returned.as_ref().and_then(|_| root.route.first_server(&PlainRead::of(&request), request.origin.client));
        if let Some(first) = first {
            first.server.returned.set(returned);
        }
        root.send(request, to);
    }

    /// Whether two commands on one key reach each server in the order sent. If not, the sender
    /// must let the first finish before it sends the second.
    #[inline]
    pub fn keeps_order(&self) -> bool {
        !self.has_second_steps.get() && !self.context.servers.leases_taken.load(Ordering::Relaxed)
    }

    /// Everywhere that a request could go.
    pub fn path(&self, request: Request) -> Path {
        Path::from(self.root.borrow().hop(When::Always, &Rc::new(request)))
    }

    /// Whether no server has anything to answer, even in the background.
    pub fn is_idle(&self) -> bool {
        self.links.borrow().are_idle()
    }
}

/// Builds every route of a plan, and returns the root.
fn build(plan: &Plan, context: &Rc<Context>, links: &mut Links) -> Handle {
    let mut builder = Builder::new(plan, context, links.replace(&plan.servers), traits::of_servers(plan));
    for node in &plan.nodes {
        builder.push(table::ask(node, |route| route.build(&builder)));
    }
    builder.child(plan.root)
}

fn has_second_steps(plan: &Plan) -> bool {
    plan.nodes.iter().any(|node| table::ask(node, |route| route.has_second_step()))
}
