//! Tests: balancer.
