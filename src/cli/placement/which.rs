//! `ringlb which`.

use std::path::Path;

use serde::Serialize;

use super::keys::{self, KeyFile, Warnings};
use super::offline::{self, Placer, Unanswerable};
use super::output::Output;
use super::{Failure, Global, load};
use crate::admin::client::Client;
use crate::daemon::handle::Which;
use crate::logging::printable;

/// Whole failover orders are long, so the balancer is asked for only this many at a time.
const ORDERS_IN_A_REQUEST: usize = 32;

#[derive(clap::Args)]
pub struct Options {
    /// Client addresses or server names; `-` reads them from stdin, one a line
    #[arg(required = true, value_name = "KEY")]
    keys: Vec<String>,
    /// The pool, if the file has more than one
    #[arg(long)]
    pool: Option<String>,
    /// Take this upstream as down (repeatable)
    #[arg(long, value_name = "NAME")]
    down: Vec<String>,
    /// Print all upstreams, in failover order
    #[arg(long)]
    order: bool,
    /// Ask the running balancer, which knows health, drains and DNS
    #[arg(long)]
    live: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(options: &Options, global: &Global) -> Result<(), Failure> {
    if options.keys.iter().any(|key| keys::trim(key).is_empty()) {
        return Err(Failure::Usage("a key cannot be empty".into()));
    }
    match options.live {
        true => from_balancer(options, global),
        false => from_file(options, global),
    }
}

fn from_file(options: &Options, global: &Global) -> Result<(), Failure> {
    let config = load(&global.config_path())?;
    let pool = offline::select_one(&config.pools, options.pool.as_deref())?;
    let unanswerable = |why: Unanswerable| Failure::Message(why.about(&pool.name));
    let placer = Placer::new(pool, &options.down).map_err(unanswerable)?;
    let names = placer.ring.nodes().iter().map(|node| node.name());
    let is_unknown = |down: &&String| names.clone().all(|name| name != *down);
    if let Some(name) = options.down.iter().find(is_unknown) {
        return Err(offline::unknown("upstream", name, names));
    }
    let backups = match options.order {
        true => placer.backups().map_err(unanswerable)?,
        false => Vec::new(),
    };
    answer(options, &pool.name, |keys, print| {
        keys.iter().try_for_each(|text| {
            let key = placer.key(text);
            let nodes = if let Some(order) = placer.fixed_order.as_ref().filter(|_| options.order) {
                order.clone()
            } else if options.order {
                let tiers = [&placer.ring].into_iter().chain(&backups);
                tiers.flat_map(|ring| ring.order(key.as_bytes())).collect()
            } else {
                Vec::from_iter(placer.ring.owner(key.as_bytes()))
            };
            print(
                text,
                &Vec::from_iter(nodes.into_iter().map(|node| placer.name(node))),
            )
        })
    })
}

fn from_balancer(options: &Options, global: &Global) -> Result<(), Failure> {
    let client = Client::connect(&global.config_path(), global.socket.as_deref())?;
    let (depth, batch) = match options.order {
        true => (u32::MAX as usize, ORDERS_IN_A_REQUEST),
        false => (1, usize::MAX),
    };
    let ask = |keys: &[&str]| {
        let which = Which {
            pool: options.pool.clone(),
            keys: keys.iter().map(|&key| key.into()).collect(),
            down: options.down.clone(),
            depth,
        };
        client.which(which)
    };
    answer(options, &ask(&[])?.pool, |keys, print| {
        for keys in keys.chunks(batch) {
            for (key, order) in keys.iter().zip(ask(keys)?.orders) {
                print(key, &Vec::from_iter(order.iter().map(String::as_str)))?;
            }
        }
        Ok(())
    })
}

/// Takes a key as it was typed, and its upstreams.
type Print<'a> = &'a mut dyn FnMut(&str, &[&str]) -> Result<(), Failure>;

#[derive(Serialize)]
struct Placement<'a> {
    key: &'a str,
    upstream: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    order: Option<&'a [&'a str]>,
}

fn answer(
    options: &Options,
    pool: &str,
    place: impl Fn(&[&str], Print) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let (mut output, mut warnings) = (Output::new(), Warnings::default());
    if options.json {
        output.open_list(r#"{"keys":["#)?;
    }
    let mut take = |keys: &[&str]| {
        warnings.look_at(keys);
        place(keys, &mut |key, order| match order {
            [] => Err(Failure::Message(format!(
                "no upstream of pool {} can take `{}`: each is down, drained or of weight 0",
                printable(pool),
                printable(key)
            ))),
            [upstream, ..] if options.json => output.item(&Placement {
                key,
                upstream,
                order: options.order.then_some(order),
            }),
            _ => output.row([key].iter().chain(order).copied()),
        })?;
        output.flush()
    };
    for (index, keys) in options.keys.split(|key| key == "-").enumerate() {
        if index > 0 {
            KeyFile::open(Path::new("-"))?.for_each_batch(&mut take)?;
        }
        let typed = Vec::from_iter(keys.iter().map(|key| keys::trim(key)));
        take(&typed)?;
    }
    if options.json {
        output.close_list(&serde_json::json!({ "pool": pool }))?;
    }
    output.flush()
}
