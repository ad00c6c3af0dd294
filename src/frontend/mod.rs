//! Listeners, and one client's connection. Nothing here knows which routes exist.

mod budget;
mod client;
mod clients;
mod endpoint;
mod handover;
mod limits;
mod listener;
mod login;
mod order;
mod queue;
mod ready;
mod respond;
mod service;
mod settings;
mod slot;

pub use budget::Budget;
pub use clients::Frontend;
pub use endpoint::Endpoint;
pub use handover::{Handover, Unfinished};
pub use listener::{Accepted, Admission, Listener};
pub use queue::drop_spares;
pub use service::{Phase, Service};
pub use settings::Settings;
