//! The plan while it is being built: its growing tables, and the limits on them.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use indexmap::{IndexMap, IndexSet};

use crate::config::fields::Fields;
use crate::config::files::Files;
use crate::config::item::Item;
use crate::config::kinds::kind::Routes;
use crate::config::report::{Report, Severity};
use crate::config::{
    Discovery, DownLimit, Listening, Node, NodeId, Pool, PoolPlacement, ResizeTimes, Server, ServerId, Settings,
    SocketAccess,
};

/// Of routes in routes, and of pools that inherit from pools.
pub const MAX_NESTING: usize = 100;
/// Names let a short file describe a huge tree, so these two bound what it comes to:
/// the entries of all lists and tables, and the copies made of one request.
const MAX_ENTRIES: usize = 4_000_000;
const MAX_FAN_OUT: usize = 1_000_000;
const ENTRIES_PER_NODE: usize = 4;

pub struct Builder<'a> {
    pub settings: &'a Settings,
    pub files: &'a mut Files,
    pub report: &'a Rc<Report>,
    /// Builds one route expression. It is passed in because every route type calls back here for its children.
    pub expression: fn(&mut Builder, &Item) -> Option<Vec<NodeId>>,
    pub nodes: Vec<Node>,
    /// One for each node.
    pub shapes: Vec<Shape>,
    pub servers: IndexSet<Server>,
    pub pool_definitions: IndexMap<Rc<str>, Item>,
    pub pools: IndexMap<Rc<str>, Rc<BuiltPool>>,
    /// Being built, so naming one again is a cycle.
    pub open_pools: Vec<Rc<str>>,
    /// The object form of `named_handles`.
    pub handle_definitions: BTreeMap<Rc<str>, Item>,
    /// By name, or by shorthand string.
    pub handles: IndexMap<Rc<str>, Vec<NodeId>>,
    pub open_handles: Vec<Rc<str>>,
    pub nesting: usize,
    pub entries: usize,
    pub discoveries: BTreeMap<Discovery, Server>,
    pub placements: Vec<PoolPlacement>,
    pub shared_journal: Vec<ServerId>,
    pub listeners: Vec<Listening>,
    pub socket_access: SocketAccess,
    /// By the server's address.
    pub failure_domains: HashMap<String, String>,
    pub warned_of_tls: bool,
}

pub struct BuiltPool {
    pub name: Rc<str>,
    /// These two are for the hash of a `PoolRoute` to read.
    pub weights: Option<Item>,
    pub tags: Option<Item>,
    pub error_on_empty: bool,
    /// Whether DNS or an endpoint names any of its servers.
    pub discovers: bool,
    pub resize: Option<ResizeTimes>,
    pub down_limit: Option<DownLimit>,
    pub slots: Vec<NodeId>,
    pub servers: Vec<ServerId>,
}

impl BuiltPool {
    pub fn summary(&self) -> Pool {
        Pool { name: self.name.to_string(), servers: self.servers.clone(), down_limit: self.down_limit }
    }
}

pub struct Shape {
    pub origin: Item,
    pub depth: usize,
    /// The most leaves that one request can reach from here.
    pub fan_out: usize,
}

/// How long each of the builder's growing tables was.
pub struct Checkpoint {
    errors: usize,
    nodes: usize,
    servers: usize,
    pool_definitions: usize,
    pools: usize,
    handles: usize,
    placements: usize,
}

impl Builder<'_> {
    pub fn add(&mut self, origin: &Item, node: Node) -> NodeId {
        let children = node.children();
        let shapes = children.iter().map(|child| &self.shapes[child.0]);
        let depth = 1 + shapes.clone().map(|shape| shape.depth).max().unwrap_or(0);
        let fan_outs = shapes.map(|shape| shape.fan_out);
        let fan_out = match node {
            Node::Hash(_) | Node::Random(_) | Node::Resize(_) | Node::Listeners(_) => fan_outs.max(),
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

    pub fn one(&mut self, item: &Item) -> NodeId {
        let list = self.list(item);
        if let [only] = list[..] {
            return only;
        }
        let hint = match item.json.as_str().and_then(|s| s.strip_prefix("Pool|")) {
            Some(pool) => format!(r#"; did you mean "PoolRoute|{pool}"?"#),
            None => String::new(),
        };
        item.error(format!("expected one route, found {}{hint}", list.len()));
        self.stand_in(item)
    }

    pub fn list(&mut self, item: &Item) -> Vec<NodeId> {
        if self.nesting >= MAX_NESTING {
            too_deep(item);
        }
        if self.report.stopped() {
            return Vec::new();
        }
        self.nesting += 1;
        let list = (self.expression)(self, item);
        self.nesting -= 1;
        let list = list.unwrap_or_else(|| vec![self.stand_in(item)]);
        self.spend(item, list.len());
        list
    }

    /// Takes the place of a route whose error has been reported.
    pub fn stand_in(&mut self, origin: &Item) -> NodeId {
        self.add(origin, Node::Null)
    }

    /// Pays for `entries` before they are made. `None` once the load has stopped.
    pub fn spend(&mut self, origin: &Item, entries: usize) -> Option<()> {
        self.entries = self.entries.saturating_add(entries);
        if self.entries > MAX_ENTRIES {
            let message = format!("the routes come to more than {MAX_ENTRIES} entries");
            origin.report(Severity::Limit, message);
        }
        (!self.report.stopped()).then_some(())
    }

    /// Builds a part that mcrouter would go on without. If it has errors they
    /// become warnings, and nothing of it stays for another route to pick up.
    pub fn tolerating<T>(&mut self, outcome: &str, build: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let checkpoint = self.checkpoint();
        let built = build(self);
        if self.report.error_count() == checkpoint.errors {
            return built;
        }
        self.roll_back(&checkpoint, outcome);
        None
    }

    pub fn checkpoint(&self) -> Checkpoint {
        Checkpoint {
            errors: self.report.error_count(),
            nodes: self.nodes.len(),
            servers: self.servers.len(),
            pool_definitions: self.pool_definitions.len(),
            pools: self.pools.len(),
            handles: self.handles.len(),
            placements: self.placements.len(),
        }
    }

    pub fn roll_back(&mut self, to: &Checkpoint, outcome: &str) {
        self.report.tolerate_since(to.errors, outcome);
        self.nodes.truncate(to.nodes);
        self.shapes.truncate(to.nodes);
        self.servers.truncate(to.servers);
        self.pool_definitions.truncate(to.pool_definitions);
        self.pools.truncate(to.pools);
        self.handles.truncate(to.handles);
        self.placements.truncate(to.placements);
    }
}

impl Routes for Builder<'_> {
    fn child(&mut self, fields: &Fields, name: &'static str) -> NodeId {
        let child = fields.required(name, |item| Some(self.one(item)));
        child.unwrap_or_else(|| self.stand_in(&fields.item))
    }

    fn optional_child(&mut self, fields: &Fields, name: &'static str) -> Option<NodeId> {
        fields.get(name).map(|item| self.one(item))
    }

    fn child_or_null(&mut self, fields: &Fields, name: &'static str) -> NodeId {
        self.optional_child(fields, name).unwrap_or_else(|| self.add(&fields.item, Node::Null))
    }

    fn children(&mut self, fields: &Fields) -> Vec<NodeId> {
        let children = fields.required("children", |list| Some(self.list(list))).filter(|list| !list.is_empty());
        children.unwrap_or_else(|| vec![self.add(&fields.item, Node::Null)])
    }

    fn settings(&self) -> &Settings {
        self.settings
    }
}

fn too_deep(origin: &Item) {
    let message = format!("routes nest more than {MAX_NESTING} deep");
    origin.report(Severity::Limit, message);
}
