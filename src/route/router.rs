//! One worker's routes, as the rest of the proxy uses them.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use smallvec::SmallVec;

use super::builder::Builder;
use super::context::{Context, Settings};
use super::handle::{Handle, When};
use super::parts::local_cache::{Glance, LocalCaches};
use super::path::Path;
use super::{table, traits};
use crate::backend::{self, Links, OldWrites, ReplyTo, Servers};
use crate::config::{Node, NodeId, Plan};
use crate::hash::spooky;
use crate::journal::{self, Journal, Overflow};
use crate::metrics::Event;
use crate::net;
use crate::protocol::{Key, Op, Origin, PlainRead, Reply, Request};

pub struct Router {
    root: RefCell<Handle>,
    /// The pools whose keys are moving, by name.
    resizing: RefCell<HashMap<String, Handle>>,
    plan: RefCell<Arc<Plan>>,
    links: RefCell<Links>,
    context: Rc<Context>,
    /// Stays set after a reload, which requests with a second step to come may outlast.
    has_second_steps: Cell<bool>,
    has_local_cache: Cell<bool>,
}

/// Where a plain read has gone.
#[derive(Clone, Copy)]
pub enum Went {
    ToServer {
        /// Whether the routes have to see a miss.
        sees_misses: bool,
    },
    /// It has been served from a local cache.
    Nowhere,
}

impl Router {
    pub fn new(plan: Arc<Plan>, settings: Settings, mut links: Links, local_caches: Arc<LocalCaches>) -> Router {
        let (servers, counters) = (links.servers.clone(), links.counters.clone());
        let context = Rc::new(Context {
            settings,
            servers,
            counters,
            misses: Rc::default(),
            local_caches,
            address_hashes: RefCell::default(),
        });
        let (root, resizing) = build(&plan, &context, &mut links);
        Router {
            root: RefCell::new(root),
            resizing: RefCell::new(resizing),
            has_second_steps: Cell::new(has_second_steps(&plan)),
            has_local_cache: Cell::new(has_local_cache(&plan)),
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
        let links = Links::new(Arc::new(servers), 0, Arc::default());
        Ok(Router::new(plan, settings, links, Arc::new(LocalCaches::new(Arc::new(|_| None)))))
    }

    /// Requests under way finish on the old routes.
    pub fn reload(&self, plan: Arc<Plan>) {
        let (root, resizing) = build(&plan, &self.context, &mut self.links.borrow_mut());
        self.root.replace(root);
        self.resizing.replace(resizing);
        self.has_second_steps.update(|had| had || has_second_steps(&plan));
        self.has_local_cache.set(has_local_cache(&plan));
        self.plan.replace(plan);
    }

    pub fn plan(&self) -> Arc<Plan> {
        self.plan.borrow().clone()
    }

    /// `None` forgets it.
    pub fn note_address(&self, client: u32, address: Option<IpAddr>) {
        let mut hashes = self.context.address_hashes.borrow_mut();
        match address {
            Some(address) => hashes.insert(client, spooky(address.to_canonical().to_string().as_bytes(), 0)),
            None => hashes.remove(&client),
        };
    }

    /// Shows the local caches a client's input before it is parsed.
    #[inline]
    pub fn expect(&self, input: &[u8]) {
        if self.has_local_cache.get() {
            self.prefetch(input);
        }
    }

    #[inline(never)]
    fn prefetch(&self, input: &[u8]) {
        let digests: SmallVec<[u64; 64]> = PlainRead::upcoming(input).take(64).collect();
        if digests.len() > 1 {
            self.context.local_caches.prefetch(&digests);
        }
    }

    /// Sends a plain read straight to its server, or has a local cache's hit served, if it can.
    #[inline]
    pub fn read(
        &self,
        read: &PlainRead<'_>,
        client: u32,
        to: impl FnOnce() -> ReplyTo,
        serve: impl FnOnce(&[u8]) -> bool,
    ) -> Option<Went> {
        let root = self.root.borrow();
        let first = root.route.first_server(read, client)?;
        if let Some(cache) = first.cache {
            match cache.glance(read.digest, read.key, net::now(), |block| read.op == Op::Get && serve(block)) {
                Glance::Wanted => return None,
                Glance::Pass => self.context.counters.count(Event::LocalMiss),
                Glance::Served => {
                    self.context.counters.count(Event::LocalHit);
                    return Some(Went::Nowhere);
                }
            }
        }
        first.server.link.read(read, to).then_some(Went::ToServer { sees_misses: first.sees_misses })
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
        // The routes may take a change round the cache.
        let to = if self.has_local_cache.get() { self.context.forgetting(&request, to) } else { to };
        root.send(request, to);
    }

    /// Whether two commands on one key reach each server in the order sent. If not, the sender
    /// must let the first finish before it sends the second.
    #[inline]
    pub fn keeps_order(&self) -> bool {
        !self.has_second_steps.get() && !self.context.servers.leases_taken.load(Ordering::Relaxed)
    }

    /// Has a pool in step 2 of a resize copy a key to its new owner, and says whether it has.
    pub async fn carry_over(&self, pool: &str, request: Request) -> bool {
        let Some(pool) = self.resizing.borrow().get(pool).cloned() else { return false };
        let (to, reply) = ReplyTo::future();
        pool.route.carry_over(Rc::new(request), to);
        !reply.await.is_error()
    }

    /// Everywhere that a command from a listener's client could go, from the top of that listener's route.
    pub fn path(&self, listener: usize, op: Op, key: Key) -> Path {
        let request = Rc::new(Request { origin: Origin::on_listener(listener), ..Request::new(op, key) });
        let mut path = Path::from(self.root.borrow().hop(When::Always, &request));
        path.next.pop_if(|_| !self.plan.borrow().listeners.is_empty()).unwrap_or(path)
    }

    /// Whether no server has anything to answer, even in the background.
    pub fn is_idle(&self) -> bool {
        self.links.borrow().are_idle()
    }
}

/// Builds every route of a plan, and returns the root and the pools that are being resized.
fn build(plan: &Plan, context: &Rc<Context>, links: &mut Links) -> (Handle, HashMap<String, Handle>) {
    let mut builder = Builder::new(plan, context, links.replace(&plan.servers), traits::of_servers(plan));
    for node in &plan.nodes {
        builder.push(table::ask(node, |route| route.build(&builder)));
    }
    let resizing = plan.nodes.iter().enumerate().filter_map(|(id, node)| match node {
        Node::Resize(resize) => Some((resize.name.clone(), builder.child(NodeId(id)))),
        _ => None,
    });
    (builder.child(plan.root), resizing.collect())
}

fn has_second_steps(plan: &Plan) -> bool {
    plan.nodes.iter().any(|node| table::ask(node, |route| route.has_second_step()))
}

fn has_local_cache(plan: &Plan) -> bool {
    plan.nodes.iter().any(|node| matches!(node, Node::LocalCache(_)))
}
