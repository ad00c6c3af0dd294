//! A map of bounded size that forgets its oldest entries, half of them at a time.

use std::hash::Hash;

use hashbrown::HashMap;

pub struct Recent<K, V> {
    newer: HashMap<K, V>,
    older: HashMap<K, V>,
    capacity: usize,
}

impl<K: Hash + Eq, V> Recent<K, V> {
    pub fn new(capacity: usize) -> Self {
        Recent { newer: HashMap::new(), older: HashMap::new(), capacity }
    }

    pub fn is_empty(&self) -> bool {
        self.newer.is_empty() && self.older.is_empty()
    }

    pub fn insert(&mut self, key: K, value: V) {
        if self.newer.len() >= self.capacity / 2 {
            self.older = std::mem::take(&mut self.newer);
        }
        self.older.remove(&key);
        self.newer.insert(key, value);
    }

    pub fn get(&self, key: &K) -> Option<&V> {
        self.newer.get(key).or_else(|| self.older.get(key))
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.newer.remove(key).or_else(|| self.older.remove(key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn at_least_the_newest_half_is_kept_and_no_more_than_the_capacity() {
        let mut recent = Recent::new(4);
        (0..100).for_each(|key| recent.insert(key, ()));
        assert_eq!((0..100).filter(|key| recent.get(key).is_some()).collect::<Vec<_>>(), [96, 97, 98, 99]);
    }
}
