//! Parsers and encoders for what precedes the relayed bytes. No I/O.
