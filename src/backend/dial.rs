//! Opening a connection to a server.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};

use super::Settings;
use crate::config::{self, Address};
use crate::net::Stream;
use crate::protocol::{Cause, Failure};

#[derive(Clone, Copy, Debug)]
pub struct Keepalive {
    pub idle: Duration,
    pub interval: Duration,
    pub count: u32,
}

/// A name is resolved anew each time, on another thread.
pub async fn connect(spec: &config::Server, settings: &Settings) -> Result<Stream, Failure> {
    let address = &spec.address;
    for _ in 0..=settings.connect_retries {
        if let Ok(opened) = tokio::time::timeout(spec.connect_timeout, open(address, settings)).await {
            return opened
                .map_err(|error| Failure::new(Cause::ConnectError, format!("cannot connect to {address}: {error}")));
        }
    }
    Err(Failure::new(Cause::ConnectTimeout, format!("connecting to {address} timed out")))
}

async fn open(address: &Address, settings: &Settings) -> io::Result<Stream> {
    let stream = match address {
        Address::Unix(path) => return UnixStream::connect(path).await.map(Stream::Unix),
        Address::Tcp { host, port } => TcpStream::connect((host.as_str(), *port)).await?,
    };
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
    Ok(Stream::Tcp(stream))
}
