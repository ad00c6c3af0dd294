//! As much of SQL as invalidation needs, with no I/O: the keys in comments, the tables that a
//! statement changes, and what `ALTER TABLE` does to columns.
//!
//! The server has already accepted each statement, so nothing here checks syntax.

mod alter;
mod column;
mod comment;
mod cursor;
mod lexer;
mod statement;

pub use alter::Alteration;
pub use column::kind_of;
pub use comment::{comment_keys, guess_escapes};
pub use statement::{Effect, Scope, Statement, has_cascade};
