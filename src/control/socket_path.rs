//! Where the control socket lives, and how it is kept private.
