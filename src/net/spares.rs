//! Buffers that a worker keeps for its next request. The one that was used last is still in the CPU's cache.

use std::cell::RefCell;

const MOST: usize = 64;

pub struct Spares<T>(RefCell<Vec<T>>);

impl<T: Default> Spares<T> {
    pub const fn new() -> Spares<T> {
        Spares(RefCell::new(Vec::new()))
    }

    #[inline]
    pub fn take(&self) -> T {
        self.0.borrow_mut().pop().unwrap_or_default()
    }

    #[inline]
    pub fn put(&self, spare: T) {
        let mut spares = self.0.borrow_mut();
        if spares.len() < MOST {
            spares.push(spare);
        }
    }

    pub fn clear(&self) {
        self.0.take();
    }
}
