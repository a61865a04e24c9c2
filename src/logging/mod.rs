//! The log: `tracing` events become lines on stderr, and no caller ever waits for the reader.

mod escape;
mod event;
mod filter;
mod format;
mod history;
mod queue;
mod retention;

use std::sync::OnceLock;
use std::time::Duration;

use arc_swap::ArcSwap;
use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata, span};

pub use crate::wire::text::printable;
pub use escape::printable_json;
pub use event::{Event, backdated};
pub use format::{print_to_stderr, stderr_is_journal, takes_colour};
pub use history::history;

use crate::config::{Log, LogFormat};
use filter::Filter;
use format::Destination;
use queue::Queue;

const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static LOGGER: OnceLock<Logger> = OnceLock::new();

struct Logger {
    destination: Destination,
    settings: ArcSwap<Settings>,
    queue: Queue,
}

struct Settings {
    filter: Filter,
    format: LogFormat,
}

impl Settings {
    fn new(log: &Log) -> Self {
        let overrides = std::env::var("RUST_LOG").unwrap_or_default();
        Self {
            filter: Filter::new(log.level, &overrides),
            format: log.format,
        }
    }
}

/// Starts logging to stderr. A second call only applies `log`.
pub fn init(log: &Log) {
    let logger = LOGGER.get_or_init(|| Logger {
        destination: Destination::of_stderr(),
        settings: ArcSwap::from_pointee(Settings::new(log)),
        queue: Queue::default(),
    });
    if tracing::subscriber::set_global_default(logger).is_err() {
        return apply(log);
    }
    let write = || {
        let report = |count| logger.write(&Event::lines_dropped(count));
        logger.queue.write_forever(std::io::stderr(), report)
    };
    // Without its writer the queue fills, and the count of dropped lines shows it.
    let _ = std::thread::Builder::new().name("log".into()).spawn(write);
}

/// Changes the level and the format of the lines to come.
pub fn apply(log: &Log) {
    if let Some(logger) = LOGGER.get() {
        logger.settings.store(Settings::new(log).into());
        tracing::callsite::rebuild_interest_cache();
    }
}

pub fn dropped_lines() -> u64 {
    LOGGER.get().map_or(0, |logger| logger.queue.dropped())
}

/// Waits until every line is written, or for a second if nobody reads them.
pub fn flush() {
    if let Some(logger) = LOGGER.get() {
        logger.queue.wait_until_written(FLUSH_TIMEOUT);
    }
}

impl Logger {
    fn write(&self, event: &Event) {
        let line = format::line(event, self.settings.load().format, self.destination);
        self.queue.push(line.as_bytes());
    }

    fn prints(&self, metadata: &Metadata<'_>) -> bool {
        let settings = self.settings.load();
        settings.filter.allows(metadata.target(), *metadata.level())
    }
}

fn may_be_news(metadata: &Metadata<'_>) -> bool {
    *metadata.level() <= Level::INFO && filter::is_ours(metadata.target())
}

/// Takes events only: nothing here uses spans.
impl tracing::Subscriber for &'static Logger {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && (may_be_news(metadata) || self.prints(metadata))
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.settings.load().filter.finest().max(LevelFilter::INFO))
    }

    fn event(&self, raw: &tracing::Event<'_>) {
        let event = Event::capture(raw);
        if may_be_news(raw.metadata()) {
            history().add(&event);
        }
        if self.prints(raw.metadata()) {
            self.write(&event);
        }
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
