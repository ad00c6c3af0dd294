//! Sockets, their buffers, TLS and names: the same towards clients and towards servers.

mod dns;
mod input;
mod stream;
pub mod tls;

pub use dns::{Dns, Family};
pub use input::Input;
pub use stream::Stream;
