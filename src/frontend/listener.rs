//! The sockets that clients connect to, and how many clients are let in.

use std::fs;
use std::future::poll_fn;
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustix::net::{SocketFlags, accept_with};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;

use super::endpoint::Endpoint;
use super::handover::{Handover, Unfinished};
use crate::config::SocketAccess;
use crate::metrics::{Event, WorkerCounters};
use crate::net::tls::Following;
use crate::net::{self, Stream};

/// The kernel lowers it to `somaxconn`.
const BACKLOG: i32 = 65_535;
/// The wait after a failed accept, which is mostly for want of descriptors.
const RETRY: Duration = Duration::from_millis(50);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Listener {
    socket: Socket,
    pub endpoint: Endpoint,
    pub tls: Option<Arc<Following<ServerConfig>>>,
    /// Which of the route file's listeners it belongs to, or 0 if a flag asked for it.
    pub number: usize,
}

/// How many clients may be connected.
#[derive(Clone)]
pub struct Admission {
    places: Arc<Semaphore>,
    /// Whether one too many is turned away. If not, it waits in the kernel's queue.
    refuses: bool,
}

impl Admission {
    pub fn new(places: usize, refuses: bool) -> Admission {
        Admission { places: Arc::new(Semaphore::new(places.min(Semaphore::MAX_PERMITS))), refuses }
    }

    /// A client of the process before this one is served even if there is no place for it.
    pub fn resume(&self, Handover { socket, state }: Handover, listener: usize) -> Accepted {
        let (socket, place) = (Socket::from(socket), self.places.clone().try_acquire_owned().ok());
        Accepted { socket, tls: None, unfinished: Some(state), place, listener }
    }
}

/// A client on its way to a worker.
pub struct Accepted {
    socket: Socket,
    tls: Option<Arc<Following<ServerConfig>>>,
    /// Only a client of the process before this one has any, and that has logged in already.
    unfinished: Option<Unfinished>,
    place: Option<OwnedSemaphorePermit>,
    pub(super) listener: usize,
}

impl Accepted {
    pub(super) fn address(&self) -> Option<IpAddr> {
        Some(self.socket.peer_addr().ok()?.as_socket()?.ip())
    }

    pub(super) async fn open(self) -> io::Result<(Stream, Option<Unfinished>, Option<OwnedSemaphorePermit>)> {
        let socket = net::Socket::new(self.socket)?;
        let stream = match self.tls {
            None => Stream::Plain(socket),
            Some(tls) => {
                let handshake = TlsAcceptor::from(tls.current()).accept(socket);
                Stream::Tls(Box::new(Box::pin(tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake)).await??.into()))
            }
        };
        Ok((stream, self.unfinished, self.place))
    }
}

impl Listener {
    /// `dual_stack` lets an IPv6 wildcard take IPv4 clients too.
    pub fn bind(endpoint: &Endpoint, dual_stack: bool, access: &SocketAccess) -> io::Result<Listener> {
        let address = match endpoint {
            Endpoint::Tcp(address) => SockAddr::from(*address),
            Endpoint::Unix(path) => remove_stale_socket(path).and_then(|()| SockAddr::unix(path))?,
        };
        let socket = Socket::new(address.domain(), Type::STREAM, None)?;
        if address.domain() == Domain::IPV6 {
            socket.set_only_v6(!dual_stack)?;
        }
        socket.set_reuse_address(true)?;
        socket.bind(&address)?;
        // Nobody can connect before it listens.
        endpoint.grant(access)?;
        Listener::adopt(socket.into())
    }

    /// Takes over a socket that is already bound.
    pub fn adopt(descriptor: OwnedFd) -> io::Result<Listener> {
        let socket = Socket::from(descriptor);
        let endpoint = Endpoint::of(&socket)?;
        if matches!(endpoint, Endpoint::Tcp(_)) {
            socket.set_tcp_nodelay(true)?;
        }
        socket.listen(BACKLOG)?;
        socket.set_nonblocking(true)?;
        Ok(Listener { socket, endpoint, tls: None, number: 0 })
    }

    pub fn numbered(self, number: usize) -> Listener {
        Listener { number, ..self }
    }

    pub fn with_tls(self, tls: Option<Arc<Following<ServerConfig>>>) -> Listener {
        Listener { tls, ..self }
    }

    /// Hands each client to `serve`, for ever.
    pub async fn accept(
        &self,
        admission: &Admission,
        counters: &WorkerCounters,
        serve: impl Fn(Accepted),
    ) -> io::Result<()> {
        let (listener, mut failing) = (net::Socket::new(self.socket.try_clone()?)?, false);
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let accept = || {
            poll_fn(|cx| listener.poll_receive(cx, |listener| Ok((Socket::from(accept_with(listener, flags)?), false))))
        };
        loop {
            let reserved = if admission.refuses { None } else { admission.places.clone().acquire_owned().await.ok() };
            match accept().await {
                Ok(socket) => {
                    failing = false;
                    match reserved.or_else(|| admission.places.clone().try_acquire_owned().ok()) {
                        Some(place) => {
                            serve(Accepted {
                                socket,
                                tls: self.tls.clone(),
                                unfinished: None,
                                place: Some(place),
                                listener: self.number,
                            });
                        }
                        None => {
                            counters.count(Event::ConnectionRefused);
                            (&socket).write_all(b"SERVER_ERROR too many connections; see --max-conns\r\n").ok();
                        }
                    }
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !std::mem::replace(&mut failing, true) {
                        tracing::warn!(listener = %self.endpoint, %error, "cannot accept clients for now");
                    }
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Removes a socket that a dead process left behind, and nothing else.
fn remove_stale_socket(path: &Path) -> io::Result<()> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let refused = || {
        std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    };
    if is_socket && refused() { fs::remove_file(path) } else { Ok(()) }
}
