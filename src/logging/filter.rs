//! Which events are printed.

use tracing::Level;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;

const OUR_CRATE: &str = env!("CARGO_CRATE_NAME");

pub(super) fn is_ours(target: &str) -> bool {
    target.split("::").next() == Some(OUR_CRATE)
}

pub(super) struct Filter(Targets);

impl Filter {
    /// `overrides` is the value of `RUST_LOG`: a level, `module=level` pairs, or both. What it
    /// leaves unsaid stays as configured, so one meant for another program silences nothing.
    pub fn new(configured: LevelFilter, overrides: &str) -> Self {
        let mut level = configured;
        let mut modules = Vec::new();
        let directives = overrides.split(',').map(str::trim);
        for directive in directives.filter(|directive| !directive.is_empty()) {
            if let Ok(parsed) = directive.parse::<Targets>() {
                level = parsed.default_level().unwrap_or(level);
                modules.extend(parsed);
            }
        }
        let other_crates = match level >= LevelFilter::DEBUG {
            true => level,
            false => LevelFilter::OFF,
        };
        let targets = Targets::new().with_default(other_crates);
        Self(targets.with_target(OUR_CRATE, level).with_targets(modules))
    }

    pub fn allows(&self, target: &str, level: Level) -> bool {
        self.0.would_enable(target, &level)
    }

    pub fn finest(&self) -> LevelFilter {
        let levels = self.0.iter().map(|(_, level)| level);
        levels.fold(LevelFilter::OFF, LevelFilter::max)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_environment_overrides_only_what_it_names() {
        for (overrides, target, level, allowed) in [
            ("", "ringlb::pool", Level::INFO, true),
            ("", "ringlb::pool", Level::DEBUG, false),
            ("", "hyper", Level::ERROR, false),
            ("warn", "ringlb::pool", Level::INFO, false),
            ("DEBUG", "hyper", Level::DEBUG, true),
            ("ringlb=debug", "ringlb::pool", Level::DEBUG, true),
            ("ringlb=debug", "hyper", Level::ERROR, false),
            ("ringlb=error", "ringlb::pool", Level::WARN, false),
            ("other=trace", "ringlb::pool", Level::INFO, true),
            ("a=b=c, warn,", "ringlb::pool", Level::WARN, true),
        ] {
            let filter = Filter::new(LevelFilter::INFO, overrides);
            assert_eq!(
                filter.allows(target, level),
                allowed,
                "{overrides} {target}"
            );
        }
    }
}
