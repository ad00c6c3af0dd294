//! The expanded document to a plan.
//!
//! The builder never gives up at an error. It reports it, puts a stand-in where
//! the broken part would be, and goes on to find the next.

mod fields;
mod handles;
mod item;
mod lint;
mod pools;
mod root;
mod routes;
mod transport;

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use indexmap::{IndexMap, IndexSet};

use super::files::Files;
use super::json::Json;
use super::report::{Report, Severity};
use super::{Discovery, Node, NodeId, Plan, Server, Settings, Sources};
use item::Item;
use pools::BuiltPool;

/// Of routes in routes, and of pools that inherit from pools.
const MAX_NESTING: usize = 100;
/// Names let a short file describe a huge tree, so these two bound what it comes to:
/// the entries of all lists and tables, and the copies made of one request.
const MAX_ENTRIES: usize = 4_000_000;
const MAX_FAN_OUT: usize = 1_000_000;
const ENTRIES_PER_NODE: usize = 4;

/// `None` if there were errors. The caller fills in the sources and the warnings.
pub fn plan(document: Json, settings: &Settings, files: &mut Files, report: &Rc<Report>) -> Option<Plan> {
    let mut builder = Builder {
        settings,
        files,
        report,
        nodes: Vec::new(),
        shapes: Vec::new(),
        servers: IndexSet::new(),
        pool_definitions: IndexMap::new(),
        pools: IndexMap::new(),
        open_pools: Vec::new(),
        handle_definitions: BTreeMap::new(),
        handles: IndexMap::new(),
        open_handles: Vec::new(),
        nesting: 0,
        entries: 0,
        discoveries: BTreeSet::new(),
        warned_of_tls: false,
    };
    let root = builder.document(&Item::new(document.clone(), report))?;
    builder.lint(root);
    (report.error_count() == 0).then(|| Plan {
        nodes: builder.nodes,
        root,
        servers: builder.servers.into_iter().collect(),
        pools: builder.pools.values().map(|pool| pool.summary()).collect(),
        discoveries: builder.discoveries,
        preprocessed: document.to_serde(),
        sources: Sources::default(),
        warnings: Vec::new(),
    })
}

struct Builder<'a> {
    settings: &'a Settings,
    files: &'a mut Files,
    report: &'a Rc<Report>,
    nodes: Vec<Node>,
    /// One for each node.
    shapes: Vec<Shape>,
    servers: IndexSet<Server>,
    pool_definitions: IndexMap<Rc<str>, Item>,
    pools: IndexMap<Rc<str>, Rc<BuiltPool>>,
    /// Being built, so naming one again is a cycle.
    open_pools: Vec<Rc<str>>,
    /// The object form of `named_handles`.
    handle_definitions: BTreeMap<Rc<str>, Item>,
    /// By name, or by shorthand string.
    handles: IndexMap<Rc<str>, Vec<NodeId>>,
    open_handles: Vec<Rc<str>>,
    nesting: usize,
    entries: usize,
    discoveries: BTreeSet<Discovery>,
    warned_of_tls: bool,
}

struct Shape {
    origin: Item,
    depth: usize,
    /// The most leaves that one request can reach from here.
    fan_out: usize,
}

/// How long each of the builder's growing tables was.
struct Checkpoint {
    errors: usize,
    nodes: usize,
    servers: usize,
    pool_definitions: usize,
    pools: usize,
    handles: usize,
}

impl Builder<'_> {
    fn add(&mut self, origin: &Item, node: Node) -> NodeId {
        let children = node.children();
        let shapes = children.iter().map(|child| &self.shapes[child.0]);
        let depth = 1 + shapes.clone().map(|shape| shape.depth).max().unwrap_or(0);
        let fan_outs = shapes.map(|shape| shape.fan_out);
        let fan_out = match node {
            Node::Hash(_) | Node::Random(_) => fan_outs.max(),
            Node::OperationSelector(_) | Node::PrefixSelector(_) => fan_outs.max(),
            _ => fan_outs.reduce(usize::saturating_add),
        };
        let fan_out = fan_out.unwrap_or(1);
        if depth > MAX_NESTING {
            too_deep(origin);
        } else if fan_out > MAX_FAN_OUT {
            let message = format!("one request could be sent more than {MAX_FAN_OUT} times");
            origin.report(Severity::Limit, message);
        }
        self.spend(origin, ENTRIES_PER_NODE);
        self.nodes.push(node);
        self.shapes.push(Shape { origin: origin.clone(), depth, fan_out });
        NodeId(self.nodes.len() - 1)
    }

    /// Takes the place of a route whose error has been reported.
    fn stand_in(&mut self, origin: &Item) -> NodeId {
        self.add(origin, Node::Null)
    }

    /// Pays for `entries` before they are made. `None` once the load has stopped.
    fn spend(&mut self, origin: &Item, entries: usize) -> Option<()> {
        self.entries = self.entries.saturating_add(entries);
        if self.entries > MAX_ENTRIES {
            let message = format!("the routes come to more than {MAX_ENTRIES} entries");
            origin.report(Severity::Limit, message);
        }
        (!self.report.stopped()).then_some(())
    }

    /// Builds a part that mcrouter would go on without. If it has errors they
    /// become warnings, and nothing of it stays for another route to pick up.
    fn tolerating<T>(&mut self, outcome: &str, build: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let checkpoint = self.checkpoint();
        let built = build(self);
        if self.report.error_count() == checkpoint.errors {
            return built;
        }
        self.roll_back(&checkpoint, outcome);
        None
    }

    fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            errors: self.report.error_count(),
            nodes: self.nodes.len(),
            servers: self.servers.len(),
            pool_definitions: self.pool_definitions.len(),
            pools: self.pools.len(),
            handles: self.handles.len(),
        }
    }

    fn roll_back(&mut self, to: &Checkpoint, outcome: &str) {
        self.report.tolerate_since(to.errors, outcome);
        self.nodes.truncate(to.nodes);
        self.shapes.truncate(to.nodes);
        self.servers.truncate(to.servers);
        self.pool_definitions.truncate(to.pool_definitions);
        self.pools.truncate(to.pools);
        self.handles.truncate(to.handles);
    }
}

fn too_deep(origin: &Item) {
    let message = format!("routes nest more than {MAX_NESTING} deep");
    origin.report(Severity::Limit, message);
}
