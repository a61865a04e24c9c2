//! `/etc/resolv.conf`, read as resolv.conf(5) has it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use hickory_proto::rr::Name;

const PORT: u16 = 53;
const MOST_NDOTS: u8 = 15;

#[derive(Debug, PartialEq)]
pub struct ResolvConf {
    /// Never empty.
    pub servers: Vec<SocketAddr>,
    pub timeout: Option<Duration>,
    pub only_tcp: bool,
    pub no_aaaa: bool,
    /// The root is an empty entry.
    search: Vec<String>,
    ndots: usize,
}

/// What counts besides the file.
#[derive(Default)]
pub struct Environment {
    pub host_name: String,
    /// `LOCALDOMAIN`, which replaces the search list.
    pub local_domain: Option<String>,
    /// `RES_OPTIONS`.
    pub options: String,
}

impl ResolvConf {
    /// As in the C library, a line that makes no sense is skipped and the rest still count.
    pub fn parse(
        text: &str,
        environment: &Environment,
        interface_index: impl Fn(&str) -> Option<u32>,
    ) -> Self {
        let own_domain = environment.host_name.split_once('.');
        let mut conf = Self {
            servers: Vec::new(),
            timeout: None,
            only_tcp: false,
            no_aaaa: false,
            search: domains(own_domain.map(|(_, domain)| domain)),
            ndots: 1,
        };
        for mut words in lines_of_words(text) {
            match words.next() {
                Some("nameserver") => {
                    let server = words.next().and_then(|word| server(word, &interface_index));
                    conf.servers.extend(server);
                }
                Some("search" | "domain") if words.clone().next().is_some() => {
                    conf.search = domains(words);
                }
                Some("options") => words.for_each(|option| conf.set(option)),
                _ => {}
            }
        }
        if conf.servers.is_empty() {
            conf.servers.push((Ipv4Addr::LOCALHOST, PORT).into());
        }
        if let Some(list) = &environment.local_domain {
            conf.search = domains(list.split_whitespace());
        }
        let options = environment.options.split_whitespace();
        options.for_each(|option| conf.set(option));
        conf
    }

    fn set(&mut self, option: &str) {
        let (key, value) = option.split_once(':').unwrap_or((option, ""));
        match (key, value.parse::<u8>()) {
            ("ndots", Ok(dots)) => self.ndots = dots.min(MOST_NDOTS).into(),
            ("timeout", Ok(seconds)) => {
                self.timeout = Some(Duration::from_secs(seconds.clamp(1, 30).into()));
            }
            ("use-vc", _) => self.only_tcp = true,
            ("no-aaaa", _) => self.no_aaaa = true,
            _ => {}
        }
    }

    /// The full names that `host` may stand for, in the order to try them.
    pub fn candidates(&self, host: &str) -> Vec<Name> {
        if host.ends_with('.') {
            return Name::from_ascii(host).into_iter().collect();
        }
        let as_written_first = host.matches('.').count() >= self.ndots;
        let listed = self.search.iter().map(String::as_str);
        let domains = as_written_first.then_some("").into_iter().chain(listed);
        let mut names = Vec::new();
        for domain in domains.chain([""]) {
            let name = match domain {
                "" => Name::from_ascii(format!("{host}.")),
                _ => Name::from_ascii(format!("{host}.{domain}.")),
            };
            names.extend(name.ok().filter(|name| !names.contains(name)));
        }
        names
    }
}

fn server(word: &str, interface_index: impl Fn(&str) -> Option<u32>) -> Option<SocketAddr> {
    let Some((ip, zone)) = word.split_once('%') else {
        return Some((word.parse::<IpAddr>().ok()?, PORT).into());
    };
    let scope = interface_index(zone).or_else(|| zone.parse().ok())?;
    Some(SocketAddrV6::new(ip.parse().ok()?, PORT, 0, scope).into())
}

fn domains<'a>(words: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let plain = |word: &str| word.trim_matches('.').to_ascii_lowercase();
    words.into_iter().map(plain).collect()
}

/// The words of each line, without comments.
pub fn lines_of_words(text: &str) -> impl Iterator<Item = std::str::SplitWhitespace<'_>> {
    let uncommented = text
        .lines()
        .filter_map(|line| line.split(['#', ';']).next());
    uncommented.map(str::split_whitespace)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> ResolvConf {
        let index = |name: &str| (name == "eth0").then_some(7);
        ResolvConf::parse(text, &Environment::default(), index)
    }

    fn candidates(text: &str, host: &str) -> Vec<String> {
        let names = parse(text).candidates(host);
        names.iter().map(Name::to_ascii).collect()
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
        assert_eq!(candidates("search . a.test", "db"), ["db.", "db.a.test."]);
    }

    #[test]
    fn a_broken_line_spoils_no_other() {
        let conf = parse(
            "nameserver\nnameserver what\n\0\0\nnameserver ::1 # own\r\noptions ndots:x timeout:0\n\
             nameserver fe80::1%eth9\nnameserver fe80::1%eth0",
        );
        let servers = ["[::1]:53", "[fe80::1%7]:53"].map(|text| text.parse().unwrap());
        assert_eq!(conf.servers, servers);
        assert_eq!(conf.ndots, 1);
        assert_eq!(conf.timeout, Some(Duration::from_secs(1)));
    }
}
