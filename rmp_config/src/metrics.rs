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
        let index = self
            .metrics
            .iter()
            .position(|(known, _)| known == name)
            .unwrap_or_else(|| {
                let kind = if name.ends_with("_total") {
                    "counter"
                } else {
                    "gauge"
                };
                self.metrics.push((
                    name.to_owned(),
                    format!("# HELP {name} {help}\n# TYPE {name} {kind}\n"),
                ));
                self.metrics.len() - 1
            });
        let escape = |text: &str| {
            crate::plain(text)
                .replace('\\', "\\\\")
                .replace('"', "\\\"")
        };
        let labels: Vec<_> = labels
            .iter()
            .map(|(label, text)| format!("{label}=\"{}\"", escape(text)))
            .collect();
        self.metrics[index].1 += &match labels.is_empty() {
            true => format!("{name} {value}\n"),
            false => format!("{name}{{{}}} {value}\n", labels.join(",")),
        };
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
