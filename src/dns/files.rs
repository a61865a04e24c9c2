//! `/etc/hosts`, `/etc/resolv.conf` and `/etc/nsswitch.conf`, read again when they change.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, Semaphore};

use super::failure::Failure;
use super::resolv_conf::{Environment, ResolvConf, lines_of_words};
use super::servers::{MOST_QUERIES_AT_ONCE, Servers};
use super::system::on_own_thread;
use crate::net::outbound;

pub const RECHECK_FILES: Duration = Duration::from_secs(1);
const PATHS: [&str; 3] = ["/etc/hosts", "/etc/resolv.conf", "/etc/nsswitch.conf"];

pub struct Files {
    /// `dns.servers`.
    chosen_servers: Arc<[SocketAddr]>,
    permits: Arc<Semaphore>,
    /// With when it was last found current. `None` until a name is looked up.
    loaded: Mutex<Option<(Instant, Arc<Sources>)>>,
}

/// Where names are looked up, as of one reading of the files.
pub struct Sources {
    pub servers: Servers,
    pub conf: ResolvConf,
    pub host_sources: HostSources,
    hosts: HashMap<String, BTreeSet<IpAddr>>,
    stamps: [Option<Stamp>; 3],
}

/// A file's inode, size and time of change.
type Stamp = (u64, u64, i64, i64);

/// What the `hosts` line of `nsswitch.conf` asks for, unless `dns.servers` is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostSources {
    ChosenServers,
    FilesThenDns,
    FilesThenOthers,
    FilesNotFirst,
}

impl Files {
    pub fn new(chosen_servers: Vec<SocketAddr>) -> Self {
        Self {
            chosen_servers: chosen_servers.into(),
            permits: Arc::new(Semaphore::new(MOST_QUERIES_AT_ONCE)),
            loaded: Mutex::new(None),
        }
    }

    pub async fn current(&self) -> Result<Arc<Sources>, Failure> {
        let mut loaded = self.loaded.lock().await;
        let previous = match &*loaded {
            Some((checked, sources)) if checked.elapsed() < RECHECK_FILES => {
                return Ok(sources.clone());
            }
            other => other.as_ref().map(|(_, sources)| sources.clone()),
        };
        let (chosen, permits) = (self.chosen_servers.clone(), self.permits.clone());
        let known = previous.clone();
        // A block list in `/etc/hosts` can have a million lines.
        let reread = on_own_thread(move || match known {
            Some(known) if known.stamps == PATHS.map(stamp) => Ok(known),
            _ => Sources::read(&chosen, permits).map(Arc::new),
        });
        let sources = match reread.await.flatten() {
            Ok(sources) => sources,
            // Out of descriptors or threads, perhaps: make do for now.
            Err(error) => previous.ok_or_else(|| Failure::Files(outbound::describe(&error)))?,
        };
        *loaded = Some((Instant::now(), sources.clone()));
        Ok(sources)
    }
}

impl Sources {
    fn read(chosen_servers: &[SocketAddr], permits: Arc<Semaphore>) -> io::Result<Self> {
        let stamps = PATHS.map(stamp);
        let [hosts, resolv_conf, nsswitch] = PATHS.map(read_text);
        let environment = Environment {
            host_name: dns_lookup::get_hostname().unwrap_or_default(),
            local_domain: std::env::var("LOCALDOMAIN").ok(),
            options: std::env::var("RES_OPTIONS").unwrap_or_default(),
        };
        let conf = ResolvConf::parse(&resolv_conf?, &environment, interface_index);
        let (addresses, host_sources) = match chosen_servers {
            [] => (&conf.servers[..], parse_nsswitch(&nsswitch?)),
            chosen => (chosen, HostSources::ChosenServers),
        };
        Ok(Self {
            servers: Servers::new(addresses, conf.only_tcp, permits),
            conf,
            host_sources,
            hosts: parse_hosts(&hosts?),
            stamps,
        })
    }

    /// The addresses that `/etc/hosts` gives for `host`.
    pub fn listed(&self, host: &str) -> Option<&BTreeSet<IpAddr>> {
        self.hosts.get(&hosts_key(host))
    }
}

fn stamp(path: &str) -> Option<Stamp> {
    let file = std::fs::metadata(path).ok()?;
    Some((file.ino(), file.size(), file.ctime(), file.ctime_nsec()))
}

/// A file that is missing or forbidden is empty. An error is a shortage that will pass.
fn read_text(path: &str) -> io::Result<String> {
    match std::fs::read(path) {
        Ok(bytes) => Ok(String::from_utf8_lossy(&bytes).replace('\u{feff}', "")),
        Err(error) if outbound::is_local_fault(&error) => Err(error),
        Err(_) => Ok(String::new()),
    }
}

fn interface_index(name: &str) -> Option<u32> {
    let any_socket = std::os::unix::net::UnixDatagram::unbound().ok()?;
    rustix::net::netdevice::name_to_index(any_socket, name).ok()
}

fn hosts_key(name: &str) -> String {
    name.trim_end_matches('.').to_ascii_lowercase()
}

fn parse_hosts(text: &str) -> HashMap<String, BTreeSet<IpAddr>> {
    let mut hosts = HashMap::<_, BTreeSet<_>>::new();
    for mut words in lines_of_words(text) {
        if let Some(Ok(ip)) = words.next().map(str::parse::<IpAddr>) {
            for name in words.map(hosts_key) {
                hosts.entry(name).or_default().insert(ip);
            }
        }
    }
    hosts
}

fn parse_nsswitch(text: &str) -> HostSources {
    let lines = text.lines().filter_map(|line| line.split_once(':'));
    let mut lines = lines.filter(|(database, _)| database.trim() == "hosts");
    let services = lines.next_back().map(|(_, services)| services);
    let services = services.and_then(|services| lines_of_words(services).next());
    match Vec::from_iter(services.into_iter().flatten())[..] {
        [] | ["files"] | ["files", "dns"] => HostSources::FilesThenDns,
        ["files", ..] => HostSources::FilesThenOthers,
        _ => HostSources::FilesNotFirst,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_lines_add_up_in_any_letter_case() {
        let hosts = parse_hosts("::1 DB alias # db2\nnonsense db\n127.0.0.2\tdb.\r\n");
        let listed = Vec::from_iter(hosts[&hosts_key("Db.")].iter().map(IpAddr::to_string));
        assert_eq!(listed, ["127.0.0.2", "::1"]);
        assert!(hosts.contains_key("alias") && !hosts.contains_key("db2"));
    }
}
