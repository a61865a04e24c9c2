//! The options of `server`, `server-template` and `default-server`.

use std::time::Duration;

use super::address;
use super::values::{limit, time};
use crate::config::{ProxyVersion, Source, Timeout};
use crate::import::findings::{Findings, Place, Result, quoted, unsupported};
use crate::import::model::{is_among, parse_number};

/// For HTTP, for the details of TLS, or for tuning.
const FLAGS_WITHOUT_EFFECT: &str = "allow-0rtt force-sslv3 force-tlsv10 force-tlsv11 force-tlsv12 \
    force-tlsv13 no-ssl-reuse no-sslv3 no-tfo no-tls-tickets no-tlsv10 no-tlsv11 no-tlsv12 \
    no-tlsv13 no-verifyhost non-stick ssl-reuse stick tfo tls-tickets";
const VALUES_WITHOUT_EFFECT: &str = "agent-addr agent-inter agent-port agent-send alpn check-alpn \
    ciphers ciphersuites cookie error-limit guid init-addr log-proto max-reuse npn on-error \
    pool-low-conn pool-max-conn pool-purge-delay redir resolve-opts sni ssl-max-ver ssl-min-ver \
    tcp-ut ws";
/// They change when or how fast something happens, but not where a client may go.
const VALUES_DROPPED: &str = "crl-file downinter fastinter maxqueue minconn observe \
    proxy-v2-options resolve-net init-state";

#[derive(Clone)]
pub struct Options<'a> {
    pub weight: u32,
    pub id: Option<u32>,
    pub backup: bool,
    pub disabled: bool,
    pub max_connections: Option<u32>,
    pub slow_start: Timeout,
    pub closes_when_down: bool,
    pub ssl: bool,
    pub has_agent: bool,
    pub send_proxy: Option<ProxyVersion>,
    pub forwards_tlvs: bool,
    pub source: Option<Source>,
    pub resolvers: Option<&'a str>,
    pub prefers_ipv6: bool,
    pub is_checked: bool,
    pub check_port: Option<u16>,
    pub check_host: Option<&'a str>,
    pub probe: Probe<'a>,
    pub timing: Timing,
}

/// How a check connects. In ringlb, that is the same for a whole pool.
#[derive(Clone, Default, PartialEq)]
pub struct Probe<'a> {
    pub sends_proxy: bool,
    pub ssl: bool,
    pub sni: Option<&'a str>,
    pub verify: Option<bool>,
    pub verify_host: Option<&'a str>,
    pub ca_file: Option<&'a str>,
    pub has_certificate: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Timing {
    pub interval: Duration,
    pub rise: u32,
    pub fall: u32,
}

impl Default for Options<'_> {
    fn default() -> Self {
        Self {
            weight: 1,
            id: None,
            backup: false,
            disabled: false,
            max_connections: None,
            slow_start: None,
            closes_when_down: false,
            ssl: false,
            has_agent: false,
            send_proxy: None,
            forwards_tlvs: false,
            source: None,
            resolvers: None,
            prefers_ipv6: false,
            is_checked: false,
            check_port: None,
            check_host: None,
            probe: Probe::default(),
            timing: Timing {
                interval: Duration::from_secs(2),
                rise: 2,
                fall: 3,
            },
        }
    }
}

impl<'a> Options<'a> {
    pub fn apply(
        &mut self,
        mut words: &[&'a str],
        place: &Place,
        findings: &mut Findings,
    ) -> Result {
        while let [name, rest @ ..] = words {
            words = match *rest {
                _ if self.flag(name) => rest,
                [address, "usesrc", usesrc, ref rest @ ..] if *name == "source" => {
                    self.source = Some(address::source(address, Some(usesrc))?);
                    rest
                }
                [value, ref rest @ ..] => {
                    self.value(name, value, place, findings)?;
                    rest
                }
                [] => return unsupported(name),
            };
        }
        Ok(())
    }

    fn flag(&mut self, name: &str) -> bool {
        let (bare, is_on) = name
            .strip_prefix("no-")
            .map_or((name, true), |bare| (bare, false));
        match bare {
            "backup" => self.backup = is_on,
            "check" => self.is_checked = is_on,
            "check-ssl" => self.probe.ssl = is_on,
            "check-send-proxy" => self.probe.sends_proxy = is_on,
            "agent-check" => self.has_agent = is_on,
            "ssl" => self.ssl = is_on,
            "enabled" | "disabled" => self.disabled = bare == "disabled",
            // Version 2 wins where both are set.
            "send-proxy" if self.send_proxy == Some(ProxyVersion::V2) => {}
            "send-proxy" => self.send_proxy = is_on.then_some(ProxyVersion::V1),
            "send-proxy-v2" | "send-proxy-v2-ssl" | "send-proxy-v2-ssl-cn" => {
                let v1 = self
                    .send_proxy
                    .filter(|version| *version == ProxyVersion::V1);
                self.send_proxy = if is_on { Some(ProxyVersion::V2) } else { v1 };
            }
            _ => return is_among(name, FLAGS_WITHOUT_EFFECT),
        }
        true
    }

    fn value(
        &mut self,
        name: &str,
        value: &'a str,
        place: &Place,
        findings: &mut Findings,
    ) -> Result {
        let tlv = name.strip_prefix("set-proxy-v2-tlv-fmt");
        match name {
            "weight" => self.weight = parse_number(value)?,
            "id" => self.id = Some(parse_number(value)?),
            "maxconn" => self.max_connections = limit(value)?,
            "slowstart" => self.slow_start = time(value)?,
            "on-marked-down" if value == "shutdown-sessions" => self.closes_when_down = true,
            "on-marked-up" => findings.note(
                place,
                "`on-marked-up` is dropped, so connections to a backup stay there when this server returns",
            ),
            "source" => self.source = Some(address::source(value, None)?),
            "resolvers" => self.resolvers = Some(value),
            "resolve-prefer" => self.prefers_ipv6 = value == "ipv6",
            "port" => self.check_port = Some(parse_number(value)?),
            "addr" => self.check_host = Some(value),
            "inter" => self.timing.interval = time(value)?.ok_or("`inter` is 0")?,
            "rise" => self.timing.rise = parse_number(value)?,
            "fall" => self.timing.fall = parse_number(value)?,
            "check-sni" => self.probe.sni = Some(value),
            "verify" => self.probe.verify = Some(value != "none"),
            "verifyhost" => self.probe.verify_host = Some(value),
            "ca-file" => self.probe.ca_file = Some(value),
            "crt" => self.probe.has_certificate = true,
            _ if tlv.is_some_and(|id| value == format!("%[fc_pp_tlv{id}]")) => {
                self.forwards_tlvs = true;
                findings.note(
                    place,
                    "ringlb passes on every TLV of a trusted header, not only this one",
                );
            }
            _ if is_among(name, VALUES_WITHOUT_EFFECT) => {}
            _ if is_among(name, VALUES_DROPPED) => {
                findings.note(place, format!("{} is dropped", quoted(name)))
            }
            _ => return unsupported(name),
        }
        Ok(())
    }
}
