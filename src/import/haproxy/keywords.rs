//! Which keywords have no effect on TCP traffic, and which half of a proxy the others belong to.

use super::lexer::Line;
use crate::import::findings::{Findings, Result, unsupported};
use crate::import::model::is_among;

/// Logs, statistics, tuning, and what HAProxy itself ignores in `mode tcp`.
const NO_EFFECT: &str = "backlog bind-process capture clitcpka-cnt clitcpka-idle clitcpka-intvl \
    compression cookie appsession declare description email-alert error-log-format errorfile \
    errorfiles errorloc errorloc302 errorloc303 force-persist fullconn grace guid hash-type \
    http-error http-reuse http-send-name-header id ignore-persist log log-format log-format-sd \
    log-steps log-tag max-keep-alive-queue monitor monitor-uri server-state-file-name \
    srvtcpka-cnt srvtcpka-idle srvtcpka-intvl stats stick-table unique-id-format unique-id-header";

const OPTIONS_WITHOUT_EFFECT: &str = "abortonclose accept-invalid-http-request \
    accept-invalid-http-response accept-unsafe-violations-in-http-request \
    accept-unsafe-violations-in-http-response checkcache clitcpka contstats disable-h2-upgrade \
    dontlog-normal dontlognull forceclose forwarded forwardfor h1-case-adjust-bogus-client \
    h1-case-adjust-bogus-server http-buffer-request http-ignore-probes http-keep-alive \
    http-no-delay http-pretend-keepalive http-restrict-req-hdr-names http-server-close \
    http-tunnel http-use-htx http-use-proxy-header http_proxy httpclose httplog httpslog \
    idle-close-on-response log-health-checks log-separate-errors logasap nolinger originalto \
    persist prefer-last-server socket-stats splice-auto splice-request splice-response srvtcpka \
    tcp-smart-accept tcp-smart-connect tcpka tcplog";

/// They look as if they guarded something.
const HTTP_RULES: &str = "block http-after-response http-request http-response redirect reqadd \
    reqallow reqdel reqdeny reqiallow reqidel reqideny reqirep reqrep rspadd rspdel rspideny \
    rspidel rspirep rsprep";

const FRONTEND: &str = "bind clitimeout default_backend maxconn monitor-net rate-limit use_backend";

const BACKEND: &str = "balance contimeout default-server dispatch external-check \
    hash-balance-factor http-check load-server-state-from-file persist redisp redispatch retries \
    retry-on server server-template source srvtimeout stick tcp-check tcp-response transparent \
    use-server";

const BACKEND_OPTIONS: &str = "allbackups external-check httpchk independent-streams \
    independant-streams ldap-check mysql-check pgsql-check redis-check redispatch smtpchk \
    spop-check ssl-hello-chk tcp-check transparent";

const GLOBAL_NO_EFFECT: &str = "busy-polling ca-base chroot cluster-secret cpu-map cpu-policy \
    crt-base daemon debug default-path description expose-experimental-directives external-check \
    fd-hard-limit gid grace group hard-stop-after insecure-fork-wanted insecure-setuid-wanted \
    issuers-chain-path localpeer log log-send-hostname log-tag master-worker max-spread-checks \
    maxcompcpuusage maxcomprate maxpipes maxsslconn maxsslrate maxzlibmem mworker-max-reloads \
    nbproc nbthread node noepoll nokqueue nopoll noreuseport nosplice numa-cpu-mapping pidfile \
    quiet server-state-base server-state-file set-dumpable spread-checks stats strict-limits \
    thread-groups uid ulimit-n user zero-warning";

#[derive(Clone, Copy, PartialEq)]
pub enum Half {
    Frontend,
    Backend,
}

/// Whether `half` has to understand the line. Both must if it is unknown.
pub fn concerns(half: Half, line: &Line, findings: &mut Findings) -> bool {
    let values = line.values();
    let words = match &values[..] {
        ["no" | "default", rest @ ..] => rest,
        all => all,
    };
    match *words {
        // `acl` and `filters` read these.
        ["acl" | "tcp-request", ..] => false,
        ["hash-type", ..] => half == Half::Backend,
        ["option", name, ..] if is_among(name, OPTIONS_WITHOUT_EFFECT) => false,
        ["option", name, ..] if is_among(name, BACKEND_OPTIONS) => half == Half::Backend,
        [
            "timeout",
            "http-request" | "http-keep-alive" | "tarpit" | "client-hs",
            ..,
        ] => false,
        ["timeout", "client" | "client-fin" | "clitimeout", ..] => half == Half::Frontend,
        ["timeout", ..] => half == Half::Backend,
        [keyword, ..] if is_among(keyword, NO_EFFECT) => false,
        [keyword, ..] if is_among(keyword, HTTP_RULES) => {
            findings.note(
                &line.place,
                format!("`{keyword}` is dropped: it works only in `mode http`"),
            );
            false
        }
        [keyword, ..] if is_among(keyword, FRONTEND) => half == Half::Frontend,
        [keyword, ..] if is_among(keyword, BACKEND) => half == Half::Backend,
        _ => true,
    }
}

pub fn has_no_global_effect(keyword: &str) -> bool {
    let families = ["tune.", "ssl-", "h1-", "h2-", "httpclient.", "profiling."];
    is_among(keyword, GLOBAL_NO_EFFECT) || families.iter().any(|start| keyword.starts_with(start))
}

pub fn refuse<T>(words: &[&str]) -> Result<T> {
    let length = match words[0] {
        "option" | "timeout" | "no" | "default" | "balance" | "tcp-check" | "http-check" => 2,
        "tcp-request" | "tcp-response" | "stick" => 3,
        _ => 1,
    };
    unsupported(&words[..length.min(words.len())].join(" "))
}

/// The reason to leave out what is in another mode than TCP.
pub fn refuse_mode(mode: &str) -> Result {
    match mode {
        "tcp" => Ok(()),
        "http" => Err("`mode http` reads and changes requests, and ringlb passes on bytes; if that is enough, set `mode tcp` and import again".into()),
        _ => unsupported(&format!("mode {mode}")),
    }
}
