//! Any text is refused with a plain reason, or gives a config whose rings can be built.
#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use ringlb::config::{Config, Diagnostic, changes};
use ringlb::ring::{Node, Ring};

/// Larger rings would only slow the search.
const MOST_POINTS_BUILT: u64 = 5000;

static RUNNING: LazyLock<Config> =
    LazyLock::new(|| parse(include_bytes!("../seeds/config/everything")).unwrap());

fn parse(bytes: &[u8]) -> Result<Config, Diagnostic> {
    ringlb::config::parse(bytes, Path::new("/etc/ringlb/lb.toml"))
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| match parse(bytes) {
    Ok(config) => {
        assert!(changes(&config, &config).is_empty());
        assert!(changes(&RUNNING, &config).is_empty() || *RUNNING != config);
        build_rings(&config);
    }
    Err(diagnostic) => {
        assert!(!diagnostic.reason().contains(char::is_control));
        let shown = diagnostic.to_string();
        assert!(
            !shown.contains(|c: char| c.is_control() && c != '\n'),
            "{shown:?}"
        );
    }
});

fn build_rings(config: &Config) {
    for pool in &config.pools {
        let (layout, points) = (pool.policy.layout, pool.policy.points);
        let upstreams = pool.upstreams.iter();
        let nodes: Vec<_> = upstreams.map(|u| Node::new(&*u.name, u.weight)).collect();
        if layout.validate(points, &nodes).unwrap() <= MOST_POINTS_BUILT {
            let ring = Ring::new(layout, points, nodes).unwrap();
            assert_eq!(ring.owner(b"key"), ring.order(b"key").first().copied());
        }
    }
}
