//! A non-blocking socket, watched by its worker's event loop or, on any other thread, by tokio.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use rustix::io::Errno;
use rustix::net::{RecvFlags, SendAncillaryBuffer, SendFlags, Shutdown};
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::event_loop::EventLoop;

/// It must stay on the thread that made it.
pub enum Socket {
    OfWorker { socket: OwnedFd, has_been_full: bool },
    OfTokio(Box<AsyncFd<OwnedFd>>),
}

impl Socket {
    pub fn new(socket: impl Into<OwnedFd>) -> io::Result<Socket> {
        let socket = socket.into();
        match EventLoop::of_this_thread() {
            Some(event_loop) => {
                event_loop.watch(socket.as_fd()).map(|()| Socket::OfWorker { socket, has_been_full: false })
            }
            // SAFETY: an `OwnedFd` stays open, and the same, for as long as it is owned.
            None => Ok(Socket::OfTokio(Box::new(unsafe { AsyncFd::register(socket) }?))),
        }
    }

    /// Ready if something may have come.
    #[inline]
    pub fn poll_readable(&self, cx: &mut Context<'_>) -> Poll<()> {
        let Socket::OfWorker { socket, .. } = self else { return Poll::Ready(()) };
        EventLoop::get().with_socket(socket.as_raw_fd(), |readiness| {
            if readiness.readable { Poll::Ready(()) } else { readiness.wait(cx) }
        })
    }

    /// Tries `receive` whenever something has come. It also says whether it has taken all that there was,
    /// which spares the call that would find nothing.
    #[inline]
    pub fn poll_receive<T>(
        &self,
        cx: &mut Context<'_>,
        mut receive: impl FnMut(BorrowedFd<'_>) -> Result<(T, bool), Errno>,
    ) -> Poll<io::Result<T>> {
        let socket = match self {
            Socket::OfWorker { socket, .. } => socket,
            Socket::OfTokio(socket) => return receive_through_tokio(socket, cx, &mut receive),
        };
        EventLoop::get().with_socket(socket.as_raw_fd(), |readiness| {
            if readiness.readable {
                match receive(socket.as_fd()) {
                    Ok((received, took_all)) => {
                        readiness.readable = !took_all || readiness.ended;
                        return Poll::Ready(Ok(received));
                    }
                    Err(Errno::AGAIN) => readiness.readable = false,
                    Err(error) => return Poll::Ready(Err(error.into())),
                }
            }
            readiness.wait(cx)
        })
    }

    /// Always tries, so that a peer who reads only a little is seen to be reading.
    #[inline]
    fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        send: impl Fn(BorrowedFd<'_>) -> Result<usize, Errno>,
    ) -> Poll<io::Result<usize>> {
        match send(self.as_fd()) {
            Err(Errno::AGAIN) => self.poll_for_room(cx, &send),
            sent => Poll::Ready(sent.map_err(Into::into)),
        }
    }

    #[cold]
    fn poll_for_room(
        &mut self,
        cx: &mut Context<'_>,
        send: &dyn Fn(BorrowedFd<'_>) -> Result<usize, Errno>,
    ) -> Poll<io::Result<usize>> {
        match self {
            Socket::OfWorker { socket, has_been_full } => {
                let event_loop = EventLoop::get();
                if !std::mem::replace(has_been_full, true) {
                    event_loop.watch_for_room(socket.as_fd())?;
                }
                event_loop.with_socket(socket.as_raw_fd(), |readiness| readiness.wait(cx))
            }
            Socket::OfTokio(socket) => loop {
                if let Ok(sent) = ready!(socket.poll_write_ready(cx))?.try_io(|socket| Ok(send(socket.as_fd())?)) {
                    return Poll::Ready(sent);
                }
            },
        }
    }
}

#[cold]
fn receive_through_tokio<T>(
    socket: &AsyncFd<OwnedFd>,
    cx: &mut Context<'_>,
    receive: &mut impl FnMut(BorrowedFd<'_>) -> Result<(T, bool), Errno>,
) -> Poll<io::Result<T>> {
    loop {
        if let Ok(received) = ready!(socket.poll_read_ready(cx))?.try_io(|socket| Ok(receive(socket.as_fd())?.0)) {
            return Poll::Ready(received);
        }
    }
}

impl AsFd for Socket {
    #[inline]
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Socket::OfWorker { socket, .. } => socket.as_fd(),
            Socket::OfTokio(socket) => socket.as_fd(),
        }
    }
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let len = ready!(self.poll_receive(cx, |socket| {
            // SAFETY: the kernel only writes to the bytes, so none becomes uninitialised.
            let ((filled, spare), _) = rustix::net::recv(socket, unsafe { buffer.unfilled_mut() }, RecvFlags::empty())?;
            Ok((filled.len(), !filled.is_empty() && !spare.is_empty()))
        }))?;
        // SAFETY: the kernel has written that many.
        unsafe { buffer.assume_init(len) };
        buffer.advance(len);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    #[inline]
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.get_mut().poll_send(cx, |socket| rustix::net::send(socket, bytes, SendFlags::NOSIGNAL))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let send = |socket: BorrowedFd<'_>| {
            rustix::net::sendmsg(socket, slices, &mut SendAncillaryBuffer::default(), SendFlags::NOSIGNAL)
        };
        self.get_mut().poll_send(cx, send)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    #[inline]
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(rustix::net::shutdown(self.as_fd(), Shutdown::Write).map_err(Into::into))
    }
}
