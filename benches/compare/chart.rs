//! The costs as an SVG image: a small bar chart for each load.

use crate::common::report::figure;
use crate::contender::Contender;
use crate::scores::Row;

const COLUMNS: usize = 3;
const MARGIN: usize = 20;
const HEADING_HEIGHT: usize = 64;
const PANEL_WIDTH: usize = 300;
const PANEL_HEADING_HEIGHT: usize = 42;
const NAME_WIDTH: usize = 104;
const LONGEST_BAR: f64 = 136.0;
const BAR_PITCH: usize = 19;

const STYLE: &str = "text{font:12px system-ui,sans-serif;fill:#57606a}\
.title{font-size:17px}.title,.load,text.ours{font-weight:600;fill:#1f2328}\
.peer{fill:#b6bec8}rect.ours{fill:#0b6bcb}text.peer{fill:#57606a}";

pub fn draw(field: &[Contender], rows: &[Row], machine: &str) -> String {
    let panel_height = PANEL_HEADING_HEIGHT + field.len() * BAR_PITCH + MARGIN;
    let width = 2 * MARGIN + COLUMNS * PANEL_WIDTH;
    let height = HEADING_HEIGHT + rows.len().div_ceil(COLUMNS) * panel_height + MARGIN / 2;
    let title = "What each load costs the proxy (shorter is better)";
    let machine = escape(machine);
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img">
<title>{title}</title>
<style>{STYLE}</style>
<rect width="{width}" height="{height}" rx="6" fill="#fff"/>
<text class="title" x="{MARGIN}" y="30">{title}</text>
<text x="{MARGIN}" y="49">One worker each. {machine}</text>
"##
    );
    for (index, row) in rows.iter().enumerate() {
        let x = MARGIN + index % COLUMNS * PANEL_WIDTH;
        let y = HEADING_HEIGHT + index / COLUMNS * panel_height;
        let panel = panel(field, row);
        svg += &format!("<g transform=\"translate({x} {y})\">\n{panel}</g>\n");
    }
    svg + "</svg>\n"
}

fn panel(field: &[Contender], row: &Row) -> String {
    let (label, unit) = (escape(&row.label), escape(row.unit));
    let mut svg =
        format!("<text class=\"load\" y=\"16\">{label}</text><text y=\"32\">{unit}</text>\n");
    let values = Vec::from_iter((0..field.len()).map(|lane| row.median(lane)));
    let largest = values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    for (lane, (contender, value)) in field.iter().zip(values).enumerate() {
        let class = if contender.is_peer() { "peer" } else { "ours" };
        let (name, shown) = (escape(&contender.name), figure(value));
        let length = (LONGEST_BAR * value / largest).max(0.0);
        let top = PANEL_HEADING_HEIGHT + lane * BAR_PITCH;
        let (baseline, end) = (top + 11, NAME_WIDTH as f64 + length + 5.0);
        svg += &format!(
            "<text class=\"{class}\" y=\"{baseline}\">{name}</text>\
             <rect class=\"{class}\" x=\"{NAME_WIDTH}\" y=\"{top}\" width=\"{length:.1}\" height=\"13\"/>\
             <text class=\"{class}\" x=\"{end:.1}\" y=\"{baseline}\">{shown}</text>\n"
        );
    }
    svg
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
