//! The `ringlb` binary.

/// The runtime's records are cache-aligned, and glibc pads each by half its size. This takes a
/// third off the memory of an idle connection.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ringlb::cli::main()
}
