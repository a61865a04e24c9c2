//! `/etc/hosts` and `/etc/resolv.conf`, read again when they change.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use hickory_resolver::proto::rr::Name;
use tokio::sync::Semaphore;

use super::servers::{MOST_QUERIES_AT_ONCE, Servers};

pub const RECHECK_FILES: Duration = Duration::from_secs(1);
const HOSTS: &str = "/etc/hosts";
const RESOLV_CONF: &str = "/etc/resolv.conf";

pub struct System {
    /// `dns.servers`.
    chosen_servers: Vec<SocketAddr>,
    permits: Arc<Semaphore>,
    /// `None` until a name is looked up, which in most configurations is never.
    loaded: Mutex<Option<Loaded>>,
}

struct Loaded {
    checked: Instant,
    stamps: [Option<Stamp>; 2],
    sources: Arc<Sources>,
}

/// A file's inode, size and time of change.
type Stamp = (u64, u64, i64, i64);

impl System {
    pub fn new(chosen_servers: Vec<SocketAddr>) -> Self {
        Self {
            chosen_servers,
            permits: Arc::new(Semaphore::new(MOST_QUERIES_AT_ONCE)),
            loaded: Mutex::new(None),
        }
    }

    pub fn current(&self) -> Arc<Sources> {
        let mut slot = self.loaded.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(loaded) = &*slot
            && loaded.checked.elapsed() < RECHECK_FILES
        {
            return loaded.sources.clone();
        }
        let mut stamps = [HOSTS, RESOLV_CONF].map(stamp);
        let sources = match slot.take() {
            Some(loaded) if loaded.stamps == stamps => loaded.sources,
            previous => match [HOSTS, RESOLV_CONF].map(read_text) {
                [Some(hosts), Some(conf)] => self.sources(&hosts, &conf),
                // Out of descriptors, perhaps: make do for now, and read again next time.
                [hosts, conf] => {
                    stamps = [None; 2];
                    let partial =
                        || self.sources(&hosts.unwrap_or_default(), &conf.unwrap_or_default());
                    previous.map_or_else(partial, |loaded| loaded.sources)
                }
            },
        };
        *slot = Some(Loaded {
            checked: Instant::now(),
            stamps,
            sources: sources.clone(),
        });
        sources
    }

    fn sources(&self, hosts: &str, resolv_conf: &str) -> Arc<Sources> {
        let conf = ResolvConf::parse(resolv_conf);
        let addresses = match self.chosen_servers.as_slice() {
            [] => &conf.servers,
            chosen => chosen,
        };
        Arc::new(Sources {
            servers: Servers::new(addresses, conf.timeout, self.permits.clone()),
            hosts: parse_hosts(hosts),
            conf,
        })
    }
}

fn stamp(path: &str) -> Option<Stamp> {
    let file = std::fs::metadata(path).ok()?;
    Some((file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

/// A file that is missing or forbidden is empty. `None` is a shortage that will pass.
fn read_text(path: &str) -> Option<String> {
    match std::fs::read(path) {
        Ok(bytes) => Some(String::from_utf8_lossy(&bytes).replace('\u{feff}', "")),
        Err(error) if crate::net::outbound::is_local_fault(&error) => None,
        Err(_) => Some(String::new()),
    }
}

/// Where names are looked up, as of one reading of the files.
pub struct Sources {
    pub servers: Servers,
    hosts: HashMap<String, BTreeSet<IpAddr>>,
    conf: ResolvConf,
}

impl Sources {
    /// The addresses that `/etc/hosts` gives for `host`.
    pub fn listed(&self, host: &str) -> Option<&BTreeSet<IpAddr>> {
        self.hosts.get(&hosts_key(host))
    }

    /// The full names that `host` may stand for, in the order to try them.
    pub fn candidates(&self, host: &str) -> Vec<Name> {
        let mut names = Vec::new();
        if host.ends_with('.') {
            names.push(host.to_owned());
        } else {
            let domains = self.conf.search.iter();
            names.extend(domains.map(|domain| format!("{host}.{domain}.")));
            let as_written_first = host.matches('.').count() >= self.conf.ndots;
            let place = if as_written_first { 0 } else { names.len() };
            names.insert(place, format!("{host}."));
        }
        names.iter().flat_map(Name::from_ascii).collect()
    }
}

fn hosts_key(name: &str) -> String {
    name.trim_end_matches('.').to_ascii_lowercase()
}

/// The words of each line, without comments.
fn lines_of_words(text: &str) -> impl Iterator<Item = std::str::SplitWhitespace<'_>> {
    let uncommented = text
        .lines()
        .filter_map(|line| line.split(['#', ';']).next());
    uncommented.map(str::split_whitespace)
}

fn parse_hosts(text: &str) -> HashMap<String, BTreeSet<IpAddr>> {
    let mut hosts = HashMap::<_, BTreeSet<_>>::new();
    for mut words in lines_of_words(text) {
        if let Some(Ok(ip)) = words.next().map(str::parse::<IpAddr>) {
            for name in words.map(hosts_key) {
                hosts.entry(name).or_default().insert(ip.to_canonical());
            }
        }
    }
    hosts
}

#[derive(Debug, PartialEq)]
struct ResolvConf {
    servers: Vec<SocketAddr>,
    search: Vec<String>,
    ndots: usize,
    timeout: Duration,
}

impl ResolvConf {
    /// As in the C library, a line that makes no sense is skipped and the rest still count.
    fn parse(text: &str) -> Self {
        let mut conf = Self {
            servers: Vec::new(),
            search: Vec::new(),
            ndots: 1,
            timeout: Duration::from_secs(2),
        };
        for mut words in lines_of_words(text) {
            match words.next() {
                Some("nameserver") => {
                    let ip = words.next().and_then(|word| word.parse().ok());
                    conf.servers.extend(ip.map(|ip| SocketAddr::new(ip, 53)));
                }
                Some("search" | "domain") => {
                    let domains = words.map(hosts_key).filter(|domain| !domain.is_empty());
                    conf.search = domains.collect();
                }
                Some("options") => words.for_each(|option| conf.set(option)),
                _ => {}
            }
        }
        conf
    }

    fn set(&mut self, option: &str) {
        let setting = option.split_once(':');
        match setting.map(|(key, value)| (key, value.parse::<u8>())) {
            Some(("ndots", Ok(dots))) => self.ndots = dots.into(),
            Some(("timeout", Ok(seconds))) => {
                self.timeout = Duration::from_secs(seconds.clamp(1, 30).into());
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn candidates(resolv_conf: &str, host: &str) -> Vec<String> {
        let sources = System::new(Vec::new()).sources("", resolv_conf);
        sources
            .candidates(host)
            .iter()
            .map(Name::to_ascii)
            .collect()
    }

    #[test]
    fn ndots_decides_whether_search_domains_come_first() {
        let conf = "domain old.test\nsearch a.test b.test. .\noptions rotate ndots:2";
        assert_eq!(
            candidates(conf, "db.x"),
            ["db.x.a.test.", "db.x.b.test.", "db.x."]
        );
        assert_eq!(
            candidates(conf, "db.x.y")[..2],
            ["db.x.y.", "db.x.y.a.test."]
        );
        assert_eq!(candidates(conf, "db."), ["db."]);
        assert_eq!(candidates("", "my_db"), ["my_db."]);
    }

    #[test]
    fn a_broken_line_of_resolv_conf_spoils_no_other() {
        let conf = ResolvConf::parse(
            "nameserver\nnameserver what\n\0\0\nnameserver ::1 # own\r\noptions ndots:x timeout:0",
        );
        assert_eq!(conf.servers, ["[::1]:53".parse().unwrap()]);
        assert_eq!((conf.ndots, conf.timeout.as_secs()), (1, 1));
    }

    #[test]
    fn hosts_lines_add_up_in_any_letter_case() {
        let hosts = "::1 DB alias # db2\nnonsense db\n127.0.0.2\tdb.\r\n";
        let sources = System::new(Vec::new()).sources(hosts, "");
        let listed: Vec<_> = sources
            .listed("Db.")
            .unwrap()
            .iter()
            .map(IpAddr::to_string)
            .collect();
        assert_eq!(listed, ["127.0.0.2", "::1"]);
        assert!(sources.listed("alias").is_some() && sources.listed("db2").is_none());
    }
}
