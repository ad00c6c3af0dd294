//! The event loop, sockets, their buffers, TLS and names: the same towards clients and towards servers.

mod dns;
mod event_loop;
mod input;
mod losses;
mod socket;
mod spares;
mod stream;
pub mod tls;

pub use dns::{Dns, Family};
pub use event_loop::{Alarm, EventLoop, Task, now, spawn};
pub use input::Input;
pub use losses::Losses;
pub use socket::Socket;
pub use spares::Spares;
pub use stream::Stream;
