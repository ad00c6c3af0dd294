//! Whether a TCP connection has lost packets, which tells a full queue in the network from a slow server.

use std::os::fd::{AsRawFd, BorrowedFd};

/// Places in Linux's `tcp_info`, in words. Before 5.4 it ends short of the second, which then stays zero.
const RETRANSMITTED: usize = 25;
const RECEIVED_OUT_OF_ORDER: usize = 56;

/// The count when it was last asked for.
#[derive(Default)]
pub struct Losses(u32);

impl Losses {
    #[cold]
    pub fn have_grown(&mut self, socket: BorrowedFd<'_>) -> bool {
        let mut info = [0u32; RECEIVED_OUT_OF_ORDER + 1];
        let mut len = size_of_val(&info) as libc::socklen_t;
        // SAFETY: the kernel writes at most `len` bytes, and none for a socket that is not TCP.
        unsafe {
            libc::getsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, info.as_mut_ptr().cast(), &mut len)
        };
        let count = info[RETRANSMITTED].wrapping_add(info[RECEIVED_OUT_OF_ORDER]);
        std::mem::replace(&mut self.0, count) != count
    }
}
