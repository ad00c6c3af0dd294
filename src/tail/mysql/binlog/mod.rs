//! The bytes of binary log events, with no I/O.
//!
//! mysql_common's decoder of rows cannot read MariaDB's compressed events and columns, builds every
//! column of every row, and misreads a negative `MEDIUMINT`, a negative `TIME(2)` and the year 0.

mod charset;
mod event;
mod frame;
mod gtids;
mod layout;
mod rows;
mod temporal;
mod value;

pub use event::{Event, Query, TableMap};
pub use frame::{Frame, Payload};
pub use layout::{Format, Layout};
pub use rows::{Cell, Rows};
pub use value::write_value;

use std::borrow::Cow;
use std::io::Read;

/// A little-endian number of up to eight bytes.
fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// A big-endian number of up to eight bytes.
fn big_endian(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Undoes MariaDB's `log_bin_compress`: the width of the length, the length, then zlib.
fn decompress(bytes: &[u8], is_compressed: bool) -> Option<Cow<'_, [u8]>> {
    if !is_compressed {
        return Some(bytes.into());
    }
    let (header, rest) = bytes.split_first()?;
    let (length, stream) = rest.split_at_checked(usize::from(header & 0x07))?;
    let length = big_endian(length);
    let mut plain = Vec::new();
    flate2::read::ZlibDecoder::new(stream).take(length).read_to_end(&mut plain).ok()?;
    (plain.len() as u64 == length).then_some(plain.into())
}
