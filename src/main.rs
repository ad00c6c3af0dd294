use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: memrouter::Allocator = memrouter::Allocator;

fn main() -> ExitCode {
    memrouter::main()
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
