//! The admin address: metrics, health and the status page. It is read-only, and runs away from
//! the request path.

mod history;
pub mod http;
mod observed;
mod status;
mod watch;

use std::io;
use std::sync::Arc;

use hyper::StatusCode;
use hyper::header::{CONTENT_SECURITY_POLICY, HeaderValue};
use prometheus::Registry;
use tokio::net::TcpListener;

use crate::metrics;
use crate::protocol::Key;
use history::History;
use http::{Response, Visit};
pub use observed::Observed;

/// The page can load its own two files and its data, and nothing else.
const PAGE_POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; frame-ancestors 'none'";
const STUCK: &str = "a worker is not answering\n";

/// Who may see keys, which can say who a site's users are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShowKeys {
    Loopback,
    Anyone,
    Nobody,
}

struct Admin<P> {
    proxy: Arc<P>,
    registry: Registry,
    history: History,
    show_keys: ShowKeys,
}

pub fn serve(
    listener: TcpListener,
    proxy: Arc<impl Observed>,
    show_keys: ShowKeys,
) -> io::Result<impl Future<Output = ()>> {
    let scraped = proxy.clone();
    let registry = metrics::registry(move || scraped.snapshot()).map_err(io::Error::other)?;
    let admin = Arc::new(Admin { proxy, registry, history: History::default(), show_keys });
    Ok(async move {
        let pages = admin.clone();
        tokio::join!(
            admin.history.record(admin.proxy.workers()),
            http::serve(listener, move |visit| pages.clone().page(visit))
        );
    })
}

impl<P: Observed> Admin<P> {
    async fn page(self: Arc<Self>, visit: Visit) -> Response {
        let shows_keys = self.show_keys == ShowKeys::Anyone || self.show_keys == ShowKeys::Loopback && visit.is_local;
        let verdict = |well, yes, no| {
            if well { http::text(StatusCode::OK, yes) } else { http::text(StatusCode::SERVICE_UNAVAILABLE, no) }
        };
        match visit.uri.path() {
            "/metrics" => http::metrics(&self.registry),
            "/healthz" => verdict(self.proxy.is_alive().await, "ok\n", STUCK),
            "/readyz" => verdict(self.proxy.is_ready(), "ready\n", "not taking new clients\n"),
            "/status.json" => {
                http::respond(StatusCode::OK, "application/json", status::json(&*self.proxy, &self.history, shows_keys))
            }
            "/watch" => watch::stream(self.proxy.watchers(), &visit, shows_keys),
            "/explain" => {
                match visit.parameter("key").map(|key| Key::new(key.as_bytes())).filter(|key| key.fits(false)) {
                    Some(key) => match self.proxy.explain(key).await {
                        Some(path) => http::text(StatusCode::OK, path),
                        None => http::text(StatusCode::SERVICE_UNAVAILABLE, STUCK),
                    },
                    None => http::text(StatusCode::BAD_REQUEST, "give ?key= a key of 1 to 250 bytes\n"),
                }
            }
            "/" => asset("text/html; charset=utf-8", include_str!("page/index.html")),
            "/status.js" => asset("text/javascript; charset=utf-8", include_str!("page/status.js")),
            "/status.css" => asset("text/css; charset=utf-8", include_str!("page/status.css")),
            _ => http::text(StatusCode::NOT_FOUND, "not found; try /, /metrics, /healthz, /readyz or /status.json\n"),
        }
    }
}

fn asset(content_type: &'static str, body: &'static str) -> Response {
    let mut response = http::respond(StatusCode::OK, content_type, body);
    response.headers_mut().insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(PAGE_POLICY));
    response
}
