//! One `health` table from the checks of a backend's servers.

use super::settings::{Backend, Server};

use crate::config::Balance;
use crate::import::findings::{Findings, Result};
use crate::import::haproxy::check;
use crate::import::haproxy::sections::Kind;
use crate::import::model::{Check, Health, Redis, Text};

impl Backend<'_, '_> {
    pub fn health(&mut self) -> Result<Option<Health>> {
        let is_checked = |server: &&Server| server.options.is_checked;
        let checked: Vec<_> = self.servers.iter().filter(is_checked).collect();
        let Some(first) = checked.first() else {
            return Ok(None);
        };
        let (global, pool) = (&self.sections.global, &mut self.pool);
        let findings: &mut Findings = &mut pool.findings;
        let bound = self.caller.bound.as_ref();
        let own_bound = bound.filter(|_| self.proxy.kind == Kind::Listen);
        let check::Plan { mut check, connect } =
            check::plan(self.proxy, own_bound, global, findings);
        let is_command = matches!(check, Check::Command(_));

        let takes_defaults = connect.as_ref().is_none_or(|rule| rule.is_default);
        let ((ssl, sends_proxy, probe), other) =
            Self::shared(&checked, |Server { options, .. }| {
                let is_own_port = options.check_port.is_none() && options.check_host.is_none();
                let ssl = takes_defaults && options.probe.ssl;
                let ssl = ssl || connect.as_ref().is_some_and(|rule| rule.ssl);
                let sends_proxy = takes_defaults && (is_own_port || options.probe.sends_proxy);
                (
                    ssl,
                    sends_proxy && pool.send_proxy.is_some(),
                    ssl.then(|| options.probe.clone()),
                )
            });
        if let Some(place) = other {
            findings.block(place, "this server is checked in another way than the first, and ringlb has one for a pool");
        }
        let asks_for_proxy = connect.as_ref().is_some_and(|rule| rule.sends_proxy);
        if pool.send_proxy.is_none()
            && (asks_for_proxy || (takes_defaults && first.options.probe.sends_proxy))
            && check != Check::Tcp
        {
            return Err(
                "ringlb's checks send a PROXY header only if its clients' connections do".into(),
            );
        }
        if let Some(probe) = probe.filter(|_| ssl) {
            check = check::over_tls(
                check,
                &probe,
                connect.as_ref().and_then(|rule| rule.sni),
                global,
            )?;
            if matches!(&check, Check::Redis(redis) if redis.wants_primary) {
                (pool.balance, pool.failback) = (Balance::First, false);
                (pool.slow_start, pool.load_percent) = (None, None);
                findings.note(first.place, "over TLS the dialogue becomes ringlb's `redis` check, which uses one master at a time and closes the connections to a former one");
            }
            if let Check::Tls(tls)
            | Check::Http(_, Some(tls))
            | Check::Redis(Redis { tls: Some(tls), .. }) = &check
                && tls.verify
                && tls.host.is_none()
            {
                findings.note(first.place, "ringlb also verifies the name in the certificate; set `health.host` if that is not the server's address");
            }
        }

        let mut ports = Vec::new();
        for Server {
            place,
            target,
            options,
            ..
        } in &self.servers
        {
            if options
                .check_host
                .is_some_and(|host| options.is_checked && host != target.host)
            {
                findings.block(
                    place,
                    "`addr` checks another machine, and ringlb checks the server's own address",
                );
            }
            if !options.is_checked && !options.disabled {
                let text =
                    "HAProxy does not check this server, and ringlb checks all of a pool or none";
                match check {
                    Check::Tcp => findings.note(place, text),
                    _ => findings.block(place, format!("{text}; add `check` if it would pass")),
                }
            }
            let port = connect
                .as_ref()
                .and_then(|rule| rule.port)
                .or(options.check_port);
            let port = port.filter(|_| options.is_checked && !is_command);
            ports.push(
                port.or(bound
                    .map(|(_, port)| *port)
                    .filter(|_| target.follows_client)),
            );
        }
        let port = ports[0].filter(|_| ports.iter().all(|port| *port == ports[0]));
        for (upstream, own) in pool.upstreams.iter_mut().zip(ports) {
            let is_usual = |own: &u16| matches!(&upstream.address, Text::Literal(text) if text.ends_with(&format!(":{own}")));
            upstream.health_port = own.filter(|own| port.is_none() && !is_usual(own));
        }
        let (timing, other) = Self::shared(&checked, |server| server.options.timing);
        if let Some(place) = other {
            findings.note(place, "ringlb has one `inter`, `rise` and `fall` for a pool, which are the first server's");
        }
        Ok(Some(Health {
            timeout: check::timeout(
                &check,
                timing.interval,
                self.timeouts.connect,
                self.timeouts.check,
            ),
            send_proxy: sends_proxy || asks_for_proxy || is_command || pool.send_proxy.is_none(),
            check,
            port,
            interval: timing.interval,
            rise: timing.rise,
            fall: timing.fall,
        }))
    }
}
