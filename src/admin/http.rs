//! A small read-only HTTP server, bounded in connections, header size and time.

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HOST, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::http::uri::Authority;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, StatusCode, Uri};
use hyper_util::rt::{TokioIo, TokioTimer};
use prometheus::{Registry, TextEncoder};
use socket2::SockRef;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

const MAX_CONNECTIONS: usize = 64;
const MAX_HEADER_BYTES: usize = 16 * 1024;
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const UNREAD_TIMEOUT: Duration = Duration::from_secs(60);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub type Response = hyper::Response<UnsyncBoxBody<Bytes, Infallible>>;

pub struct Visit {
    pub uri: Uri,
    /// Whether it comes from this machine and asks for it by address. A page from elsewhere can make
    /// a browser here call us, but only under that page's own host name.
    pub is_local: bool,
}

impl Visit {
    fn new(request: &hyper::Request<Incoming>, peer: SocketAddr) -> Visit {
        let host = request.headers().get(HOST).map(|host| Authority::try_from(host.as_bytes()));
        let by_address = |host: Authority| {
            host.host() == "localhost" || host.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        };
        Visit {
            uri: request.uri().clone(),
            is_local: peer.ip().to_canonical().is_loopback() && host.is_none_or(|host| host.is_ok_and(by_address)),
        }
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        form_urlencoded::parse(self.uri.query()?.as_bytes())
            .find(|(given, _)| given == name)
            .map(|(_, value)| value.into())
    }
}

/// Answers each `GET` with `page`, for ever.
pub async fn serve<F>(listener: TcpListener, page: impl Fn(Visit) -> F + Send + Sync + 'static)
where
    F: Future<Output = Response> + Send + 'static,
{
    let page = Arc::new(page);
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_RETRY).await;
            continue;
        };
        let Ok(place) = places.clone().try_acquire_owned() else {
            continue;
        };
        // The kernel ends a connection whose other end has stopped reading.
        SockRef::from(&stream).set_tcp_user_timeout(Some(UNREAD_TIMEOUT)).ok();
        let page = page.clone();
        let answer = service_fn(move |request: hyper::Request<Incoming>| {
            let reply =
                matches!(*request.method(), Method::GET | Method::HEAD).then(|| page(Visit::new(&request, peer)));
            async move {
                Ok::<_, Infallible>(match reply {
                    Some(reply) => reply.await,
                    None => text(StatusCode::METHOD_NOT_ALLOWED, "this server is read-only\n"),
                })
            }
        });
        tokio::spawn(async move {
            let served = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEADER_TIMEOUT)
                .max_buf_size(MAX_HEADER_BYTES)
                .serve_connection(TokioIo::new(stream), answer)
                .await;
            if let Err(error) = served {
                tracing::debug!(%error, "an admin connection failed");
            }
            drop(place);
        });
    }
}

pub fn respond(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()).boxed_unsync());
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}

pub fn text(status: StatusCode, body: impl Into<Bytes>) -> Response {
    respond(status, "text/plain; charset=utf-8", body)
}

/// The registry in Prometheus's text format.
pub fn metrics(registry: &Registry) -> Response {
    match TextEncoder::new().encode_to_string(&registry.gather()) {
        Ok(body) => respond(StatusCode::OK, prometheus::TEXT_FORMAT, body),
        Err(error) => text(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
    }
}
