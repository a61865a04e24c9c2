//! Quantities, colours and columns, for people.

use crate::logging::printable;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Paint {
    Plain,
    Colour,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tone {
    Normal,
    Strong,
    Faint,
    Good,
    Warning,
    Bad,
}

impl Paint {
    /// All text of a status goes through here, so this is also where it is made safe to print.
    pub fn apply(self, tone: Tone, text: &str) -> String {
        let code = match (self, tone) {
            (Self::Plain, _) | (_, Tone::Normal) => return printable(text).into(),
            (_, Tone::Strong) => "1",
            (_, Tone::Faint) => "2",
            (_, Tone::Good) => "32",
            (_, Tone::Warning) => "1;33",
            (_, Tone::Bad) => "1;31",
        };
        format!("\x1b[{code}m{}\x1b[0m", printable(text))
    }
}

pub enum Column {
    Text(&'static str),
    Number(&'static str),
}

pub fn table<const N: usize>(
    columns: [Column; N],
    rows: impl Iterator<Item = (Tone, [String; N])>,
    paint: Paint,
) -> Vec<String> {
    let titles = columns
        .each_ref()
        .map(|(Column::Text(title) | Column::Number(title))| title.to_string());
    let rows = [(Tone::Faint, titles)].into_iter().chain(rows);
    let rows =
        Vec::from_iter(rows.map(|(tone, row)| (tone, row.map(|c| printable(&c).to_string()))));
    let widths: [usize; N] = std::array::from_fn(|at| {
        let lengths = rows.iter().map(|(_, row)| row[at].chars().count());
        lengths.max().unwrap_or(0)
    });
    let line = |(tone, row): &(Tone, [String; N])| {
        let cells: [String; N] = std::array::from_fn(|at| {
            // Not a format width, which may be no more than 65,535.
            let padding = " ".repeat(widths[at] - row[at].chars().count());
            match columns[at] {
                Column::Text(_) => row[at].clone() + &padding,
                Column::Number(_) => padding + &row[at],
            }
        });
        paint.apply(*tone, cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

pub fn connections(count: u64) -> String {
    format!("{count} connection{}", if count == 1 { "" } else { "s" })
}

pub fn percent(share: f64) -> String {
    match share * 100.0 {
        0.0 => "0%".into(),
        ..0.005 => "<0.01%".into(),
        small if small < 0.995 => format!("{small:.2}%"),
        percent => format!("{percent:.1}%"),
    }
}

/// In its two largest units.
pub fn duration(seconds: f64) -> String {
    let s = seconds as u64;
    match s {
        ..60 => format!("{s}s"),
        60..3600 => format!("{}m {}s", s / 60, s % 60),
        3600..86_400 => format!("{}h {}m", s / 3600, s % 3600 / 60),
        _ => format!("{}d {}h", s / 86_400, s % 86_400 / 3600),
    }
}

pub fn bytes(count: u64) -> String {
    const UNITS: [&str; 6] = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match count.max(1).ilog(1024) {
        0 => format!("{count} B"),
        power => {
            let scaled = count as f64 / 1024_u64.pow(power) as f64;
            format!("{scaled:.1} {}", UNITS[power as usize - 1])
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_read_well_at_their_edges() {
        assert_eq!(
            [0, 1023, 1024, u64::MAX].map(bytes),
            ["0 B", "1023 B", "1.0 KiB", "16.0 EiB"]
        );
        assert_eq!(
            [-1.0, 59.9, 3600.0, 9e4].map(duration),
            ["0s", "59s", "1h 0m", "1d 1h"]
        );
        assert_eq!(
            [0.0, 1e-5, 0.0033, 1.0].map(percent),
            ["0%", "<0.01%", "0.33%", "100.0%"]
        );
    }

    #[test]
    fn cells_line_up_and_stay_text() {
        let columns = [Column::Text("NAME"), Column::Number("OPEN")];
        let rows = [(Tone::Bad, ["a\x1b".into(), "7".into()])];
        let lines = table(columns, rows.into_iter(), Paint::Plain);
        assert_eq!(lines, ["NAME     OPEN", r"a\u{1b}     7"]);
    }
}
