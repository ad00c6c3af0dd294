//! The binary protocol, beside one memcached.

use std::io::Read;

use fastrand::Rng;

use crate::support::{Client, Memcached, Rig};

const GET: u8 = 0x00;
const SET: u8 = 0x01;
const ADD: u8 = 0x02;
const NOOP: u8 = 0x0a;

#[derive(Clone, Debug, Default, PartialEq)]
struct Packet {
    opcode: u8,
    status: u16,
    opaque: u32,
    cas: u64,
    extras: Vec<u8>,
    key: Vec<u8>,
    value: Vec<u8>,
}

impl Packet {
    fn new(opcode: u8, key: &str) -> Packet {
        Packet { opcode, key: key.into(), ..Packet::default() }
    }

    fn store(opcode: u8, key: &str, value: &str) -> Packet {
        Packet { extras: vec![0; 8], value: value.into(), ..Packet::new(opcode, key) }
    }

    fn bytes(&self) -> Vec<u8> {
        let body = [&self.extras[..], &self.key, &self.value].concat();
        let lengths = [
            &(self.key.len() as u16).to_be_bytes()[..],
            &[self.extras.len() as u8, 0, 0, 0],
            &(body.len() as u32).to_be_bytes(),
        ]
        .concat();
        [&[0x80, self.opcode][..], &lengths, &self.opaque.to_be_bytes(), &self.cas.to_be_bytes(), &body].concat()
    }

    fn read(client: &mut Client) -> Packet {
        let mut take = |len: usize| {
            let mut bytes = vec![0; len];
            client.0.read_exact(&mut bytes).unwrap();
            bytes
        };
        let header = take(24);
        let number =
            |range: std::ops::Range<usize>| header[range].iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
        assert_eq!(header[0], 0x81);
        let (extras, key) = (take(header[4].into()), take(number(2..4) as usize));
        let value = take(number(8..12) as usize - extras.len() - key.len());
        Packet {
            opcode: header[1],
            status: number(6..8) as u16,
            opaque: number(12..16) as u32,
            cas: number(16..24),
            extras,
            key,
            value,
        }
    }
}

/// Sends the packets and a no-op, and gives the replies before the no-op's.
fn exchange(client: &mut Client, packets: &[Packet], piece: usize) -> Vec<Packet> {
    let end = Packet { opaque: u32::MAX, ..Packet::new(NOOP, "") };
    packets
        .iter()
        .chain([&end])
        .flat_map(Packet::bytes)
        .collect::<Vec<_>>()
        .chunks(piece)
        .for_each(|bytes| client.send(bytes));
    std::iter::repeat_with(|| Packet::read(client)).take_while(|reply| reply.opaque != u32::MAX).collect()
}

fn ask(client: &mut Client, packet: Packet) -> Packet {
    exchange(client, &[packet], usize::MAX).remove(0)
}

fn random_packet(random: &mut Rng) -> Packet {
    let mut pick = |choices: &[u8]| choices[random.usize(..choices.len())];
    let key = ["a", "b", "c", "d", "two words", "line\r\nbreak", "nul\0"][usize::from(pick(&[0, 1, 2, 3, 4, 5, 6]))];
    // memcached pads a number that has shrunk, or not, by chance. So counters keep to five digits.
    let counter = ["n", "m", "count er"][usize::from(pick(&[0, 1, 2]))];
    let value = ["", "text", "more\r\ntext"][usize::from(pick(&[0, 1, 2]))];
    let ttl = [0, 9000_u32][usize::from(pick(&[0, 1]))].to_be_bytes();
    let wrong_cas = if pick(&[0, 0, 0, 1]) == 1 { u64::MAX - 1 } else { 0 };
    let packet = match pick(&[0, 0, 0, 1, 1, 2, 3, 4, 4, 5, 6]) {
        0 => Packet::new(pick(&[0x00, 0x09, 0x0c, 0x0d]), [key, counter][usize::from(pick(&[0, 0, 1]))]),
        1 => {
            let extras = [[0, 0, 0, pick(&[0, 7])], ttl].concat();
            Packet { extras, cas: wrong_cas, ..Packet::store(pick(&[0x01, 0x02, 0x03, 0x11, 0x12, 0x13]), key, value) }
        }
        2 => Packet { value: value.into(), cas: wrong_cas, ..Packet::new(pick(&[0x0e, 0x0f, 0x19, 0x1a]), key) },
        3 => Packet { cas: wrong_cas, ..Packet::new(pick(&[0x04, 0x14]), [key, counter][usize::from(pick(&[0, 1]))]) },
        4 => {
            let (key, ttl) = [(counter, ttl), (counter, [0xff; 4]), (key, [0xff; 4])][usize::from(pick(&[0, 1, 2]))];
            let extras = [&u64::from(pick(&[1, 200])).to_be_bytes()[..], &50_000_u64.to_be_bytes(), &ttl].concat();
            Packet { extras, ..Packet::new(pick(&[0x05, 0x06, 0x15, 0x16]), key) }
        }
        5 => Packet { extras: ttl.into(), ..Packet::new(pick(&[0x1c, 0x1d, 0x1e, 0x23, 0x24]), key) },
        _ => [Packet::new(NOOP, ""), Packet::new(0x55, "")][usize::from(pick(&[0, 1]))].clone(),
    };
    Packet { opaque: random.u32(..1000), ..packet }
}

#[test]
fn random_packets_are_answered_as_memcached_answers_them() {
    for (seed, route) in [(1, "PoolRoute|all"), (2, r#"{"type": "LeaseRoute", "child": "PoolRoute|all"}"#)] {
        let (rig, alone, mut random) = (Rig::start(3, route, &[]), Memcached::start(), Rng::with_seed(seed));
        let (mut through, mut direct) = (rig.client(), alone.client());
        for round in 0..300 {
            let (packets, piece) =
                ((0..12).map(|_| random_packet(&mut random)).collect::<Vec<_>>(), random.usize(1..400));
            // A CAS is a server's own. Only whether there is one can agree.
            let replies = |client| {
                exchange(client, &packets, piece).into_iter().map(|reply| Packet { cas: reply.cas.min(1), ..reply })
            };
            let (got, expected): (Vec<_>, Vec<_>) = (replies(&mut through).collect(), replies(&mut direct).collect());
            let differing = got.iter().zip(&expected).find(|(got, expected)| got != expected);
            assert!(got == expected, "seed {seed}, round {round}: {differing:?} for {packets:?}");
        }
    }
}

#[test]
fn memccapable_passes_in_binary() {
    crate::protocol::memccapable("-b");
}

#[test]
fn binary_and_text_clients_share_their_keys_and_routes() {
    let route = r#"{"type": "OperationSelectorRoute", "operation_policies": {"get": "PoolRoute|a", "set": "PoolRoute|a"}, "default_policy": "ErrorRoute|no"}"#;
    let rig = Rig::start(1, route, &[]);
    let mut binary = rig.client();
    let stored = ask(&mut binary, Packet::store(SET, "k", "v"));
    assert_eq!(
        (ask(&mut binary, Packet::new(GET, "k")).cas, rig.client().get("k").as_deref()),
        (stored.cas, Some("v"))
    );
    let refused = ask(&mut binary, Packet::store(ADD, "j", "v"));
    assert_eq!((refused.status, refused.value), (0x84, b"no".to_vec()));
}

#[test]
fn a_key_that_text_cannot_spell_goes_through_the_gutter_and_the_journal() {
    let rig = Rig::start(2, crate::GUTTER, &[]);
    let mut client = rig.client();
    ask(&mut client, Packet::store(SET, "two words\n", "old"));
    rig.cut(0);
    let stored = ask(&mut client, Packet::store(SET, "two words\n", "new"));
    assert_eq!(ask(&mut client, Packet { cas: stored.cas, ..Packet::store(SET, "two words\n", "newer") }).status, 0);
    rig.restore(0);
    assert_eq!(ask(&mut client, Packet::new(GET, "two words\n")).status, 1);
}

#[test]
fn sasl_is_refused_clearly_and_a_malformed_packet_ends_the_connection() {
    let rig = Rig::start(1, "PoolRoute|a", &["--max-value-mb=1"]);
    let mut client = rig.client();
    let refusal = ask(&mut client, Packet { value: "\0user\0secret".into(), ..Packet::new(0x21, "PLAIN") });
    assert!(refusal.status == 0x81 && String::from_utf8(refusal.value).unwrap().contains("SASL"));
    ask(&mut client, Packet::store(SET, "k", "old"));
    assert_eq!(ask(&mut client, Packet::store(SET, "k", &"x".repeat(2 << 20))).status, 3);
    assert_eq!(ask(&mut client, Packet::new(GET, "k")).status, 1);
    client.send(Packet::new(SET, "no extras").bytes());
    assert_eq!(Packet::read(&mut client).status, 4);
    assert_eq!(client.finish(), b"");
}
