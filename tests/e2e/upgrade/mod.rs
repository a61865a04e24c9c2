//! Tests: upgrade.
