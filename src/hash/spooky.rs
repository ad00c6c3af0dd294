//! Bob Jenkins's SpookyHash V2, which mcrouter uses for weights, shadows and big values.

use super::mix::word;

const FILL: u64 = 0xdead_beef_dead_beef;
const LANES: usize = 12;
const BLOCK: usize = LANES * 8;

/// The first word of the hash, with `seed` as both seed words.
pub fn spooky(bytes: &[u8], seed: u64) -> u64 {
    if bytes.len() < 2 * BLOCK { short(bytes, seed) } else { long(bytes, seed) }
}

fn short(bytes: &[u8], seed: u64) -> u64 {
    let mut h = [seed, seed, FILL, FILL];
    let (pairs, tail) = bytes.as_chunks::<16>();
    for (i, pair) in pairs.iter().enumerate() {
        if i % 2 == 0 {
            add_words(&mut h[2..], pair);
            short_mix(&mut h);
        } else {
            add_words(&mut h[..2], pair);
        }
    }
    h[3] = h[3].wrapping_add((bytes.len() as u64) << 56);
    if tail.is_empty() {
        h[2] = h[2].wrapping_add(FILL);
        h[3] = h[3].wrapping_add(FILL);
    } else {
        add_words(&mut h[2..], tail);
    }
    short_end(&mut h);
    h[0]
}

fn add_words(lanes: &mut [u64], bytes: &[u8]) {
    for (lane, bytes) in lanes.iter_mut().zip(bytes.chunks(8)) {
        *lane = lane.wrapping_add(word(bytes));
    }
}

fn short_mix(h: &mut [u64; 4]) {
    const TURNS: [u32; 12] = [50, 52, 30, 41, 54, 48, 38, 37, 62, 34, 5, 36];
    for (i, turn) in TURNS.into_iter().enumerate() {
        let at = |offset: usize| (i + offset) % 4;
        h[at(2)] = h[at(2)].rotate_left(turn).wrapping_add(h[at(3)]);
        h[at(0)] ^= h[at(2)];
    }
}

fn short_end(h: &mut [u64; 4]) {
    const TURNS: [u32; 11] = [15, 52, 26, 51, 28, 9, 47, 54, 32, 25, 63];
    for (i, turn) in TURNS.into_iter().enumerate() {
        let at = |offset: usize| (i + offset) % 4;
        h[at(3)] ^= h[at(2)];
        h[at(2)] = h[at(2)].rotate_left(turn);
        h[at(3)] = h[at(3)].wrapping_add(h[at(2)]);
    }
}

fn long(bytes: &[u8], seed: u64) -> u64 {
    let mut h = std::array::from_fn(|lane| if lane % 3 == 2 { FILL } else { seed });
    let (blocks, tail) = bytes.as_chunks::<BLOCK>();
    for block in blocks {
        long_mix(&mut h, block);
    }
    let mut last = [0; BLOCK];
    last[..tail.len()].copy_from_slice(tail);
    last[BLOCK - 1] = tail.len() as u8;
    add_words(&mut h, &last);
    for _ in 0..3 {
        long_end(&mut h);
    }
    h[0]
}

fn long_mix(h: &mut [u64; LANES], block: &[u8; BLOCK]) {
    const TURNS: [u32; LANES] = [11, 32, 43, 31, 17, 28, 39, 57, 55, 54, 22, 46];
    for (i, turn) in TURNS.into_iter().enumerate() {
        let at = |offset: usize| (i + offset) % LANES;
        h[i] = h[i].wrapping_add(word(&block[8 * i..]));
        h[at(2)] ^= h[at(10)];
        h[at(11)] ^= h[i];
        h[i] = h[i].rotate_left(turn);
        h[at(11)] = h[at(11)].wrapping_add(h[at(1)]);
    }
}

fn long_end(h: &mut [u64; LANES]) {
    const TURNS: [u32; LANES] = [44, 15, 34, 21, 38, 33, 10, 13, 38, 53, 42, 54];
    for (i, turn) in TURNS.into_iter().enumerate() {
        let at = |offset: usize| (i + offset) % LANES;
        h[at(11)] = h[at(11)].wrapping_add(h[at(1)]);
        h[at(2)] ^= h[at(11)];
        h[at(1)] = h[at(1)].rotate_left(turn);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_is_fixed_on_both_sides_of_each_boundary() {
        let bytes: Vec<_> = (0..300).map(|i: u32| (i * 7 + 128) as u8).collect();
        for (length, expected) in [
            (0, 11982876687627329054),
            (15, 12115964898351083936),
            (16, 1458180757407176810),
            (31, 16056867416749533705),
            (32, 3954557668788361975),
            (191, 13807572047180362166),
            (192, 16605752674672147338),
            (300, 3726927415783893527),
        ] {
            assert_eq!(spooky(&bytes[..length], 5), expected, "{length} bytes");
        }
    }
}
