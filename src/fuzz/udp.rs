//! The datagrams of one reply. In an input, each is led by a byte that holds its length.

use crate::protocol::udp::{Assembled, Assembly, Frame};

pub fn udp(mut data: &[u8]) {
    let (mut assembly, mut accepted) = (Assembly::default(), Vec::new());
    while let [len, rest @ ..] = data {
        let datagram;
        (datagram, data) = rest.split_at(rest.len().min(usize::from(*len)));
        let Some(frame) = Frame::parse(datagram) else {
            assert!(datagram.len() < 8);
            continue;
        };
        assert_eq!(usize::from(frame.id), field(datagram, 0));
        accepted.push(datagram);
        let assembled = assembly.add(&frame);
        assert_eq!(assembled, expected(&accepted));
        if assembled != Assembled::NotYet {
            (assembly, accepted) = Default::default();
        }
    }
}

/// A reply is whole when its datagrams agree on their number, and have all come in order.
fn expected(datagrams: &[&[u8]]) -> Assembled {
    let total = field(datagrams[0], 2);
    let is_in_place = |(at, datagram): (usize, &&[u8])| field(datagram, 1) == at && field(datagram, 2) == total;
    match datagrams.len() {
        len if len > total || !datagrams.iter().enumerate().all(is_in_place) => Assembled::Broken,
        len if len < total => Assembled::NotYet,
        _ => Assembled::Whole(datagrams.iter().flat_map(|datagram| &datagram[8..]).collect()),
    }
}

fn field(datagram: &[u8], index: usize) -> usize {
    u16::from_be_bytes([datagram[2 * index], datagram[2 * index + 1]]).into()
}
