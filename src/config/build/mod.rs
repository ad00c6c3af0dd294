//! The expanded document to a plan.
//!
//! The builder never gives up at an error. It reports it, puts a stand-in where
//! the broken part would be, and goes on to find the next.

mod builder;
mod fields;
mod gaps;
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
use super::report::Report;
use super::{Plan, Settings, Sources};
use builder::Builder;
use item::Item;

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
        discoveries: BTreeSet::new(),
        shared_journal: Vec::new(),
        warned_of_tls: false,
    };
    let root = builder.document(&Item::new(document.clone(), report))?;
    builder.lint(root);
    builder.note_gaps(root);
    (report.error_count() == 0).then(|| Plan {
        nodes: builder.nodes,
        root,
        servers: builder.servers.into_iter().collect(),
        pools: builder.pools.values().map(|pool| pool.summary()).collect(),
        shared_journal: builder.shared_journal,
        gaps: Vec::new(),
        discoveries: builder.discoveries,
        preprocessed: document.to_serde(),
        sources: Sources::default(),
        warnings: Vec::new(),
    })
}
