//! Highest-score hashing: every child scores the key, so a pick costs one step for each.

use super::mix::{SEED, combine, murmur};

#[derive(Debug)]
pub struct Rendezvous {
    tags: Vec<u64>,
}

impl Rendezvous {
    /// One tag for each child.
    pub fn new(tags: &[impl AsRef<str>]) -> Self {
        let tags = tags.iter().map(|tag| murmur(tag.as_ref().as_bytes(), SEED));
        Self { tags: tags.collect() }
    }

    /// Scores are compared as doubles, and the later child wins a tie.
    pub(super) fn pick(&self, key: &[u8]) -> usize {
        let scores = self.scores(key).enumerate();
        let best = scores.max_by(|a, b| a.1.total_cmp(&b.1));
        best.map_or(0, |(child, _)| child)
    }

    pub(super) fn scores(&self, key: &[u8]) -> impl Iterator<Item = f64> {
        self.hashes(key).map(|hash| hash as f64)
    }

    fn hashes(&self, key: &[u8]) -> impl Iterator<Item = u64> {
        let key = murmur(key, 2_718_281_828);
        self.tags.iter().map(move |&tag| combine(tag, key))
    }
}

#[derive(Debug)]
pub struct WeightedRendezvous {
    unweighted: Rendezvous,
    weights: Vec<f64>,
}

impl WeightedRendezvous {
    /// One tag and one weight for each child.
    pub fn new(tags: &[impl AsRef<str>], weights: &[f64]) -> Self {
        Self { unweighted: Rendezvous::new(tags), weights: weights.to_vec() }
    }

    /// Here the earlier child wins a tie.
    pub(super) fn pick(&self, key: &[u8]) -> usize {
        let mut best = (0, 0.0);
        for (child, score) in self.scores(key).enumerate() {
            if score > best.1 {
                best = (child, score);
            }
        }
        best.0
    }

    pub(super) fn scores(&self, key: &[u8]) -> impl Iterator<Item = f64> {
        const MANTISSA: u64 = 1 << 53;
        self.unweighted.hashes(key).zip(&self.weights).map(|(hash, weight)| {
            let uniform = (hash % MANTISSA) as f64 / MANTISSA as f64;
            weight * (1.0 / -uniform.ln())
        })
    }
}
