// SPDX-License-Identifier: MIT OR GPL-2.0

//! Prometheus's text format, for figures that are taken afresh for each scrape.

use std::fmt;

/// Samples, grouped by metric. A name that ends in `_total` is a counter's, and any other a gauge's.
#[derive(Default)]
pub struct Exposition {
    /// Each metric's name, and its lines.
    metrics: Vec<(String, String)>,
}

impl Exposition {
    /// Adds a sample. The labels' values may be any text.
    pub fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) {
        let kind = match name.ends_with("_total") {
            true => "counter",
            false => "gauge",
        };
        *self.lines_of(name, help, kind) += &sample(name, labels, value);
    }

    /// Adds a histogram, with its sum if that is known. It has a count for each bound, and one for
    /// the rest.
    pub fn add_histogram(
        &mut self,
        name: &str,
        help: &str,
        labels: &[(&str, &str)],
        bounds: &[f64],
        counts: &[u64],
        sum: Option<f64>,
    ) {
        let (lines, mut total) = (self.lines_of(name, help, "histogram"), 0.0);
        let bounds = bounds.iter().map(f64::to_string).chain(["+Inf".into()]);
        for (bound, &count) in bounds.zip(counts) {
            total += count as f64;
            let labels = [labels, &[("le", &bound)]].concat();
            *lines += &sample(&format!("{name}_bucket"), &labels, total);
        }
        lines.extend(sum.map(|sum| sample(&format!("{name}_sum"), labels, sum)));
        *lines += &sample(&format!("{name}_count"), labels, total);
    }

    fn lines_of(&mut self, name: &str, help: &str, kind: &str) -> &mut String {
        let index = self.metrics.iter().position(|(known, _)| known == name);
        let index = index.unwrap_or_else(|| {
            let heading = format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
            self.metrics.push((name.to_owned(), heading));
            self.metrics.len() - 1
        });
        &mut self.metrics[index].1
    }
}

fn sample(name: &str, labels: &[(&str, &str)], value: f64) -> String {
    let pair = |(label, text): &(&str, &str)| {
        let text = rmp_config::plain(text).replace('\\', "\\\\");
        format!("{label}=\"{}\"", text.replace('"', "\\\""))
    };
    match labels.iter().map(pair).collect::<Vec<_>>().as_slice() {
        [] => format!("{name} {value}\n"),
        pairs => format!("{name}{{{}}} {value}\n", pairs.join(",")),
    }
}

impl fmt::Display for Exposition {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.metrics
            .iter()
            .try_for_each(|(_, lines)| f.write_str(lines))
    }
}

#[test]
fn a_name_cannot_end_its_label_or_its_line() {
    let mut out = Exposition::default();
    out.add("a_total", "Help.", &[("name", "x\"} 1\nforged\\")], 2.0);
    let text = out.to_string();
    assert_eq!(text.lines().count(), 3);
    assert!(
        text.ends_with("a_total{name=\"x\\\"} 1\\\\u{a}forged\\\\\"} 2\n"),
        "{text}"
    );
}
