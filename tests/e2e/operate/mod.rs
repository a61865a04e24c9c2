//! Tests: operate.
