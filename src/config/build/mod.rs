//! The expanded document to a plan.
//!
//! The builder never gives up at an error. It reports it, puts a stand-in where
//! the broken part would be, and goes on to find the next.

mod builder;
mod down_limit;
mod gaps;
mod handles;
mod lint;
mod listeners;
mod pools;
mod root;
mod routes;
mod transport;

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use indexmap::{IndexMap, IndexSet};
use serde_json::json;

use super::files::Files;
use super::item::Item;
use super::json::Json;
use super::report::Report;
use super::{Address, HashFields, Node, Placement, Plan, Settings, SocketAccess, Sources, text};
use builder::Builder;

/// `None` if there were errors. The caller fills in the sources and the warnings.
pub fn plan(document: Json, settings: &Settings, files: &mut Files, report: &Rc<Report>) -> Option<Plan> {
    let mut builder = Builder {
        settings,
        files,
        report,
        expression: handles::expression,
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
        discoveries: BTreeMap::new(),
        placements: Vec::new(),
        shared_journal: Vec::new(),
        listeners: Vec::new(),
        socket_access: SocketAccess::default(),
        failure_domains: HashMap::new(),
        warned_of_tls: false,
    };
    let root = builder.document(&Item::new(document.clone(), report))?;
    builder.lint(root);
    builder.warn_of_shared_servers();
    builder.note_gaps(root);
    let mut pools: Vec<_> = builder.pools.values().map(|pool| pool.summary()).collect();
    for node in builder.nodes.iter().filter(|_| !settings.in_force.is_empty()) {
        if let Node::Server { server, pool, .. } = node
            && let Some(pool) = pools.get_mut(pool.0).filter(|pool| !pool.servers.contains(server))
        {
            pool.servers.push(*server);
        }
    }
    (report.error_count() == 0).then(|| Plan {
        nodes: builder.nodes,
        root,
        listeners: builder.listeners,
        socket_access: builder.socket_access,
        servers: builder.servers.into_iter().collect(),
        pools,
        placements: builder.placements,
        client_logins: Vec::new(),
        shared_journal: builder.shared_journal,
        gaps: Vec::new(),
        discoveries: builder.discoveries,
        preprocessed: document.to_serde(),
        sources: Sources::default(),
        warnings: Vec::new(),
    })
}

/// A placement that has been kept outside the route file. It is checked as one in the file is, and no macro is expanded.
pub fn placement_of(servers: &[Address], hash: Option<&HashFields>) -> Option<Arc<Placement>> {
    let pool = json!({"servers": servers.iter().map(Address::to_string).collect::<Vec<_>>(), "resize": true});
    let route =
        hash.map_or(json!("AllSyncRoute|Pool|p"), |hash| json!({"type": "PoolRoute", "pool": "p", "hash": hash}));
    let document = text::parse(&json!({"pools": {"p": pool}, "route": route}).to_string(), 0).ok()?;
    let plan = plan(document, &Settings::default(), &mut Files::default(), &Rc::default())?;
    Some(plan.placements.into_iter().next()?.placement).filter(|placement| placement.is_known())
}
