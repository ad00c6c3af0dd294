//! `@shuffle`. A shuffled server list decides where keys live, so a seed must give
//! the order that mcrouter gets from libstdc++'s `shuffle` and `minstd_rand`.

use super::arguments::D;
use super::collections::CONTAINER;
use super::{Call, Expanded};
use crate::config::json::Value;

pub fn shuffle(call: &mut Call) -> Expanded {
    let collection = call.shallow(D)?;
    let seed = match call.has("seed").then(|| call.int("seed")).transpose()? {
        Some(..0) => return Err(call.error(r#""seed" must not be negative"#.into())),
        Some(seed) => seed as u64,
        None => fastrand::u64(..),
    };
    match collection.value() {
        Value::Array(items) => {
            let mut items = items.to_vec();
            Minstd::new(seed).shuffle(&mut items);
            Ok(call.json(items))
        }
        Value::Object(_) => Ok(collection),
        _ => Err(call.mismatch(D, CONTAINER, &collection)),
    }
}

struct Minstd(u64);

impl Minstd {
    const MODULUS: u64 = (1 << 31) - 1;
    /// The highest output less the lowest.
    const SPAN: u64 = Self::MODULUS - 2;

    fn new(seed: u64) -> Self {
        Self((seed % Self::MODULUS).max(1))
    }

    /// `bound` is at most `SPAN`, which the limit on a value's size ensures.
    fn below(&mut self, bound: usize) -> usize {
        let bucket = Self::SPAN / bound as u64;
        loop {
            self.0 = self.0 * 48271 % Self::MODULUS;
            let draw = ((self.0 - 1) / bucket) as usize;
            if draw < bound {
                return draw;
            }
        }
    }

    fn shuffle<T>(&mut self, items: &mut [T]) {
        let length = items.len();
        // While it can, one draw serves two swaps; a lone swap goes first.
        let in_pairs = (length as u64).pow(2) <= Self::SPAN;
        let mut next = 1;
        while next < length {
            if in_pairs && (length - next).is_multiple_of(2) {
                let draw = self.below((next + 1) * (next + 2));
                items.swap(next, draw / (next + 2));
                items.swap(next + 1, draw % (next + 2));
                next += 2;
            } else {
                items.swap(next, self.below(next + 1));
                next += 1;
            }
        }
    }
}
