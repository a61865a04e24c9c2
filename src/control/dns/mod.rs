//! Follows names in DNS.
