//! memcached's UDP frames: eight bytes before each datagram's share of the text.

use bytes::{Buf, BytesMut};

const HEADER_LEN: usize = 8;

/// The header of a request.
pub fn header(id: u16) -> [u8; HEADER_LEN] {
    let [high, low] = id.to_be_bytes();
    [high, low, 0, 0, 0, 1, 0, 0]
}

pub struct Frame<'a> {
    /// The request that it answers.
    pub id: u16,
    sequence: u16,
    total: u16,
    text: &'a [u8],
}

impl Frame<'_> {
    pub fn parse(datagram: &[u8]) -> Option<Frame<'_>> {
        let (mut header, text) = datagram.split_at_checked(HEADER_LEN)?;
        Some(Frame { id: header.get_u16(), sequence: header.get_u16(), total: header.get_u16(), text })
    }
}

/// One reply, as its datagrams come.
#[derive(Default)]
pub struct Assembly {
    text: BytesMut,
    received: u16,
    total: u16,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Assembled {
    NotYet,
    Whole(BytesMut),
    /// A datagram was lost, repeated or overtaken.
    Broken,
}

impl Assembly {
    /// No reply that is worth sending this way is longer.
    const MAX_LEN: usize = 16 << 20;

    pub fn add(&mut self, frame: &Frame<'_>) -> Assembled {
        if self.received == 0 {
            self.total = frame.total;
        }
        if frame.sequence != self.received
            || frame.total != self.total
            || frame.sequence >= frame.total
            || self.text.len() > Self::MAX_LEN
        {
            return Assembled::Broken;
        }
        self.text.extend_from_slice(frame.text);
        self.received += 1;
        if self.received == self.total { Assembled::Whole(self.text.split()) } else { Assembled::NotYet }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assemble(parts: &[(u8, u8)]) -> Assembled {
        let mut assembly = Assembly::default();
        let add = |&(sequence, total): &(u8, u8)| {
            assembly.add(&Frame::parse(&[0, 7, 0, sequence, 0, total, 0, 0, b'a' + sequence]).unwrap())
        };
        parts.iter().map(add).find(|assembled| *assembled != Assembled::NotYet).unwrap_or(Assembled::NotYet)
    }

    #[test]
    fn a_reply_is_whole_only_with_every_datagram_in_order() {
        assert_eq!(assemble(&[(0, 3), (1, 3), (2, 3)]), Assembled::Whole("abc".into()));
        assert_eq!(assemble(&[(0, 3), (1, 3)]), Assembled::NotYet);
        for broken in [&[(0, 3), (2, 3)][..], &[(1, 2), (0, 2)], &[(0, 3), (0, 3)], &[(0, 3), (1, 2)], &[(0, 0)]] {
            assert_eq!(assemble(broken), Assembled::Broken, "{broken:?}");
        }
    }
}
