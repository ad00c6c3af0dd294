//! Paul Hsieh's hash as twemproxy has it: it starts from 0, and only the last of three odd bytes is signed.

use super::mix::word;

pub fn hsieh(key: &[u8]) -> u32 {
    let stir = |hash: u32, left: u32, other: u32, right: u32| {
        let hash = hash ^ (hash << left) ^ other;
        hash.wrapping_add(hash >> right)
    };
    let half = |bytes: &[u8]| word(bytes) as u32;
    let (words, tail) = key.as_chunks::<4>();
    let hash = words.iter().fold(0_u32, |hash, w| stir(hash.wrapping_add(half(&w[..2])), 16, half(&w[2..]) << 11, 11));
    let hash = match tail {
        [] => hash,
        [_] => stir(hash.wrapping_add(half(tail)), 10, 0, 1),
        [_, _] => stir(hash.wrapping_add(half(tail)), 11, 0, 17),
        [.., last] => stir(hash.wrapping_add(half(&tail[..2])), 16, (*last as i8 as u32) << 18, 11),
    };
    [(3, 5), (4, 17), (25, 6)].into_iter().fold(hash, |hash, (left, right)| stir(hash, left, 0, right))
}
