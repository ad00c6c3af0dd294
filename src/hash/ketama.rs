//! The two distributions of twemproxy and libmemcached, point for point.

use md5::{Digest, Md5};

use super::KeyHasher;
use super::circle::{Circle, Point};

#[derive(Debug)]
pub struct Ketama {
    circle: Circle,
    hasher: KeyHasher,
}

impl Ketama {
    /// Points for each child, on average.
    pub const POINTS: usize = 160;

    /// One name and one positive weight for each child.
    pub fn new(names: &[impl AsRef<str>], weights: &[u32], hasher: KeyHasher) -> Self {
        let total: u64 = weights.iter().copied().map(u64::from).sum();
        let mut points = Vec::with_capacity(names.len() * Self::POINTS);
        for (child, (name, &weight)) in (0..).zip(names.iter().zip(weights)) {
            let stem = Md5::new_with_prefix(name.as_ref()).chain_update("-");
            for i in 0..digests(weight, total, names.len()) {
                let digest = stem.clone().chain_update(itoa::Buffer::new().format(i));
                let digest = digest.finalize();
                points.extend(
                    digest.as_chunks().0.iter().map(|&quarter| Point { position: u32::from_le_bytes(quarter), child }),
                );
            }
        }
        let circle = Circle::new(points, |child| child);
        Self { circle, hasher }
    }

    pub(super) fn pick(&self, key: &[u8]) -> usize {
        self.circle.owner(self.hasher.hash(key))
    }
}

/// How many digests, of four points each, a child gets. The single precision and
/// the order of the steps matter: some even splits round down to 39.
fn digests(weight: u32, total: u64, children: usize) -> u32 {
    let share = weight as f32 / total as f32;
    (share * Ketama::POINTS as f32 / 4.0 * children as f32) as u32
}

/// The key's hash modulo the total weight.
#[derive(Debug)]
pub struct Modula {
    /// Where each child's run of remainders ends.
    ends: Vec<u64>,
    hasher: KeyHasher,
}

impl Modula {
    /// One positive weight for each child.
    pub fn new(weights: &[u32], hasher: KeyHasher) -> Self {
        let ends = weights.iter().scan(0, |end, &weight| {
            *end += u64::from(weight);
            Some(*end)
        });
        let ends = ends.collect();
        Self { ends, hasher }
    }

    pub(super) fn pick(&self, key: &[u8]) -> usize {
        let total = self.ends.last().unwrap_or(&1);
        let remainder = u64::from(self.hasher.hash(key)) % total;
        self.ends.partition_point(|&end| end <= remainder)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::Algorithm::{self, *};

    /// Where twemproxy 0.5.0 sent `key:0` to `key:23` under `ketama` and under
    /// `modula`, with servers named a, b and c of weights 1, 3 and 2.
    #[rustfmt::skip]
    const RECORDED: [(Algorithm, &str, &str); 10] = [
        (Fnv1a64, "cccccccccccccccccccccccc", "bcbcbcbcbcbababababaabab"),
        (Fnv1_64, "cccccccccccccccccccccccc", "bbccccabccbaccbbbaccccbb"),
        (Fnv1a32, "ccbcbacbccbcbbbbbbabaacb", "bbcbcbacaccabcbbcabbbbac"),
        (Fnv1_32, "bbbbbbbbbbaaaaaaaaaaaaaa", "abbbbbccbbbaccbbbaccccbb"),
        (Algorithm::Md5, "bccacbabbacccacacabbbbcb", "bbbcccabbbbabccbcbbcbbbc"),
        (OneAtATime, "ccbcbbbbcbcccbabcbbbcbbb", "cbcbccbbcccccbbbbccbbccc"),
        (Crc16, "aaaaaaaaaabbbbbbbbbbbbbb", "abbccbabcbbbccbbccbbbcca"),
        (Crc32, "cccccccccccccccccccccccc", "acabcbcbcbacbbbabacbbbba"),
        (Crc32a, "cabbcabbbbabcbbbbcbbccca", "cabbcbcbccbbbbbabacbbbaa"),
        (Murmur, "bbcccbcbcbbbbbbbbccbbabc", "abcbbbabbcbbccabccccccbb"),
    ];

    #[test]
    fn keys_land_where_twemproxy_puts_them() {
        let (names, weights) = (["a", "b", "c"], [1, 3, 2]);
        let owners = |pick: &dyn Fn(&[u8]) -> usize| -> String {
            (0..24).map(|i| names[pick(format!("key:{i}").as_bytes())]).collect()
        };
        for (algorithm, by_ketama, by_modula) in RECORDED {
            let hasher = KeyHasher { algorithm, tag: None };
            let ketama = Ketama::new(&names, &weights, hasher);
            let modula = Modula::new(&weights, hasher);
            assert_eq!(owners(&|key| ketama.pick(key)), by_ketama, "{algorithm:?}");
            assert_eq!(owners(&|key| modula.pick(key)), by_modula, "{algorithm:?}");
        }
    }

    #[test]
    fn single_precision_shortens_some_even_splits() {
        let short: Vec<_> = (1..60).filter(|&n| digests(1, n as u64, n) == 39).collect();
        assert_eq!(short, [25, 47, 50, 55]);
    }
}
