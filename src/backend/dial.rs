//! Opening a connection to a server.

use std::io;
use std::net::SocketAddr;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls;
use tokio_rustls::rustls::pki_types::ServerName;

use super::settings::{Keepalive, Settings};
use crate::config::{self, Address};
use crate::net::{Socket, Stream};
use crate::protocol::{Cause, Failure};

/// A name is resolved anew each time, on another thread.
pub async fn connect(spec: &config::Server, settings: &Settings) -> Result<Stream, Failure> {
    let address = &spec.address;
    for _ in 0..=settings.connect_retries {
        if let Ok(opened) = tokio::time::timeout(spec.connect_timeout, open(spec, settings)).await {
            return opened.map_err(|error| match is_plain_text(&error) {
                true => Failure::new(Cause::Declined, format!("cannot connect to {address}: {PLAIN_TEXT}")),
                false => Failure::new(Cause::ConnectError, format!("cannot connect to {address}: {error}")),
            });
        }
    }
    Err(Failure::new(Cause::ConnectTimeout, format!("connecting to {address} timed out")))
}

const PLAIN_TEXT: &str = "it answered without TLS, as memcached does when it has too many open connections";

fn is_plain_text(error: &io::Error) -> bool {
    let inner = error.get_ref().and_then(|inner| inner.downcast_ref());
    matches!(inner, Some(rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType)))
}

async fn open(spec: &config::Server, settings: &Settings) -> io::Result<Stream> {
    let (host, port) = match &spec.address {
        Address::Tcp { host, port } => (host, *port),
        Address::Unix(path) => return Socket::new(UnixStream::connect(path).await?.into_std()?).map(Stream::Plain),
        Address::Unresolved(_) => return Err(io::Error::other("DNS has named no server yet")),
    };
    let stream = Socket::new(open_tcp(&settings.dns.addresses(host, port).await?, settings).await?.into_std()?)?;
    let Some(tls) = &spec.tls else { return Ok(Stream::Plain(stream)) };
    let name = ServerName::try_from(tls.server_name.as_ref().unwrap_or(host).clone()).map_err(io::Error::other)?;
    let connector = TlsConnector::from(settings.certificates.of(tls).map_err(io::Error::other)?);
    // Boxed, or every plain connection's task would carry the handshake's state.
    Ok(Stream::Tls(Box::new(Box::pin(connector.connect(name, stream)).await?.into())))
}

async fn open_tcp(addresses: &[SocketAddr], settings: &Settings) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(addresses).await?;
    // Dialling a local port on which nothing listens can, rarely, connect a socket to itself.
    if stream.local_addr()? == stream.peer_addr()? {
        stream.set_zero_linger()?;
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    stream.set_nodelay(true)?;
    // Otherwise the kernel goes on sending after we close or die, and a write that was stuck
    // behind a partition could arrive after the replay.
    stream.set_zero_linger()?;
    if let Some(Keepalive { idle, interval, count }) = settings.keepalive {
        let keepalive = TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(count);
        SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
    }
    Ok(stream)
}
