//! A pool's `upstreams`.

use std::collections::HashSet;
use std::path::Path;

use super::diagnostic::{Result, quoted};
use super::sockets::OwnSockets;
use super::table::Table;
use super::value::Value;
use super::{Endpoint, Health, MAX_UPSTREAMS, Policy, Query, Source, Target, Upstream, address};
use crate::ring::{Layout, Weight};

/// What an upstream has to fit in with.
pub(super) struct Setting<'a> {
    pub policy: &'a Policy,
    pub health: &'a Health,
    pub own: &'a OwnSockets,
    pub folder: &'a Path,
}

pub(super) fn read_all(pool: &str, table: &Table, setting: &Setting) -> Result<Vec<Upstream>> {
    let list = table.get("upstreams");
    let values = list.items();
    if values.is_empty() {
        let fault = list.fault(format!("pool {} has no upstreams", quoted(pool)));
        return Err(fault.help("list them as in upstreams = [\"192.0.2.1:443\"]"));
    }
    if let Some(extra) = values.get(MAX_UPSTREAMS) {
        let problem = format!(
            "pool {} has {} upstreams, and the limit is {MAX_UPSTREAMS}",
            quoted(pool),
            values.len()
        );
        return Err(extra.fault(problem).help("split it into several pools"));
    }
    let upstreams: Vec<Upstream> = values
        .iter()
        .map(|value| read(value, setting))
        .collect::<Result<_>>()?;

    let mut names = HashSet::with_capacity(upstreams.len());
    match upstreams
        .iter()
        .zip(&values)
        .find(|(upstream, _)| !names.insert(&upstream.name))
    {
        Some((upstream, value)) => Err(value
            .fault(format!(
                "duplicate upstream {} in pool {}",
                quoted(&upstream.name),
                quoted(pool)
            ))
            .help("remove one of the two, or give each its own `name`")),
        None => Ok(upstreams),
    }
}

fn read(value: &Value, setting: &Setting) -> Result<Upstream> {
    if !value.is_table() {
        return plain(value, address::target(value, setting.folder)?, setting);
    }
    let table = value.table()?;
    let plain = match (table.written("address"), table.written("discover")) {
        (Some(value), None) => plain(&value, address::target(&value, setting.folder)?, setting)?,
        (None, Some(value)) => {
            table.refuse_unused(
                "name",
                "with `discover`",
                "remove it: each member is named after its record",
            )?;
            let query = address::discovery(&value)?;
            if matches!(query, Query::Srv { .. }) {
                table.refuse_unused(
                    "weight",
                    "on SRV records",
                    "remove it: each record has its own weight",
                )?;
            }
            plain(&value, Target::Lookup(query), setting)?
        }
        (Some(_), Some(value)) => {
            return Err(value
                .fault("an upstream has either `address` or `discover`")
                .help("remove one of the two"));
        }
        (None, None) => {
            return Err(table
                .fault("this upstream has no `address`")
                .help("add address = \"host:port\", or `discover`"));
        }
    };
    Ok(Upstream {
        name: table.optional("name", Value::name)?.unwrap_or(plain.name),
        target: plain.target,
        weight: table
            .optional("weight", Value::thousandths)?
            .map_or(plain.weight, Weight::from_thousandths),
        backup: table.get("backup").flag()?,
        max_connections: table.optional("max_connections", Value::count)?,
    })
}

/// The upstream that an address alone stands for.
fn plain(value: &Value, target: Target, setting: &Setting) -> Result<Upstream> {
    setting.own.refuse_loop(value, &target)?;
    refuse_misfit(value, &target, setting)?;
    Ok(Upstream {
        name: value.text()?,
        target,
        weight: setting.policy.layout.default_weight(),
        backup: false,
        max_connections: None,
    })
}

/// Refuses an upstream that one of its pool's settings cannot work with.
fn refuse_misfit(value: &Value, target: &Target, setting: &Setting) -> Result<()> {
    let Policy { source, layout, .. } = *setting.policy;
    let (problem, help) = match (target, source) {
        (Target::Fixed(Endpoint::Tcp(address)), Source::Address(source))
            if source.is_ipv4() != address.is_ipv4() =>
        {
            (
                format!(
                    "`{address}` cannot be reached from `source` {source}, which is of the other IP family"
                ),
                "use one family for both",
            )
        }
        (Target::Fixed(Endpoint::Unix(_)), Source::Address(_) | Source::Client) => (
            "`source` and `transparent` have no effect on a Unix socket".into(),
            "remove the setting, or move this upstream to another pool",
        ),
        (Target::Fixed(Endpoint::Unix(_)), _) if setting.health.port.is_some() => (
            "a Unix socket has no `health.port` to check".into(),
            "remove the setting, or move this upstream to another pool",
        ),
        (Target::Lookup(Query::Srv { .. }), _)
            if matches!(layout, Layout::Falcon | Layout::Md5 | Layout::GoZero) =>
        {
            (
                format!(
                    "the {} layout cannot honour the weights of SRV records",
                    layout.name()
                ),
                "use the murmur3 layout, or discover by host:port",
            )
        }
        _ => return Ok(()),
    };
    Err(value.fault(problem).help(help))
}
