//! All that can fail about a config is done here, before anything changes.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use socket2::Domain;

use super::http_access::HttpAccess;
use super::options::Options;
use super::probes::PoolCheck;
use super::sockets::{self, Bound, Sockets};
use crate::config::{self, Check, Config, Diagnostic, Endpoint, Source, Target, Upstream};
use crate::control::{Controller, Load, Unusable};
use crate::health::Checker;
use crate::net::outbound;
use crate::net::own::OwnAddresses;

/// A config that can no longer fail to apply.
pub struct Prepared {
    pub load: Load,
    pub bound: Vec<Bound>,
    /// One for each pool.
    pub checkers: Vec<PoolCheck>,
    pub own: OwnAddresses,
    pub http_access: Arc<HttpAccess>,
}

impl Prepared {
    pub fn reload(
        content: &[u8],
        parsed: Option<Config>,
        options: &mut Options,
        sockets: &Sockets,
        controller: &Controller,
    ) -> Result<Self, Diagnostic> {
        let config = parsed.map_or_else(|| config::parse(content, &options.config), Ok)?;
        (controller.check(&config))
            .map_err(|unusable| refuse(content, &options.config, unusable))?;
        let known = controller.known_addresses(None).into_iter();
        Self::new(config, content, options, sockets, known)
    }

    /// `known` are the addresses that DNS has given so far.
    pub fn new(
        config: Config,
        content: &[u8],
        options: &mut Options,
        sockets: &Sockets,
        known: impl Iterator<Item = SocketAddr>,
    ) -> Result<Self, Diagnostic> {
        let path = &options.config;
        if let Some(demo) = &mut options.demo {
            demo(&config).map_err(|reason| Diagnostic::about_file(path, reason))?;
        }
        let own = OwnAddresses::new(&config);
        let checker = |(index, pool): (usize, &config::Pool)| {
            check_source(pool)?;
            check_no_loop(pool, &own, &OwnAddresses::on_client_ports(&config, index))?;
            let checker = Checker::new(pool);
            Ok(PoolCheck {
                checker: checker.map_err(|e| Unusable::in_pool(&pool.name, e.setting, e.reason))?,
                is_database: matches!(pool.health.check, Some(Check::Database(..))),
            })
        };
        let refuse = |unusable| refuse(content, path, unusable);
        let checkers: Result<_, _> = config.pools.iter().enumerate().map(checker).collect();
        let checkers = checkers.map_err(refuse)?;
        let http_access = Arc::new(HttpAccess::new(&config.admin).map_err(refuse)?);
        let bound = sockets.plan(&config).map_err(refuse)?;
        let load = Load {
            config: Arc::new(config),
            listeners: sockets::listeners(&bound).map(|(name, _)| name).collect(),
            own: known.filter(|address| own.contains(address)).collect(),
        };
        Ok(Self {
            load,
            bound,
            checkers,
            own,
            http_access,
        })
    }
}

/// Points at the setting in the file.
pub fn refuse(content: &[u8], path: &Path, unusable: Unusable) -> Diagnostic {
    let keys = unusable.setting.iter().map(String::as_str);
    config::refuse(content, path, keys, unusable.reason)
}

/// The parser refuses the loops that the text shows. This finds those that only the machine knows.
fn check_no_loop(
    pool: &config::Pool,
    own: &OwnAddresses,
    on_client_ports: &OwnAddresses,
) -> Result<(), Unusable> {
    for (index, Upstream { name, target, .. }) in pool.upstreams.iter().enumerate() {
        let own = if target.uses_client_port() {
            on_client_ports
        } else {
            own
        };
        if matches!(target, Target::Fixed(Endpoint::Tcp(address)) if own.contains(address)) {
            let reason = format!("`{name}` is the balancer's own listener, which makes a loop");
            return Err(Unusable::in_pool(
                &pool.name,
                &format!("upstreams.{index}"),
                reason,
            ));
        }
    }
    Ok(())
}

/// Finds out now, not from each client, whether connections can come from where the file says.
fn check_source(pool: &config::Pool) -> Result<(), Unusable> {
    let at = |setting| move |reason: String| Unusable::in_pool(&pool.name, setting, reason);
    match pool.policy.source {
        Source::System => Ok(()),
        Source::Address(ip) => {
            let address = SocketAddr::new(ip, 0);
            let bound = outbound::stream_socket(Domain::for_address(address))
                .and_then(|socket| socket.bind(&address.into()));
            match bound {
                // No free port is a passing state.
                Err(error) if error.kind() != std::io::ErrorKind::AddrInUse => Err(format!(
                    "`source` {ip} cannot be used: {}",
                    outbound::describe(&error)
                )),
                _ => Ok(()),
            }
            .map_err(at("source"))
        }
        Source::Client => outbound::stream_socket(Domain::IPV4)
            .and_then(|socket| {
                outbound::allow_foreign_address(&socket, Ipv4Addr::UNSPECIFIED.into())
            })
            .map_err(|error| {
                format!(
                    "`transparent` needs Linux and the capability CAP_NET_RAW or CAP_NET_ADMIN: {}",
                    outbound::describe(&error)
                )
            })
            .map_err(at("transparent")),
    }
}
