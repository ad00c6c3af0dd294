//! The allocator: mimalloc, behind a worker's own freed blocks, and told when to give memory back.
//!
//! Once a worker is warm, a request gets all of its memory from the [`Shelves`].

mod shelves;

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

use libmimalloc_sys::{mi_collect, mi_free, mi_malloc, mi_malloc_aligned, mi_realloc_aligned};

use shelves::{Class, Shelves};

/// The allocator that the proxy is measured with.
pub struct Allocator;

/// The freed bytes that a worker may keep for itself.
const SHELF_ROOM: usize = 4 << 20;
/// mimalloc aligns every block to a word at least.
const WORD: usize = size_of::<usize>();

thread_local! {
    // It has no destructor, so only a thread that lasts as long as the process gives it any room.
    static SHELVES: Shelves = const { Shelves::without_room() };
}

#[inline]
fn class_of(size: usize, align: usize) -> Option<Class> {
    Class::of(size).filter(|_| align <= WORD)
}

// Inlining these would add a megabyte to the binary.
//
// SAFETY: mimalloc's functions are thread-safe, return null or a block of the size and alignment
// asked for, and take back any block that they gave. A layout that has a class always gets a block
// of the class's whole size, so that block will do for any other layout of the class.
unsafe impl GlobalAlloc for Allocator {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = class_of(layout.size(), layout.align()) else {
            // SAFETY: it takes any size, and a layout's alignment is a power of two.
            return unsafe { mi_malloc_aligned(layout.size(), layout.align()) }.cast();
        };
        match SHELVES.with(|shelves| shelves.take(class)) {
            Some(block) => block.as_ptr(),
            // SAFETY: it takes any size.
            None => unsafe { mi_malloc(class.size) }.cast(),
        }
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller promises that the block is ours, has this layout and is in no further use.
        unsafe {
            let shelve = |class| SHELVES.with(|shelves| shelves.put(NonNull::new_unchecked(block), class));
            if !class_of(layout.size(), layout.align()).is_some_and(shelve) {
                mi_free(block.cast());
            }
        }
    }

    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that the block is ours, and that the new size makes a layout.
        unsafe {
            if class_of(size, layout.align()).is_none() {
                return mi_realloc_aligned(block.cast(), size, layout.align()).cast();
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }
}

/// Where the kernel uses huge pages unasked, they would double the memory at rest. The standard
/// library allocates before `main`, so this has to run earlier still.
// SAFETY: the loader calls each function in this section once, and this one needs no runtime.
#[unsafe(link_section = ".init_array")]
#[used]
static REFUSE_HUGE_PAGES: extern "C" fn() = {
    extern "C" fn refuse() {
        rustix::thread::disable_transparent_huge_pages(true).ok();
    }
    refuse
};

/// Returns this thread's free memory to the system. mimalloc does so only in the course of other
/// work, so a thread that has gone quiet after a burst would keep it.
pub(crate) fn give_back() {
    // SAFETY: it has no preconditions.
    unsafe { mi_collect(true) }
}

/// Frees what this thread has on its shelves, and lets it fill them anew. The thread has to last as
/// long as the process.
pub(crate) fn clear_shelves() {
    // SAFETY: every block on a shelf came from mimalloc, and has no user.
    SHELVES.with(|shelves| shelves.clear(SHELF_ROOM, |block| unsafe { mi_free(block.as_ptr().cast()) }));
}
