//! One health check of one upstream.
