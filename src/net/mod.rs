//! Sockets and their buffers, the same towards clients and towards servers.

mod input;
mod stream;

pub use input::Input;
pub use stream::Stream;
