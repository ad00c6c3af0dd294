//! The small integer hashes that mcrouter's functions are made of.

const MURMUR: u64 = 0xc6a4_a793_5bd1_e995;

/// The seed of Ch3's bit string, and of a Rendezvous tag.
pub const SEED: u64 = 4_193_360_111;

#[inline]
fn fold(z: u64) -> u64 {
    z ^ (z >> 47)
}

/// Up to eight bytes as a little-endian word.
#[inline]
pub fn word(bytes: &[u8]) -> u64 {
    match bytes.first_chunk() {
        Some(whole) => u64::from_le_bytes(*whole),
        None => (bytes.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

/// MurmurHash64A.
#[inline]
pub fn murmur(bytes: &[u8], seed: u64) -> u64 {
    let (words, tail) = bytes.as_chunks::<8>();
    let mut hash = seed ^ (bytes.len() as u64).wrapping_mul(MURMUR);
    for whole in words {
        let mixed = fold(u64::from_le_bytes(*whole).wrapping_mul(MURMUR)).wrapping_mul(MURMUR);
        hash = (hash ^ mixed).wrapping_mul(MURMUR);
    }
    if !tail.is_empty() {
        // One overlapping load in place of a loop whose length cannot be predicted.
        let rest = match bytes.last_chunk() {
            Some(last) => u64::from_le_bytes(*last) >> (64 - 8 * tail.len()),
            None => word(tail),
        };
        hash = (hash ^ rest).wrapping_mul(MURMUR);
    }
    fold(fold(hash).wrapping_mul(MURMUR))
}

/// CityHash's reduction of two words to one.
pub fn combine(upper: u64, lower: u64) -> u64 {
    const K: u64 = 0x9ddf_ea08_eb38_2d69;
    let inner = fold((upper ^ lower).wrapping_mul(K));
    fold((upper ^ inner).wrapping_mul(K)).wrapping_mul(K)
}

/// Thomas Wang's 64-bit mix.
pub fn wang(z: u64) -> u64 {
    let z = z.wrapping_mul((1 << 21) - 1).wrapping_sub(1);
    let z = (z ^ (z >> 24)).wrapping_mul(265);
    let z = (z ^ (z >> 14)).wrapping_mul(21);
    (z ^ (z >> 28)).wrapping_mul((1 << 31) + 1)
}
