//! `[pool.NAME]`: how its policy, health check and upstreams fit together.

use foldhash::{HashSet, HashSetExt};

use super::diagnostic::{Result, quoted};
use super::endpoint::Target;
use super::health::{Health, Role};
use super::key::Kind;
use super::limits::{MAX_POINTS, MAX_UPSTREAMS};
use super::listen::ListenRange;
use super::policy::{Balance, Policy, WhenAllDown};
use super::section::{Section, section};
use super::setting::Setting;
use super::sockets::OwnSockets;
use super::table::Table;
use super::upstream::{Upstream, target_value};
use super::value::Value;
use crate::ring::Node;

section! {
    #[derive(Clone, Debug, PartialEq)]
    pub struct Pool {
        name: String, not_a_key();
        policy: Policy, flatten();
        /// The servers, each as an address or a table.
        upstreams: Vec<Upstream>, required(), first(),
            kind(Kind::list(Kind::TextOr(Upstream::keys()))), compared_apart();
        /// How upstreams are checked.
        health: Health;
    }
    validate = Pool::validate;
}

/// Reads every pool, sorted by name.
pub(super) fn read_all(value: &Value) -> Result<Vec<Pool>> {
    let mut points = 0_u64;
    let read = |(name, table): (String, Table)| {
        let list = table.get("upstreams");
        let pool = Pool::from_table(&table).inspect_err(|_| {
            // The list can be checked whatever else is wrong with the pool.
            if let Ok(upstreams) = Vec::read(&list) {
                (table.context.mistakes).note(check_upstream_list(&name, &upstreams, &list));
            }
        })?;
        check_upstream_list(&name, &pool.upstreams, &list)?;
        let (pool, before) = (Pool { name, ..pool }, points);
        points = points.saturating_add(pool.count_points(&table)?);
        if before <= MAX_POINTS && points > MAX_POINTS {
            let problem = format!(
                "with pool {} the rings have {points} points, and the limit is {} million in all",
                quoted(&pool.name),
                MAX_POINTS / 1_000_000
            );
            return Err(table
                .fault(problem)
                .help("lower `ring.points`, or the weights where they multiply points"));
        }
        Ok(pool)
    };
    let pools = Table::named(value)?.into_iter().map(read);
    value.context.mistakes.collect(pools)
}

/// Refuses a list that is empty, is too long, or has a name twice.
fn check_upstream_list(pool: &str, upstreams: &[Upstream], list: &Value) -> Result<()> {
    let (pool, values) = (quoted(pool), list.items());
    if values.is_empty() {
        let fault = list.fault(format!("pool {pool} has no upstreams"));
        return Err(fault.help("list them as in `upstreams = [\"192.0.2.1:443\"]`"));
    }
    if let Some(extra) = values.get(MAX_UPSTREAMS) {
        let count = values.len();
        let problem =
            format!("pool {pool} has {count} upstreams, and the limit is {MAX_UPSTREAMS}");
        return Err(extra.fault(problem).help("split it into several pools"));
    }
    let mut names = HashSet::with_capacity(values.len());
    let is_unique = |(upstream, value): (&Upstream, &Value)| {
        if names.insert(upstream.name.clone()) {
            return Ok(());
        }
        let name = quoted(&upstream.name);
        let fault = value.fault(format!("duplicate upstream {name} in pool {pool}"));
        Err(fault.help("remove one of the two, or give each its own `name`"))
    };
    let outcomes = upstreams.iter().zip(&values).map(is_unique);
    list.context.mistakes.collect(outcomes).map(drop)
}

impl Pool {
    fn validate(&mut self, table: &Table) -> Result<()> {
        if let Some(role) = self.health.role {
            self.follow_role(role, table);
        }
        self.policy.refuse_unused(table);
        if self.policy.close_when_down && self.health.check.is_none() {
            let when = "with check = \"none\", which ejects no upstream";
            table.refuse_unused("close_when_down", when, "remove it, or choose a check");
        }
        for (upstream, value) in self
            .upstreams
            .iter_mut()
            .zip(table.get("upstreams").items())
        {
            upstream.fit_to_pool(&Table::of(&value)?, &self.policy, &self.health);
        }
        Ok(())
    }

    /// Sets what `role` implies, and refuses a file that says otherwise.
    fn follow_role(&mut self, role: Role, table: &Table) {
        let policy = &mut self.policy;
        let imply = |key, holds: bool, value: &str, why| match table.written(key) {
            Some(written) if !holds => table.refuse(
                written
                    .fault(format!(
                        "role = \"{}\" needs {key} = {value}, {why}",
                        role.name()
                    ))
                    .help(format!("remove `{key}`")),
            ),
            _ => {}
        };
        let why = "or clients could be sent to a server in the other role";
        imply(
            "when_all_down",
            policy.when_all_down == WhenAllDown::Reject,
            "\"reject\"",
            why,
        );
        policy.when_all_down = WhenAllDown::Reject;
        if role == Role::Primary {
            let why = "so that only one server is written to";
            imply(
                "balance",
                policy.balance == Balance::First,
                "\"first\"",
                why,
            );
            let why = "so that a former primary that comes back takes no writes";
            imply("failback", !policy.failback, "false", why);
            (policy.balance, policy.failback) = (Balance::First, false);
        }
    }

    /// Whether an upstream is written `host:*`.
    pub fn uses_client_port(&self) -> bool {
        self.upstreams.iter().any(|u| u.target.uses_client_port())
    }

    /// Refuses an upstream that is one of the balancer's own listeners.
    pub(super) fn refuse_loops(
        &self,
        table: &Table,
        own: &OwnSockets,
        on_client_ports: &[&ListenRange],
    ) -> Result<()> {
        for (upstream, value) in self.upstreams.iter().zip(table.get("upstreams").items()) {
            let value = target_value(&Table::of(&value)?);
            (table.context.mistakes).note(own.refuse_loop(
                &value,
                &upstream.target,
                on_client_ports,
            ));
        }
        Ok(())
    }

    /// The number of points on the pool's ring. Refuses a ring that its layout cannot build.
    fn count_points(&self, table: &Table) -> Result<u64> {
        let nodes: Vec<Node> = (self.upstreams.iter().enumerate())
            .map(|(index, upstream)| match &upstream.target {
                // Its members' names are not known yet. This stand-in cannot clash with a
                // name from the file, which never has a line end.
                Target::Lookup(query) if query.discovers() => {
                    Node::new(format!("\n{index}"), upstream.weight)
                }
                _ => Node::new(upstream.name.as_str(), upstream.weight),
            })
            .collect();
        let written_points = table.table("ring")?.written("points");
        let (layout, points) = self.policy.ring_shape();
        layout.validate(points, &nodes).map_err(|error| {
            let culprit = error
                .node()
                .and_then(|index| table.get("upstreams").items().into_iter().nth(index));
            match culprit.or(written_points) {
                Some(value) => value.fault(error.to_string()),
                None => table.fault(error.to_string()),
            }
        })
    }
}
