//! The circle of points under `Ring` and `Ketama`: a key belongs to the first
//! point at or after its own position.

use std::fmt;
use std::hash::{BuildHasherDefault, Hash, Hasher};

use hashring::HashRing;

pub struct Circle(HashRing<Point, BuildHasherDefault<Position>>);

#[derive(Clone, Copy)]
pub struct Point {
    pub position: u32,
    pub child: u32,
}

impl Circle {
    /// Of the points at one position, that with the lowest `precedence` stays.
    pub fn new<P: Ord>(mut points: Vec<Point>, precedence: impl Fn(usize) -> P) -> Self {
        points.sort_unstable_by_key(|point| point.position);
        points.dedup_by(|next, kept| {
            let collides = next.position == kept.position;
            if collides && precedence(next.child as usize) < precedence(kept.child as usize) {
                *kept = *next;
            }
            collides
        });
        let mut ring = HashRing::with_hasher(BuildHasherDefault::new());
        ring.batch_add(points);
        Self(ring)
    }

    #[inline]
    pub fn owner(&self, position: u32) -> usize {
        let point = self.0.get(&position);
        point.map_or(0, |point| point.child as usize)
    }
}

impl fmt::Debug for Circle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Circle({} points)", self.0.len())
    }
}

impl Hash for Point {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.position.hash(state);
    }
}

/// Hands a position to the ring unchanged. Callers hash the bytes themselves, because
/// what `std::hash` feeds a hasher differs between platforms and releases.
#[derive(Default)]
struct Position(u32);

impl Hasher for Position {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.try_into().map_or(0, u32::from_ne_bytes);
    }

    fn finish(&self) -> u64 {
        self.0.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_belongs_to_the_next_point_round_the_circle() {
        let points = [(300, 2), (200, 1), (100, 0), (200, 3)];
        let points = points.map(|(position, child)| Point { position, child });
        let circle = Circle::new(points.into(), std::cmp::Reverse);
        let owners = [0, 100, 101, 200, 201, 301].map(|position| circle.owner(position));
        assert_eq!(owners, [0, 0, 3, 3, 2, 0]);
    }
}
