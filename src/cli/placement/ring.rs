//! `ringlb ring`.

use serde::Serialize;
use serde_json::json;

use super::offline::{self, Placer};
use super::output::{Output, Skipped, grouped};
use super::{Failure, Global, SAMPLES, load};
use crate::cli::live::text::{Column, Paint, Tone, percent, table};
use crate::logging::printable;
use crate::ring::intended_shares;

const BAR_WIDTH: f64 = 32.0;

#[derive(clap::Args)]
pub struct Options {
    /// Only this pool
    #[arg(long)]
    pool: Option<String>,
    /// List the points of one pool instead: position and upstream
    #[arg(long)]
    points: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct PoolReport {
    name: String,
    layout: &'static str,
    /// Otherwise all clients go to one upstream, and the layout has no part in that.
    #[serde(skip)]
    hashes: bool,
    /// How many keys the shares were measured with.
    keys: u32,
    upstreams: Vec<UpstreamReport>,
}

#[derive(Serialize)]
struct UpstreamReport {
    name: String,
    weight: f64,
    backup: bool,
    priority: u16,
    points: u64,
    intended_share: f64,
    share: f64,
}

pub fn run(options: &Options, global: &Global) -> Result<(), Failure> {
    let config = load(&global.config_path())?;
    let mut output = Output::new();
    if options.points {
        let pool = offline::select_one(&config.pools, options.pool.as_deref())?;
        let placer =
            Placer::new(pool, &[]).map_err(|why| Failure::Message(why.about(&pool.name)))?;
        list_points(&placer, options.json, &mut output)?;
        return output.flush();
    }

    let (mut pools, mut skipped) = (Vec::new(), Vec::new());
    for pool in offline::select(&config.pools, options.pool.as_deref())? {
        match Placer::new(pool, &[]) {
            Ok(placer) => pools.push(measure(&placer)),
            Err(why) => skipped.push(Skipped::new(&pool.name, &why)),
        }
    }
    if pools.is_empty() && !skipped.is_empty() {
        return Err(Skipped::failure(&skipped));
    }
    if options.json {
        output.open_list(r#"{"pools":["#)?;
        pools.iter().try_for_each(|pool| output.item(pool))?;
        output.close_list(&json!({ "skipped": skipped }))?;
    } else {
        let notes = skipped.into_iter().map(|pool| pool.reason + "\n");
        let sections: Vec<_> = pools.iter().map(describe).chain(notes).collect();
        output.write(sections.join("\n"))?;
    }
    output.flush()
}

fn list_points(placer: &Placer, json: bool, output: &mut Output) -> Result<(), Failure> {
    // Positions are text in JSON too, where many readers would round a 64-bit number.
    let points = placer.ring.points();
    let mut points = points.map(|point| (point.position.to_string(), placer.name(point.node)));
    if !json {
        return points.try_for_each(|(position, upstream)| output.row([&position, upstream]));
    }
    output.open_list(r#"{"points":["#)?;
    for (position, upstream) in points {
        output.item(&json!({ "position": position, "upstream": upstream }))?;
    }
    output.close_list(&json!({ "pool": placer.pool.name }))
}

fn measure(placer: &Placer) -> PoolReport {
    let Placer { pool, ring, .. } = placer;
    let mut points = vec![0; ring.nodes().len()];
    ring.points().for_each(|point| points[point.node] += 1);
    let (intended, actual) = (intended_shares(ring.nodes()), ring.shares(SAMPLES));
    let listed = pool.upstreams.iter().filter(|u| !offline::discovers(u));
    let upstreams = listed.enumerate().map(|(node, upstream)| UpstreamReport {
        name: upstream.name.clone(),
        weight: upstream.weight.as_f64(),
        backup: upstream.backup,
        priority: upstream.priority,
        points: points[node],
        intended_share: intended[node],
        share: actual[node],
    });
    PoolReport {
        name: pool.name.clone(),
        layout: ring.layout().name(),
        hashes: pool.policy.balance.hashes(),
        keys: SAMPLES,
        upstreams: upstreams.collect(),
    }
}

fn describe(pool: &PoolReport) -> String {
    let largest = pool.upstreams.iter().map(|u| u.share).fold(0.0, f64::max);
    let rows = pool.upstreams.iter().map(|upstream| {
        let bar = match upstream.share {
            0.0 if upstream.backup => "backup".into(),
            0.0 if upstream.priority > 0 => format!("priority {}", upstream.priority),
            0.0 => String::new(),
            share => "█".repeat((share / largest * BAR_WIDTH).round().max(1.0) as usize),
        };
        let cells = [
            upstream.name.clone(),
            upstream.weight.to_string(),
            upstream.points.to_string(),
            percent(upstream.intended_share),
            percent(upstream.share),
            bar,
        ];
        (Tone::Normal, cells)
    });
    let columns = [
        Column::Text("UPSTREAM"),
        Column::Number("WEIGHT"),
        Column::Number("POINTS"),
        Column::Number("INTENDED"),
        Column::Number("ACTUAL"),
        Column::Text(""),
    ];
    let how = match (pool.hashes, grouped(pool.keys.into())) {
        (true, keys) => format!("{} layout, shares of {keys} sampled keys", pool.layout),
        (false, _) => "all clients go to the first upstream that is up".into(),
    };
    let table = table(columns, rows, Paint::Plain).join("\n");
    format!("pool {}: {how}\n{table}\n", printable(&pool.name))
}
