//! Figures for all contenders, and ringlb's ratio to the best of its peers.

use crate::common::quantile;
use crate::common::report::{figure, print_table};
use crate::contender::Contender;

/// One quantity, for each contender and each round.
pub struct Row {
    pub label: String,
    pub unit: &'static str,
    pub more_is_better: bool,
    /// In the order of the field. One more, where there is one, is for a direct connection.
    pub samples: Vec<Vec<f64>>,
}

impl Row {
    pub fn cost(label: String, unit: &'static str, samples: Vec<Vec<f64>>) -> Self {
        Self {
            label,
            unit,
            more_is_better: false,
            samples,
        }
    }

    pub fn throughput(label: String, unit: &'static str, samples: Vec<Vec<f64>>) -> Self {
        Self {
            more_is_better: true,
            ..Self::cost(label, unit, samples)
        }
    }

    pub fn title(&self) -> String {
        format!("{} ({})", self.label, self.unit)
    }

    pub fn median(&self, lane: usize) -> f64 {
        quantile(self.samples[lane].iter().copied(), 0.5)
    }

    /// The ratio of two medians, and the range of that ratio over the rounds.
    pub fn ratio(&self, lane: usize, base: usize) -> String {
        let middle = self.median(lane) / self.median(base);
        let pairs = self.samples[lane].iter().zip(&self.samples[base]);
        let ratios = pairs.map(|(value, base)| value / base);
        let [least, most] = [0.0, 1.0].map(|share| quantile(ratios.clone(), share));
        match ratios.len() {
            1 => format!("{middle:.2}"),
            _ => format!("{middle:.2} ({least:.2} to {most:.2})"),
        }
    }

    fn best_peer(&self, field: &[Contender]) -> Option<usize> {
        let sign = if self.more_is_better { -1.0 } else { 1.0 };
        let peers = (0..field.len()).filter(|&lane| field[lane].is_peer());
        peers.min_by(|&a, &b| (sign * self.median(a)).total_cmp(&(sign * self.median(b))))
    }
}

/// Prints the medians, with the best peer's in bold.
pub fn print(field: &[Contender], rows: &[Row]) {
    let lanes = rows.iter().map(|row| row.samples.len()).max().unwrap_or(0);
    let names = field.iter().map(|contender| contender.name.as_str());
    let builds = || (0..field.len()).filter(|&lane| !field[lane].is_peer());

    let mut heading = vec!["load".to_owned()];
    heading.extend(names.chain(["direct"]).take(lanes).map(String::from));
    heading.extend(builds().map(|lane| format!("{} / best peer", field[lane].name)));
    let mut table = vec![heading];
    for row in rows {
        let best = row.best_peer(field);
        let mut cells = vec![row.title()];
        cells.extend((0..lanes).map(|lane| match lane < row.samples.len() {
            true if best == Some(lane) => format!("**{}**", figure(row.median(lane))),
            true => figure(row.median(lane)),
            false => String::new(),
        }));
        cells.extend(builds().map(|lane| best.map_or(String::new(), |best| row.ratio(lane, best))));
        table.push(cells);
    }
    print_table(&table);
}
