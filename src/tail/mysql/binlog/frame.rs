//! An event's header and body, and the events inside one of MySQL's compressed transactions.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use bytes::Bytes;
use mysql_common::binlog::events::BinlogEventHeader;
use mysql_common::io::ParseBuf;

pub struct Frame {
    pub header: BinlogEventHeader,
    pub body: Bytes,
}

impl Frame {
    /// `None` if there are too few bytes.
    pub fn parse(bytes: Bytes, checksum_bytes: usize) -> Option<Self> {
        let body = BinlogEventHeader::LEN..bytes.len().checked_sub(checksum_bytes)?;
        bytes.get(body.clone())?;
        Some(Self { header: ParseBuf(&bytes).parse(()).ok()?, body: bytes.slice(body) })
    }
}

/// Unpacks as it is read, so that memory holds the compressed form and one event.
pub struct Payload(Box<dyn BufRead>);

impl Payload {
    /// `None` if the header is malformed or names an unknown compression.
    pub fn open(body: &Bytes) -> Option<Self> {
        const END: u64 = 0;
        const COMPRESSION: u64 = 2;
        const ZSTD: u64 = 0;
        const NONE: u64 = 255;

        let mut rest = ParseBuf(body);
        let mut compression = None;
        loop {
            match rest.checked_eat_lenenc_int()? {
                END => break,
                COMPRESSION => compression = ParseBuf(rest.checked_eat_lenenc_str()?).checked_eat_lenenc_int(),
                _ => drop(rest.checked_eat_lenenc_str()?),
            }
        }
        let packed = Cursor::new(body.slice(body.len() - rest.len()..));
        match compression? {
            ZSTD => Some(Self(Box::new(BufReader::new(zstd::Decoder::with_buffer(packed).ok()?)))),
            NONE => Some(Self(Box::new(packed))),
            _ => None,
        }
    }

    pub fn is_finished(&mut self) -> io::Result<bool> {
        Ok(self.0.fill_buf()?.is_empty())
    }

    pub fn next(&mut self) -> io::Result<Frame> {
        let mut header = [0; BinlogEventHeader::LEN];
        self.0.read_exact(&mut header)?;
        let header: BinlogEventHeader = ParseBuf(&header).parse(())?;
        let length = u64::from(header.event_size()).saturating_sub(BinlogEventHeader::LEN as u64);
        let mut body = Vec::new();
        if self.0.by_ref().take(length).read_to_end(&mut body)? as u64 != length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        Ok(Frame { header, body: body.into() })
    }
}
