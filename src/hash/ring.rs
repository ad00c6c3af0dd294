//! A consistent hash in which any child can come or go, not only the last.
//!
//! A child's points depend on its own name and weight and on nothing else, so a
//! change to one child moves only keys that it gains or loses.

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::circle::{Circle, Point};

#[derive(Debug)]
pub struct Ring(Circle);

impl Ring {
    /// How many points a child of this weight has. At weight 1 its share of
    /// the keys has a standard deviation of about 6%.
    pub fn points(weight: f64) -> usize {
        (weight * 256.0).round().max(1.0) as usize
    }

    /// One distinct name and one positive weight for each child.
    pub fn new(names: &[impl AsRef<str>], weights: &[f64]) -> Self {
        let mut points = Vec::with_capacity(weights.iter().copied().map(Self::points).sum());
        for (child, (name, &weight)) in (0..).zip(names.iter().zip(weights)) {
            let seed = xxh3_64(name.as_ref().as_bytes());
            points.extend(
                (0..Self::points(weight) as u64)
                    .map(|i| Point { position: xxh3_64_with_seed(&i.to_le_bytes(), seed) as u32, child }),
            );
        }
        Self(Circle::new(points, |child| names[child].as_ref()))
    }

    pub(super) fn pick(&self, key: &[u8]) -> usize {
        self.0.owner(xxh3_64(key) as u32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn owners<'a>(children: &[(&'a str, f64)], keys: usize) -> Vec<&'a str> {
        let (names, weights): (Vec<_>, Vec<_>) = children.iter().copied().unzip();
        let ring = Ring::new(&names, &weights);
        let owner = |i| names[ring.pick(format!("key:{i}").as_bytes())];
        (0..keys).map(owner).collect()
    }

    const CHILDREN: [(&str, f64); 4] = [("a", 1.0), ("b", 2.0), ("c", 0.5), ("d", 1.5)];

    #[test]
    fn placement_never_changes_between_releases() {
        let expected = "cbbdbbdadbbadddbbbbdbabaacacdbbbabbaabaaddadabad";
        assert_eq!(owners(&CHILDREN, 48).concat(), expected);
    }

    #[test]
    fn removing_any_child_moves_only_its_keys() {
        let before = owners(&CHILDREN, 2000);
        for gone in 0..CHILDREN.len() {
            let mut rest = CHILDREN.to_vec();
            let (gone, _) = rest.remove(gone);
            for (before, after) in before.iter().zip(owners(&rest, 2000)) {
                assert!(*before == after || *before == gone);
            }
        }
    }

    #[test]
    fn the_order_of_the_list_does_not_matter() {
        let mut reversed = CHILDREN;
        reversed.reverse();
        assert_eq!(owners(&CHILDREN, 2000), owners(&reversed, 2000));
    }

    #[test]
    fn shares_follow_the_weights() {
        let owners = owners(&CHILDREN, 10_000);
        for (name, weight) in CHILDREN {
            let count = owners.iter().filter(|&&owner| owner == name).count();
            let ratio = count as f64 / (2000.0 * weight);
            assert!((0.8..1.2).contains(&ratio), "{name} has {count}");
        }
    }
}
