//! `[pool.NAME]`.

use std::path::Path;

use super::diagnostic::{Result, quoted};
use super::sockets::OwnSockets;
use super::table::Table;
use super::value::Value;
use super::{
    Balance, ClientPrefix, MAX_POINTS, Policy, Pool, ProxyVersion, Source, Target, WhenAllDown,
    address, health, upstream,
};
use crate::ring::{Layout, Node};

pub(super) fn read_all(
    tables: &[(String, Table)],
    own: &OwnSockets,
    folder: &Path,
) -> Result<Vec<Pool>> {
    let mut points = 0_u64;
    let mut pools = Vec::with_capacity(tables.len());
    for (name, table) in tables {
        let policy = policy(table)?;
        let health = health::read(&table.table("health")?, folder)?;
        if policy.close_when_down && health.check.is_none() {
            let context = "with check = \"none\", which ejects no upstream";
            table.refuse_unused("close_when_down", context, "remove it, or choose a check")?;
        }
        let setting = upstream::Setting {
            policy: &policy,
            health: &health,
            own,
            folder,
        };
        let upstreams = upstream::read_all(name, table, &setting)?;
        let pool = Pool {
            name: name.clone(),
            upstreams,
            policy,
            health,
        };

        points = points.saturating_add(count_points(&pool, table)?);
        if points > MAX_POINTS {
            let problem = format!(
                "with pool {} the rings have {points} points, and the limit is {} million in all",
                quoted(name),
                MAX_POINTS / 1_000_000
            );
            return Err(table
                .fault(problem)
                .help("lower `ring.points`, or the weights where they multiply points"));
        }
        pools.push(pool);
    }
    Ok(pools)
}

fn policy(table: &Table) -> Result<Policy> {
    let (ring, prefix) = (table.table("ring")?, table.table("client_prefix")?);
    let layout = ring.get("layout").word()?;
    let policy = Policy {
        balance: match table.get("balance").word()? {
            "sni" => Balance::Sni,
            "round-robin" => Balance::RoundRobin,
            "least-connections" => Balance::LeastConnections,
            _ => Balance::ClientIp,
        },
        layout: Layout::ALL
            .iter()
            .copied()
            .find(|known| known.name() == layout)
            .unwrap_or_default(),
        points: ring.optional("points", Value::whole)?,
        client_prefix: ClientPrefix {
            v4: prefix.get("v4").whole()?,
            v6: prefix.get("v6").whole()?,
        },
        load_factor: table.optional("load_factor", Value::thousandths)?,
        slow_start: table
            .get("slow_start")
            .timeout_or_zero()?
            .filter(|ramp| !ramp.is_zero()),
        rebalance: table.get("rebalance").timeout_or_zero()?,
        close_when_down: table.get("close_when_down").flag()?,
        when_all_down: match table.get("when_all_down").word()? {
            "reject" => WhenAllDown::Reject,
            _ => WhenAllDown::Try,
        },
        attempts: table.get("attempts").count()?,
        connect_timeout: table.get("connect_timeout").timeout()?,
        queue_timeout: table.get("queue_timeout").timeout_or_zero()?,
        idle_timeout: table.get("idle_timeout").timeout()?,
        half_close_timeout: table.get("half_close_timeout").timeout()?,
        send_proxy: table
            .optional("send_proxy", Value::word)?
            .map(|version| match version {
                "v1" => ProxyVersion::V1,
                _ => ProxyVersion::V2,
            }),
        source: source(table)?,
    };

    if !policy.balance.hashes() {
        let context = format!(
            "with balance = \"{}\", which does not hash",
            policy.balance.name()
        );
        let rebalance = policy.rebalance.map(|_| "rebalance");
        for key in ["ring", "client_prefix", "load_factor"]
            .into_iter()
            .chain(rebalance)
        {
            table.refuse_unused(
                key,
                &context,
                "remove it, or balance by \"client-ip\" or \"sni\"",
            )?;
        }
    }
    if policy.slow_start.is_some() && policy.layout != Layout::Murmur3 {
        let problem =
            format!("the {layout} layout has only whole weights, so `slow_start` cannot ramp them");
        return Err(table
            .get("slow_start")
            .fault(problem)
            .help("remove it, or use the murmur3 layout"));
    }
    Ok(policy)
}

fn source(table: &Table) -> Result<Source> {
    match (
        table.optional("source", address::source)?,
        table.get("transparent").flag()?,
    ) {
        (None, false) => Ok(Source::System),
        (Some(address), false) => Ok(Source::Address(address)),
        (None, true) => Ok(Source::Client),
        (Some(_), true) => Err(table
            .get("source")
            .fault("`source` contradicts `transparent`, which connects from the client's address")
            .help("remove one of the two")),
    }
}

/// The size of the pool's ring, or what its layout cannot honour.
fn count_points(pool: &Pool, table: &Table) -> Result<u64> {
    let nodes: Vec<Node> = (pool.upstreams.iter().enumerate())
        .map(|(index, upstream)| match &upstream.target {
            // Its members' names are not known yet. No name in a file can hold a line end.
            Target::Lookup(query) if query.discovers() => {
                Node::new(format!("\n{index}"), upstream.weight)
            }
            _ => Node::new(upstream.name.as_str(), upstream.weight),
        })
        .collect();
    let points = table.table("ring")?.written("points");
    pool.policy
        .layout
        .validate(pool.policy.points, &nodes)
        .map_err(|error| {
            let culprit = error
                .node()
                .and_then(|index| table.get("upstreams").items().into_iter().nth(index));
            match culprit.or(points) {
                Some(value) => value.fault(error.to_string()),
                None => table.fault(error.to_string()),
            }
        })
}
