//! Prometheus's text format, version 0.0.4.

use std::fmt::{Display, Write};

use crate::daemon::status::Histogram;
use crate::logging::printable;

/// Label pairs, escaped once and then used for many samples.
#[derive(Clone, Default)]
pub struct Labels(String);

impl Labels {
    pub fn with(&self, name: &str, value: &str) -> Self {
        let comma = if self.0.is_empty() { "" } else { "," };
        let value = printable(value).replace('\\', r"\\").replace('"', "\\\"");
        Self(format!("{}{comma}{name}=\"{value}\"", self.0))
    }
}

#[derive(Default)]
pub struct Exposition {
    text: String,
    family: &'static str,
}

impl Exposition {
    pub fn counter(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin(name, "counter", help)
    }

    pub fn gauge(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin(name, "gauge", help)
    }

    pub fn histogram(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin(name, "histogram", help)
    }

    /// The only sample of the family.
    pub fn value(&mut self, value: impl Display) {
        self.sample(&Labels::default(), value);
    }

    pub fn sample(&mut self, labels: &Labels, value: impl Display) -> &mut Self {
        self.line("", labels, value);
        self
    }

    pub fn each<T, V: Display>(&mut self, items: &[(Labels, &T)], value: impl Fn(&T) -> V) {
        for (labels, item) in items {
            self.sample(labels, value(item));
        }
    }

    pub fn buckets(&mut self, labels: &Labels, histogram: &Histogram) {
        let bounds = histogram.bounds.iter().map(f64::to_string);
        let mut total = 0;
        for (bound, count) in bounds.chain(["+Inf".into()]).zip(&histogram.counts) {
            total += count;
            self.line("_bucket", &labels.with("le", &bound), total);
        }
        self.line("_sum", labels, histogram.sum_seconds);
        self.line("_count", labels, total);
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.text.into_bytes()
    }

    fn begin(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        self.family = name;
        let _ = writeln!(self.text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        self
    }

    fn line(&mut self, suffix: &str, Labels(labels): &Labels, value: impl Display) {
        let family = self.family;
        let _ = match labels.is_empty() {
            true => writeln!(self.text, "{family}{suffix} {value}"),
            false => writeln!(self.text, "{family}{suffix}{{{labels}}} {value}"),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_accumulate_and_labels_stay_text() {
        let histogram = Histogram {
            bounds: vec![0.5],
            counts: vec![2, 1],
            sum_seconds: 1.25,
        };
        let mut out = Exposition::default();
        let labels = Labels::default().with("pool", "a\"\\\n");
        out.histogram("wait", "Help.").buckets(&labels, &histogram);
        let expected = r#"# HELP wait Help.
# TYPE wait histogram
wait_bucket{pool="a\"\\\\n",le="0.5"} 2
wait_bucket{pool="a\"\\\\n",le="+Inf"} 3
wait_sum{pool="a\"\\\\n"} 1.25
wait_count{pool="a\"\\\\n"} 3
"#;
        assert_eq!(out.text, expected);
    }
}
