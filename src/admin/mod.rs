//! The admin address: HTTP, read-only, and away from the request path.

pub mod http;

use std::io;
use std::sync::Arc;

use hyper::{StatusCode, Uri};
use tokio::net::TcpListener;

use crate::metrics::{self, Snapshot};

/// What the admin address can ask of the proxy.
pub trait Observed: Send + Sync + 'static {
    fn snapshot(&self) -> Snapshot;
}

pub fn serve(listener: TcpListener, proxy: Arc<impl Observed>) -> io::Result<impl Future<Output = ()>> {
    let registry = metrics::registry(move || proxy.snapshot()).map_err(io::Error::other)?;
    Ok(http::serve(listener, move |uri: &Uri| match uri.path() {
        "/metrics" => http::metrics(&registry),
        _ => http::text(StatusCode::NOT_FOUND, "not found; try /metrics\n"),
    }))
}
