//! The route tree: one file for each kind of route, built from the plan by each worker.
//!
//! A route's file holds its `Route`, which sends requests, and the `Blueprint` of its node in the plan,
//! which builds it and states its traits. `table` joins the nodes to their blueprints.
//!
//! Sending is a plain call, so a request is in its server's batch before the next one is parsed.
//! A route that needs a second step takes it when the first reply comes, through [`ReplyTo`](crate::backend::ReplyTo).

mod blueprint;
mod builder;
mod caching;
mod choosing;
mod context;
mod explain;
mod failing_over;
mod handle;
mod leaf;
mod limiting;
mod parts;
mod path;
mod replicating;
mod resizing;
mod rewriting;
mod router;
mod server;
mod table;
mod traits;
mod trying_out;
mod warnings;

pub use context::Settings;
pub use parts::local_cache::LocalCaches;
pub use path::Path;
pub use router::{Router, Went};
pub use warnings::{Warnings, warnings};
