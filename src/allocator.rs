//! The allocator, which is mimalloc, and when it gives memory back.

/// The allocator that the proxy is measured with.
pub use mimalloc::MiMalloc as Allocator;

/// Returns this thread's free memory to the system. mimalloc does so only in the course of other
/// work, so a thread that has gone quiet after a burst would keep it.
pub(crate) fn give_back() {
    // SAFETY: it has no preconditions.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
