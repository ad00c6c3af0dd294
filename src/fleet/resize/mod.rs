//! Agreeing on where a pool with `resize` puts its keys, and on the timetable of each change.
//!
//! The pool's own servers hold a [`record`] of both. A route file only proposes a placement: every sidecar follows
//! the record, also one that has just started or has yet to get the file. `docs/reference/resizing.md` has the steps.

mod crawl;
mod keeper;
mod listing;
mod record;
mod resizes;
mod spool;
mod store;
mod stored;

pub use crawl::Carry;
pub use resizes::Resizes;

#[cfg(test)]
mod tests;
