//! Bob Jenkins's lookup3, with twemproxy's seed.

use super::mix::word;

const SEED: u32 = 13;

pub fn jenkins(key: &[u8]) -> u32 {
    let mut state = [0xdead_beef_u32.wrapping_add(key.len() as u32).wrapping_add(SEED); 3];
    let mut blocks = key.chunks(12).peekable();
    while let Some(block) = blocks.next() {
        state.iter_mut().zip(block.chunks(4)).for_each(|(part, bytes)| *part = part.wrapping_add(word(bytes) as u32));
        if blocks.peek().is_some() { mix(&mut state) } else { finish(&mut state) }
    }
    state[2]
}

/// Each round changes one of the three parts by the part before it.
fn mix(state: &mut [u32; 3]) {
    for (round, bits) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
        let [own, next, before] = [0, 1, 2].map(|step| (round + step) % 3);
        state[own] = state[own].wrapping_sub(state[before]) ^ state[before].rotate_left(bits);
        state[before] = state[before].wrapping_add(state[next]);
    }
}

fn finish(state: &mut [u32; 3]) {
    for (round, bits) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let [before, own] = [1, 2].map(|step| (round + step) % 3);
        state[own] = (state[own] ^ state[before]).wrapping_sub(state[before].rotate_left(bits));
    }
}
