//! Prints the layouts' balance and needless movement, and draws docs/layouts.svg:
//! `cargo bench --bench layouts`. Nothing here is timed, so every machine gets the same figures.

use ringlb::ring::{Layout, Node, Ring, Weight};

const KEYS: u32 = 1_000_000;
/// Each figure is the mean over this many sets of names.
const FLEETS: u8 = 10;

struct Row {
    layout: Layout,
    /// How far the busiest upstream is above the mean, in percent, among 10 and among 100.
    excess: [f64; 2],
    /// The percentage of all keys that move between two unchanged upstreams.
    needless_on_removal: f64,
    needless_on_reweight: Option<f64>,
}

fn main() {
    // `cargo test --all-targets` runs this too, unoptimised and without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    let rows: Vec<_> = Layout::ALL.iter().copied().map(measure).collect();
    println!(
        "| layout | busiest of 10 | busiest of 100 | needless: one leaves | needless: one doubles |"
    );
    println!("|---|--:|--:|--:|--:|");
    for row in &rows {
        let reweight = row.needless_on_reweight;
        println!(
            "| `{}` | +{:.1}% | +{:.1}% | {:.1}% | {} |",
            row.layout,
            row.excess[0],
            row.excess[1],
            row.needless_on_removal,
            reweight.map_or("no weights".into(), |share| format!("{share:.1}%"))
        );
    }
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/layouts.svg");
    std::fs::write(path, chart(rows)).expect("cannot write the chart");
}

fn measure(layout: Layout) -> Row {
    let has_weights = !matches!(layout, Layout::Falcon | Layout::Md5);
    // Weights of 1, 2, 3, 4, 1, 2 and so on, where the layout has any.
    let mixed = |index: u16| match layout {
        _ if !has_weights => Weight::ONE,
        Layout::GoZero => Weight::whole(25 * (1 + index % 4)),
        _ => Weight::whole(1 + index % 4),
    };
    let excess = |size| {
        mean_percent(|fleet| {
            let shares = ring(layout, fleet, size, |_| layout.default_weight()).shares(KEYS);
            shares.into_iter().fold(0.0, f64::max) * f64::from(size) - 1.0
        })
    };
    let needless = |new_weight| {
        mean_percent(|fleet| {
            let old = ring(layout, fleet, 10, mixed);
            let (mut new, changed) = (old.clone(), old.nodes()[0].name());
            new.reweight(changed, new_weight).unwrap();
            let diff = old.diff(&new, KEYS);
            let bystanders = diff
                .moves()
                .filter(|m| ![m.from, m.to].contains(&Some(changed)));
            bystanders.map(|moved| moved.keys).sum::<u64>() as f64 / f64::from(KEYS)
        })
    };
    Row {
        layout,
        excess: [10, 100].map(excess),
        needless_on_removal: needless(Weight::ZERO),
        needless_on_reweight: has_weights.then(|| needless(mixed(1))),
    }
}

fn ring(layout: Layout, fleet: u8, size: u16, weight: impl Fn(u16) -> Weight) -> Ring {
    let node = |index| Node::new(format!("10.0.{fleet}.{}:443", index + 1), weight(index));
    Ring::new(layout, None, (0..size).map(node).collect()).unwrap()
}

fn mean_percent(figure: impl Fn(u8) -> f64) -> f64 {
    (0..FLEETS).map(figure).sum::<f64>() * 100.0 / f64::from(FLEETS)
}

fn chart(mut rows: Vec<Row>) -> String {
    rows.sort_by(|a, b| a.excess[0].total_cmp(&b.excess[0]));
    let top = |row: usize| 78 + 26 * row;
    let height = top(rows.len()) + 10;
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 780 {height}" width="780" font-family="sans-serif" font-size="13" fill="#1f2328">
<title>Balance and needless movement of the layouts</title>
<rect width="780" height="{height}" fill="#fff"/>
<text x="16" y="28" font-size="15" font-weight="bold">Ten upstreams on each layout, at its default points (shorter is better)</text>
<text x="150" y="62">Busiest upstream's load above the mean</text>
<text x="500" y="62">Keys moved needlessly when one leaves</text>
"##
    );
    let balance: Vec<_> = rows.iter().map(|row| row.excess[0]).collect();
    let needless: Vec<_> = rows.iter().map(|row| row.needless_on_removal).collect();
    for (index, row) in rows.iter().enumerate() {
        let (y, baseline) = (top(index), top(index) + 13);
        let (note, colour) = match row.layout == Layout::default() {
            true => (" (default)", "#0969da"),
            false => ("", "#8c959f"),
        };
        let name = row.layout;
        svg += &format!(r#"<text x="140" y="{baseline}" text-anchor="end">{name}{note}</text>"#);
        for (left, longest, values) in [(150.0, 260.0, &balance), (500.0, 210.0, &needless)] {
            let value = values[index];
            let width = value / values.iter().copied().fold(0.1, f64::max) * longest;
            let label = left + width + 6.0;
            svg += &format!(
                r#"<rect x="{left}" y="{y}" width="{width:.1}" height="17" fill="{colour}"/><text x="{label:.1}" y="{baseline}">{value:.1}%</text>"#
            );
        }
        svg.push('\n');
    }
    svg + &format!(
        r##"<path d="M150 72V{0}M500 72V{0}" stroke="#57606a"/></svg>"##,
        height - 13
    ) + "\n"
}
