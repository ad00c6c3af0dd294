//! A worker's freed blocks, kept by size and handed out again newest first.
//!
//! mimalloc goes through the whole of a page before it reuses a block, so each request would get memory
//! that has left the CPU's cache. The block that was freed last is still there.

use std::cell::Cell;
use std::ptr::NonNull;

use super::WORD;

const LARGEST: usize = 256 << 10;
const CLASSES: usize = Class::at_least(LARGEST).shelf + 1;

/// The sizes that share a shelf. There are four to each doubling, as in mimalloc, so rounding wastes no more.
#[derive(Clone, Copy)]
pub struct Class {
    shelf: usize,
    pub size: usize,
}

impl Class {
    #[inline]
    pub fn of(size: usize) -> Option<Class> {
        (1..=LARGEST).contains(&size).then(|| Class::at_least(size))
    }

    #[inline]
    const fn at_least(size: usize) -> Class {
        let last_word = (size - 1) / WORD;
        let shift = (last_word | 7).ilog2() as usize - 2;
        let steps = last_word >> shift;
        Class { shelf: 4 * shift + steps, size: ((steps + 1) << shift) * WORD }
    }
}

/// A free block starts with the address of the one below it.
type Link = Option<NonNull<u8>>;

pub struct Shelves {
    tops: [Cell<Link>; CLASSES],
    /// The bytes that may still be put on them.
    room: Cell<usize>,
}

impl Shelves {
    pub const fn without_room() -> Shelves {
        Shelves { tops: [const { Cell::new(None) }; CLASSES], room: Cell::new(0) }
    }

    #[inline]
    pub fn take(&self, class: Class) -> Option<NonNull<u8>> {
        let block = self.pop(class.shelf)?;
        self.room.update(|room| room + class.size);
        Some(block)
    }

    /// Returns whether there was room.
    ///
    /// # Safety
    /// `block` has the size of its class, is aligned to a word, and is in no further use.
    #[inline]
    pub unsafe fn put(&self, block: NonNull<u8>, class: Class) -> bool {
        let Some(room) = self.room.get().checked_sub(class.size) else { return false };
        self.room.set(room);
        // SAFETY: every class holds a word, and the block is ours to write.
        unsafe { block.cast::<Link>().write(self.tops[class.shelf].replace(Some(block))) };
        true
    }

    /// Hands every block to `free`, and leaves this much room.
    pub fn clear(&self, room: usize, free: impl FnMut(NonNull<u8>)) {
        (0..CLASSES).flat_map(|shelf| std::iter::from_fn(move || self.pop(shelf))).for_each(free);
        self.room.set(room);
    }

    #[inline]
    fn pop(&self, shelf: usize) -> Option<NonNull<u8>> {
        let block = self.tops[shelf].get()?;
        // SAFETY: `put` wrote the link, and nobody else has had the block since.
        self.tops[shelf].set(unsafe { block.cast::<Link>().read() });
        Some(block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shelf_has_one_size_which_holds_all_that_it_is_used_for() {
        let mut sizes = [None; CLASSES];
        for wanted in 1..=LARGEST {
            let Class { shelf, size } = Class::of(wanted).unwrap();
            assert!((wanted..wanted + wanted / 4 + WORD).contains(&size), "{wanted} gets {size}");
            assert_eq!(*sizes[shelf].get_or_insert(size), size);
        }
        assert!(Class::of(0).is_none() && Class::of(LARGEST + 1).is_none());
    }

    #[test]
    fn the_newest_block_comes_back_first_and_the_room_is_a_limit() {
        let (shelves, class, mut memory) = (Shelves::without_room(), Class::of(WORD).unwrap(), [0usize; 3]);
        let [old, new, extra] = memory.each_mut().map(|word| NonNull::from(word).cast());
        // SAFETY: each block is a word that nothing else uses.
        let put = |block| unsafe { shelves.put(block, class) };
        assert!(!put(old));
        shelves.clear(2 * WORD, |_| panic!("nothing was kept"));
        assert_eq!([old, new, extra].map(put), [true, true, false]);
        assert_eq!(shelves.take(class), Some(new));
        assert!(put(extra));
        let mut freed = Vec::new();
        shelves.clear(0, |block| freed.push(block));
        assert_eq!((freed, shelves.take(class)), (vec![extra, old], None));
    }
}
