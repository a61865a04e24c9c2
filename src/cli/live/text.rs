//! Quantities, colours and columns, for people.

use std::iter::repeat_n;

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

pub use crate::daemon::words::{connections, duration};
use crate::logging::{printable, takes_colour};

/// Before the cells that a narrow table puts under their row.
const BELOW: &str = "  ";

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
    pub fn of_stdout() -> Self {
        match takes_colour(&std::io::stdout()) {
            true => Self::Colour,
            false => Self::Plain,
        }
    }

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

/// Where lines are shown.
#[derive(Clone, Copy)]
pub struct Screen {
    pub paint: Paint,
    pub columns: usize,
    /// `None` for a file or a pipe.
    pub rows: Option<usize>,
}

impl Screen {
    /// A file or a pipe gets whole lines, for `grep`, unless `COLUMNS` is set.
    pub fn of_stdout() -> Self {
        let size = rustix::termios::tcgetwinsize(std::io::stdout()).ok();
        let known = |count: u16| (count > 0).then_some(usize::from(count));
        let asked = || known(std::env::var("COLUMNS").ok()?.parse().ok()?);
        let columns = size.and_then(|size| known(size.ws_col)).or_else(asked);
        Self {
            paint: Paint::of_stdout(),
            columns: columns.unwrap_or(usize::MAX),
            rows: size.and_then(|size| known(size.ws_row)),
        }
    }

    /// Lines that fit. `lead` opens the first, and the others are indented as far.
    pub fn paragraph(self, lead: (Tone, &str), (tone, text): (Tone, &str)) -> Vec<String> {
        let indent = " ".repeat(lead.1.width());
        let mut lead = Some(self.paint.apply(lead.0, lead.1));
        let text = printable(text);
        let lines = wrap(&text, self.columns.saturating_sub(indent.len())).into_iter();
        let line = |line| lead.take().unwrap_or(indent.clone()) + &self.paint.apply(tone, line);
        lines.map(line).collect()
    }

    pub fn sentence(self, tone: Tone, text: &str) -> Vec<String> {
        self.paragraph((Tone::Normal, ""), (tone, text))
    }
}

/// Breaks at spaces, and within a word only if that is longer than a line.
fn wrap(mut text: &str, width: usize) -> Vec<&str> {
    // No character is wider than it is long.
    if text.len() <= width {
        return vec![text];
    }
    let mut lines = Vec::new();
    loop {
        let mut used = 0;
        let overflow = text.char_indices().find(|&(at, c)| {
            used += c.width().unwrap_or(0);
            at > 0 && used > width
        });
        let Some((overflow, c)) = overflow else {
            lines.push(text);
            return lines;
        };
        let space = text[..overflow + c.len_utf8()].rfind(' ');
        let (line, rest) = text.split_at(space.filter(|&at| at > 0).unwrap_or(overflow));
        lines.push(line.trim_end());
        text = rest.trim_start();
    }
}

/// How a table makes room, by the title of a column.
#[derive(Clone, Copy)]
pub enum Squeeze {
    Drop(&'static str),
    /// Its cells go on lines of their own, under their rows.
    Below(&'static str),
}

pub fn table<const N: usize>(
    columns: [Column; N],
    rows: impl Iterator<Item = (Tone, [String; N])>,
    paint: Paint,
) -> Vec<String> {
    let endless = Screen {
        paint,
        columns: usize::MAX,
        rows: None,
    };
    fitted_table(columns, rows, endless, &[])
}

/// Takes as many of `steps` as the screen calls for. No cell is cut short.
pub fn fitted_table<const N: usize>(
    columns: [Column; N],
    rows: impl Iterator<Item = (Tone, [String; N])>,
    screen: Screen,
    steps: &[Squeeze],
) -> Vec<String> {
    let titles = columns
        .each_ref()
        .map(|(Column::Text(title) | Column::Number(title))| *title);
    let rows =
        Vec::from_iter(rows.map(|(tone, row)| (tone, row.map(|c| printable(&c).to_string()))));
    let widths: [usize; N] = std::array::from_fn(|at| {
        let lengths = rows.iter().map(|(_, row)| row[at].width());
        lengths.fold(titles[at].len(), usize::max)
    });
    // A column that may give way is left out while it is empty.
    let may_go = |at: usize| steps.iter().any(|step| step.title() == titles[at]);
    let is_needed = |&at: &usize| !may_go(at) || rows.iter().any(|(_, row)| !row[at].is_empty());
    let (mut kept, mut below) = (Vec::from_iter((0..N).filter(is_needed)), Vec::new());
    for step in steps {
        let width = kept.iter().map(|&at| widths[at] + 2).sum::<usize>();
        let place = kept.iter().position(|&at| titles[at] == step.title());
        if let Some(place) = place.filter(|_| width.saturating_sub(2) > screen.columns) {
            let at = kept.remove(place);
            below.extend(matches!(step, Squeeze::Below(_)).then_some(at));
        }
    }
    below.sort_unstable();

    let line = |tone, row: [&str; N]| {
        let mut line = String::new();
        for &at in &kept {
            // Not a format width, which may be no more than 65,535.
            let padding = widths[at] - row[at].width();
            let (before, after) = match columns[at] {
                Column::Text(_) => (0, padding),
                Column::Number(_) => (padding, 0),
            };
            line.extend(repeat_n(' ', before));
            line.push_str(row[at]);
            line.extend(repeat_n(' ', after + 2));
        }
        screen.sentence(tone, line.trim_end())
    };
    let mut lines = line(Tone::Faint, titles);
    for (tone, row) in &rows {
        lines.extend(line(*tone, row.each_ref().map(String::as_str)));
        let moved = below.iter().map(|&at| &*row[at]);
        let moved = Vec::from_iter(moved.filter(|cell| !cell.is_empty())).join("  ");
        if !moved.is_empty() {
            lines.extend(screen.paragraph((Tone::Normal, BELOW), (*tone, &moved)));
        }
    }
    lines
}

impl Squeeze {
    fn title(self) -> &'static str {
        let (Self::Drop(title) | Self::Below(title)) = self;
        title
    }
}

pub fn percent(share: f64) -> String {
    match share * 100.0 {
        0.0 => "0%".into(),
        ..0.005 => "<0.01%".into(),
        small if small < 0.995 => format!("{small:.2}%"),
        percent => format!("{percent:.1}%"),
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
    fn wrapping_loses_nothing_and_counts_wide_characters_twice() {
        assert_eq!(wrap("ab cd efghijk", 5), ["ab cd", "efghi", "jk"]);
        assert_eq!(wrap("日本語", 5), ["日本", "語"]);
        assert_eq!(wrap("ab", 0), ["a", "b"]);
    }

    #[test]
    fn cells_line_up_and_stay_text() {
        let columns = [Column::Text("NAME"), Column::Number("OPEN")];
        let rows = [(Tone::Bad, ["a\x1b".into(), "7".into()])];
        let lines = table(columns, rows.into_iter(), Paint::Plain);
        assert_eq!(lines, ["NAME     OPEN", r"a\u{1b}     7"]);
    }
}
