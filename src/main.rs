use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: memrouter::Allocator = memrouter::Allocator;

fn main() -> ExitCode {
    memrouter::main()
}
