//! The control socket and the read-only HTTP endpoints.
