//! mcrouter's default consistent hash, and its weighted form.
//!
//! A key stands for an endless string of bits. Level `d` reads every 23rd of them,
//! starting at bit `d`, as a series of `d`-bit draws. A draw with its top bit set
//! names a child in the upper half of that level; any other defers to a lower level.

use super::mix::{SEED, murmur};
use super::scratch::Scratch;
use super::spooky::spooky;

const STRIDE: u32 = 23;
const DRAWS: usize = 32;

#[inline]
pub fn ch3(key: &[u8], children: usize) -> usize {
    if children <= 1 {
        return 0;
    }
    let first_word = murmur(key, SEED);
    let top = (children - 1).ilog2() + 1;
    let mut bits = Bits::new(first_word, top);
    for _ in 0..DRAWS {
        if bits.current() == 0 {
            // The first bit of every level is in the first word, so one
            // instruction finds the highest level whose first draw counts.
            return match (first_word & ((1 << top) - 2)).checked_ilog2() {
                Some(level) => Bits::new(first_word, level).draw(level),
                None => 0,
            };
        }
        let child = bits.draw(top);
        if child < children {
            return child;
        }
        bits.advance();
    }
    0
}

/// A level's bits. They are only read forwards, so one word is all the state.
struct Bits {
    word: u64,
    offset: u32,
}

impl Bits {
    fn new(first_word: u64, level: u32) -> Self {
        Self { word: first_word, offset: level }
    }

    #[inline]
    fn current(&self) -> usize {
        (self.word >> self.offset) as usize & 1
    }

    #[inline]
    fn advance(&mut self) {
        self.offset += STRIDE;
        if self.offset >= 64 {
            self.offset -= 64;
            self.word = murmur(&self.word.to_le_bytes(), SEED);
        }
    }

    /// Finishes a draw whose top bit, the current one, is set.
    #[inline]
    fn draw(&mut self, level: u32) -> usize {
        (1..level).fold(1, |value, _| {
            self.advance();
            value << 1 | self.current()
        })
    }
}

/// Ch3 in which each child turns away a share of its keys, to be hashed again.
#[derive(Debug)]
pub struct WeightedCh3 {
    thresholds: Vec<u32>,
}

impl WeightedCh3 {
    /// One weight from 0 to 1 for each child.
    pub fn new(weights: &[f64]) -> Self {
        let threshold = |weight: &f64| (weight * f64::from(u32::MAX)) as u32;
        Self { thresholds: weights.iter().map(threshold).collect() }
    }

    pub(super) fn pick(&self, key: &[u8]) -> usize {
        let (mut child, accepted) = self.offer(key);
        if accepted {
            return child;
        }
        let mut candidate = Scratch::new();
        candidate.extend_from_slice(key);
        for retry in 0..DRAWS as u8 - 1 {
            // The suffix is the retry's number with its digits reversed.
            candidate.truncate(key.len());
            candidate.push(b'0' + retry % 10);
            candidate.extend((retry >= 10).then_some(b'0' + retry / 10));
            let accepted;
            (child, accepted) = self.offer(&candidate);
            if accepted {
                break;
            }
        }
        child
    }

    fn offer(&self, key: &[u8]) -> (usize, bool) {
        let child = ch3(key, self.thresholds.len());
        let ticket = spooky(key, 0xface_2014) as u32;
        (child, ticket < self.thresholds[child])
    }

    /// Removes a child. The last one takes its slot.
    pub(super) fn swap_remove(&mut self, child: usize) {
        self.thresholds.swap_remove(child);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The definition, with no short cuts.
    fn plain_ch3(key: &[u8], children: usize) -> usize {
        let next = |word: &u64| Some(murmur(&word.to_le_bytes(), SEED));
        let words = std::iter::successors(Some(murmur(key, SEED)), next);
        let words: Vec<_> = words.take(300).collect();
        let bit = |i: usize| (words[i / 64] >> (i % 64)) as usize & 1;
        let draw = |d, t| (0..d).fold(0, |v, k| v << 1 | bit(d + 23 * (d * t + k)));
        let top = (children - 1).ilog2() as usize + 1;
        match (0..32).map(|t| draw(top, t)).find(|&v| v < children) {
            Some(child) if child >= 1 << (top - 1) => child,
            Some(_) => (1..top).rfind(|&d| bit(d) == 1).map_or(0, |d| draw(d, 0)),
            None => 0,
        }
    }

    #[test]
    fn the_fast_form_agrees_with_the_definition() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let key: Vec<_> = (0..rng.usize(..40)).map(|_| rng.u8(..)).collect();
            let most = 1 << rng.u32(1..=23);
            let children = rng.usize(2..=most);
            assert_eq!(ch3(&key, children), plain_ch3(&key, children));
        }
    }

    #[test]
    fn an_appended_child_only_takes_keys() {
        for key in (0..200).map(|i| format!("key:{i}")) {
            for children in 1..70 {
                let [before, after] = [children, children + 1].map(|n| ch3(key.as_bytes(), n));
                assert!(after == before || after == children);
            }
        }
    }

    #[test]
    fn children_get_keys_in_proportion_to_their_weights() {
        let function = WeightedCh3::new(&[1.0, 0.0, 0.25]);
        let mut counts = [0; 3];
        for i in 0..5000 {
            counts[function.pick(format!("key:{i}").as_bytes())] += 1;
        }
        assert!(matches!(counts, [3900..4100, 0, 900..1100]), "{counts:?}");
    }
}
