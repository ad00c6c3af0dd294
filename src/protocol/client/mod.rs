//! Commands from a client, and the replies to it.
//!
//! A command that memcached would refuse is answered here, with memcached's words, and never
//! enters a connection that other clients share.

mod binary;
mod command;
mod line;
mod login;
mod meta;
mod parser;
mod text;
mod write;

pub use command::{Command, PLAIN_VERSION, Style, VERSION};
pub use login::{BeforeLogin, before_login};
pub use parser::{Parser, Position};
pub use write::{cluster_of_one, write_done, write_reply, write_stats};
