//! The hottest keys, by requests and by bytes, from a sample of requests in a sketch of fixed size.
//!
//! The sketch is Space-Saving, in sets that a key's hash picks among: a key that is not in its set takes
//! the place of the lightest there, and inherits its weight as an error. Weights fade, so that they
//! stand for a recent rate.

use std::collections::HashMap;
use std::time::Instant;

use parking_lot::Mutex;

use crate::protocol::Key;

/// One request in this many is sampled, on average.
const SAMPLE: u32 = 64;
const SETS: usize = 16;
const PLACES_IN_A_SET: usize = 8;
/// The seconds in which a weight fades to 1/e of itself.
const MEMORY: f64 = 20.0;

/// One worker's.
#[derive(Debug, Default)]
pub struct HotKeys(Mutex<Sketches>);

#[derive(Debug, Default)]
struct Sketches {
    /// By requests, and by bytes.
    both: [Sketch; 2],
    faded: Option<Instant>,
}

#[derive(Debug, Default)]
struct Sketch([Set; SETS]);

#[derive(Debug, Default)]
struct Set {
    /// Each key's digest and weight, apart from the keys so that a search reads little memory.
    weights: Vec<(u64, f64)>,
    /// Each key, and how much of its weight may belong to others.
    keys: Vec<(Key, f64)>,
}

impl HotKeys {
    /// How many requests to pass over before the next sample.
    pub fn gap() -> u32 {
        fastrand::u32(..2 * SAMPLE - 1)
    }

    /// Never waits: a sample that meets a reader is left out.
    #[cold]
    pub fn sample(&self, key: &Key, bytes: usize, now: Instant) {
        let Some(mut sketches) = self.0.try_lock() else { return };
        sketches.fade(now);
        for (sketch, weight) in sketches.both.iter_mut().zip([1, bytes]).filter(|(_, weight)| *weight > 0) {
            sketch.0[key.digest() as usize % SETS].add(key, weight as f64 * f64::from(SAMPLE));
        }
    }

    /// The `count` hottest keys of all workers, by requests and by bytes, each with its rate a second.
    pub fn top<'a>(workers: impl Iterator<Item = &'a HotKeys>, count: usize, now: Instant) -> [Vec<(Vec<u8>, f64)>; 2] {
        let mut rates: [HashMap<Vec<u8>, f64>; 2] = Default::default();
        for mut sketches in workers.map(|worker| worker.0.lock()) {
            sketches.fade(now);
            for (rates, sketch) in rates.iter_mut().zip(&sketches.both) {
                for set in &sketch.0 {
                    for ((key, error), (_, weight)) in set.keys.iter().zip(&set.weights) {
                        *rates.entry(key.to_vec()).or_default() += (weight - error) / MEMORY;
                    }
                }
            }
        }
        rates.map(|rates| {
            let mut top: Vec<_> = rates.into_iter().filter(|(_, rate)| *rate >= 0.5).collect();
            top.sort_by(|(_, one), (_, other)| other.total_cmp(one));
            top.truncate(count);
            top
        })
    }
}

impl Sketches {
    fn fade(&mut self, now: Instant) {
        let seconds = (now - *self.faded.get_or_insert(now)).as_secs_f64();
        if seconds >= 1.0 {
            self.faded = Some(now);
            let factor = (-seconds / MEMORY).exp();
            for Set { weights, keys } in self.both.iter_mut().flat_map(|sketch| &mut sketch.0) {
                weights.iter_mut().for_each(|(_, weight)| *weight *= factor);
                keys.iter_mut().for_each(|(_, error)| *error *= factor);
            }
        }
    }
}

impl Set {
    fn add(&mut self, key: &Key, weight: f64) {
        if let Some((_, total)) = self.weights.iter_mut().find(|(digest, _)| *digest == key.digest()) {
            *total += weight;
        } else if self.keys.len() < PLACES_IN_A_SET {
            self.weights.push((key.digest(), weight));
            self.keys.push((key.clone(), 0.0));
        } else if let Some((place, &(_, lightest))) =
            self.weights.iter().enumerate().min_by(|(_, (_, one)), (_, (_, other))| one.total_cmp(other))
        {
            (self.weights[place], self.keys[place]) = ((key.digest(), lightest + weight), (key.clone(), lightest));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_hot_key_and_a_heavy_key_stand_out_of_a_crowd_and_then_fade() {
        let (hot_keys, start) = (HotKeys::default(), Instant::now());
        for number in 0..20_000 {
            let (key, bytes) = match number % 100 {
                0..5 => ("hot".into(), 10),
                5 => ("heavy".into(), 100_000),
                _ => (format!("key{number}"), 100),
            };
            hot_keys.sample(&Key::new(key.as_bytes()), bytes, start);
        }
        let [by_requests, by_bytes] = HotKeys::top([&hot_keys].into_iter(), 1, start);
        assert_eq!((&by_requests[0].0[..], by_requests[0].1), (&b"hot"[..], 1000.0 * 64.0 / MEMORY));
        assert_eq!(by_bytes[0].0, b"heavy");
        assert!(HotKeys::top([&hot_keys].into_iter(), 1, start + Duration::from_secs(600)).iter().all(Vec::is_empty));
    }
}
