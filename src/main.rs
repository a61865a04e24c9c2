//! The `ringlb` binary.

fn main() -> std::process::ExitCode {
    ringlb::cli::main()
}
