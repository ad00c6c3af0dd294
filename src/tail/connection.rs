//! Bytes to and from the database, in the clear or over TLS, and how long to wait for it.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use futures::FutureExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::Error;
use super::login::{Login, Tls};

/// The longest that the database may stay silent.
pub const PATIENCE: Duration = Duration::from_secs(30);
const READ_BYTES: usize = 64 * 1024;

trait Socket: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Socket for T {}

pub struct Connection {
    socket: Box<dyn Socket>,
    /// Received and not yet taken.
    pub input: BytesMut,
}

impl Connection {
    pub async fn open(login: &Login) -> Result<Self, Error> {
        let socket = TcpStream::connect((login.host.as_str(), login.port)).await.map_err(Error::Connection)?;
        socket.set_nodelay(true).map_err(Error::Connection)?;
        let keepalive = socket2::TcpKeepalive::new().with_time(2 * PATIENCE);
        socket2::SockRef::from(&socket).set_tcp_keepalive(&keepalive).map_err(Error::Connection)?;
        Ok(Self { socket: Box::new(socket), input: BytesMut::new() })
    }

    /// Drops any input so far, which must not pass for something that came over TLS.
    pub async fn secure(self, tls: &Tls, host: &str) -> Result<Self, Error> {
        let name = ServerName::try_from(tls.server_name.as_deref().unwrap_or(host).to_owned())
            .map_err(|error| Error::Connection(io::Error::new(io::ErrorKind::InvalidData, error)))?;
        let connector = TlsConnector::from(Arc::new(tls.client_config().map_err(Error::Setup)?));
        let socket = connector.connect(name, self.socket).await.map_err(Error::Connection)?;
        Ok(Self { socket: Box::new(socket), input: BytesMut::new() })
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Result<(), Error> {
        self.socket.write_all(bytes).await.map_err(Error::Connection)?;
        self.socket.flush().await.map_err(Error::Connection)
    }

    /// Adds to the input. Loses nothing if it is cancelled.
    pub async fn receive(&mut self) -> Result<(), Error> {
        if self.input.capacity() - self.input.len() < READ_BYTES / 8 {
            self.input.reserve(READ_BYTES);
        }
        match self.socket.read_buf(&mut self.input).await.map_err(Error::Connection)? {
            0 => Err(Error::Lost("closed the connection")),
            _ => Ok(()),
        }
    }

    /// A failure met here shows again at the next [`Self::receive`].
    pub fn has_input(&mut self) -> bool {
        !self.input.is_empty() || matches!(self.receive().now_or_never(), Some(Ok(())))
    }
}

pub async fn in_time<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    tokio::time::timeout(PATIENCE, work).await.map_err(|_| Error::SILENCE)?
}

/// Asks the database until it says that the commits in question can be seen.
pub async fn poll_until_visible(mut is_visible: impl AsyncFnMut() -> Result<bool, Error>) -> Result<(), Error> {
    let started = Instant::now();
    while !is_visible().await? {
        if started.elapsed() > PATIENCE {
            return Err(Error::Lost("has logged a commit that it does not finish"));
        }
        tokio::time::sleep((started.elapsed() / 8).min(Duration::from_millis(50))).await;
    }
    Ok(())
}
