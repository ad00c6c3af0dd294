//! What the targets in `fuzz/` run. Each function takes any bytes, and panics if a property of its
//! parser does not hold. None of them opens a file or a socket.

mod journal;
mod replies;
mod requests;
mod route_file;
mod shared_journal;
#[cfg(feature = "tail")]
mod sql;
mod udp;

pub use journal::journal;
pub use replies::replies;
pub use requests::{binary, text};
pub use route_file::jsonm;
pub use shared_journal::shared_journal;
#[cfg(feature = "tail")]
pub use sql::sql;
pub use udp::udp;

use bytes::{Buf, Bytes};

use crate::protocol::Output;

/// Lets a short input reach the limits on lines and values: the first `~~~`, with the byte `n` after
/// it, stands for `160 * n` more of the byte before it.
fn stretched(data: &[u8]) -> Vec<u8> {
    match memchr::memmem::find(data, b"~~~").map(|at| data.split_at(at)) {
        Some((before @ [.., byte], [_, _, _, n, after @ ..])) => {
            [before, &vec![*byte; 160 * usize::from(*n)], after].concat()
        }
        _ => data.to_vec(),
    }
}

/// Cuts a stream into reads of a size that `choice` picks, and into no more than a few hundred.
fn reads(stream: &[u8], choice: u8) -> impl Iterator<Item = &[u8]> {
    stream.chunks(1 + usize::from(choice % 32) + stream.len() / 256)
}

fn written(write: impl FnOnce(&mut Output)) -> Bytes {
    let mut out = Output::default();
    write(&mut out);
    out.copy_to_bytes(out.remaining())
}
