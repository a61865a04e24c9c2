//! Log lines: their formats, and a writer that never blocks traffic.
