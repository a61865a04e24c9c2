//! A `backend`, or that half of a `listen`, as a pool.

mod settings;

mod health;
mod pool;

use settings::Backend;

use crate::import::findings::Result;
use crate::import::haproxy::acl::Acls;
use crate::import::haproxy::filters::{self, Filters, Level};
use crate::import::haproxy::sections::{Proxy, Sections};
use crate::import::model::Service;
use crate::import::rules::Decision;

pub use settings::Caller;

/// Adds the backend's pools to `service`, and says what becomes of a client that is sent to it.
pub fn convert<'a>(
    sections: &'a Sections<'a>,
    proxy: &'a Proxy<'a>,
    caller: &Caller,
    service: &mut Service,
) -> Result<(Decision, Filters)> {
    let budget = &sections.loader.budget;
    budget.keep(proxy.line_count() + 10)?;
    if proxy.is_disabled() {
        service.findings.note(
            proxy.place,
            format!("{} is disabled, so its clients are refused", proxy.title()),
        );
        return Ok((Decision::Reject, Filters::default()));
    }
    let mut backend = Backend::read(sections, proxy, caller);
    let mut acls = Acls::new(sections, proxy);
    let filters = filters::read(
        proxy,
        &[Level::Content],
        &mut acls,
        &mut service.findings,
        budget,
    );
    let refusals = filters.refusals.iter();
    let mut rules: Vec<_> = refusals
        .map(|refused| (refused.clone(), Decision::Reject))
        .collect();
    if backend.servers.is_empty() {
        service.findings.add(&backend.pool.findings);
        if backend.pool.findings.blockers.is_empty() {
            let text = format!(
                "{} has no server, so its clients are refused",
                proxy.title()
            );
            service.findings.note(proxy.place, text);
        }
        return Ok((Decision::Reject, filters));
    }
    backend.finish();
    for line in &backend.server_rules {
        budget.keep(backend.pool.size())?;
        let rule = backend.server_rule(line, &mut acls, service);
        rules.extend(service.findings.check(&line.place, rule));
    }
    let is_only_for_rules =
        !backend.server_rules.is_empty() && backend.pool.upstreams.iter().all(|u| u.weight == 0);
    let fallback = match is_only_for_rules {
        true => Decision::Reject,
        false => service.add_pool(backend.pool),
    };
    Ok((Decision::first(rules, fallback), filters))
}
