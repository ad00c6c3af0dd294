//! The allocator: mimalloc, called as cheaply as it can be, and told when to give memory back.
//!
//! The `mimalloc` crate sends every allocation through the aligned entry point, which costs twice
//! the instructions. A request makes two allocations, so that shows in the benchmark.

use std::alloc::{GlobalAlloc, Layout};
use std::time::Duration;

use libmimalloc_sys::{mi_collect, mi_free, mi_malloc, mi_malloc_aligned, mi_realloc_aligned};

/// The allocator that the proxy is measured with.
pub struct Allocator;

const GIVE_BACK_EVERY: Duration = Duration::from_secs(3);
/// mimalloc aligns every block to a word at least.
const WORD: usize = size_of::<usize>();

// SAFETY: mimalloc's functions are thread-safe, return null or a block of the size and alignment
// asked for, and take back any block that they gave.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: both take any size, and a layout's alignment is a power of two.
        unsafe {
            if layout.align() <= WORD {
                mi_malloc(layout.size())
            } else {
                mi_malloc_aligned(layout.size(), layout.align())
            }
        }
        .cast()
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the caller promises that the block is ours and in no further use.
        unsafe { mi_free(block.cast()) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that the block is ours.
        unsafe { mi_realloc_aligned(block.cast(), size, layout.align()) }.cast()
    }
}

/// Returns this thread's free memory to the system. mimalloc does so only in the course of other
/// work, so a thread that has gone quiet after a burst would keep it.
pub(crate) fn give_back() {
    // SAFETY: it has no preconditions.
    unsafe { mi_collect(true) }
}

pub(crate) async fn give_back_regularly() {
    loop {
        tokio::time::sleep(GIVE_BACK_EVERY).await;
        give_back();
    }
}
