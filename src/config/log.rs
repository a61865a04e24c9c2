//! `[log]`.

use tracing::level_filters::LevelFilter;

use super::section::section;
use super::setting::words;

section! {
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub struct Log {
        /// The least severe level that is logged. RUST_LOG overrides it.
        level: LevelFilter = "info";
        /// Plain text, or one JSON object on each line.
        format: LogFormat = "text";
        /// Log a line for each finished connection.
        connections: bool = "false";
    }
}

words! {
    impl LevelFilter {
        OFF = "off",
        ERROR = "error",
        WARN = "warn",
        INFO = "info",
        DEBUG = "debug",
        TRACE = "trace",
    }
}

words! {
    pub enum LogFormat {
        Text = "text",
        Json = "json",
    }
}
