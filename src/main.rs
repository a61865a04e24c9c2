//! The `ringlb` binary.

/// Each thread allocates without a lock, and gives a flood's memory back when asked.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ringlb::cli::main()
}
