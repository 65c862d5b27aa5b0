// SPDX-License-Identifier: MIT OR GPL-2.0

//! Prometheus's text format, for figures that are taken afresh for each scrape.

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{text::encode_registry, DescriptorEncoder};
use prometheus_client::{metrics::MetricType, registry::Registry};
use std::fmt;

type Labels<'a> = [(&'a str, &'a str)];
/// A suffix to the metric's name, labels and a value.
type Sample = (&'static str, Vec<(String, String)>, f64);

#[derive(Debug)]
struct Metric {
    name: String,
    help: String,
    kind: MetricType,
    samples: Vec<Sample>,
}

/// Samples, grouped by metric. A name that ends in `_total` is a counter's, and any other a gauge's.
#[derive(Debug, Default)]
pub struct Exposition(Vec<Metric>);

impl Exposition {
    /// Adds a sample. The labels' values may be any text.
    pub fn add(&mut self, name: &str, help: &str, labels: &Labels, value: f64) {
        let kind = match name.ends_with("_total") {
            true => MetricType::Counter,
            false => MetricType::Gauge,
        };
        self.metric(name, help, kind).add("", labels, value);
    }

    /// Adds a histogram, with its sum if that is known. It has a count for each bound, and one for
    /// the rest.
    pub fn add_histogram(
        &mut self,
        name: &str,
        help: &str,
        labels: &Labels,
        bounds: &[f64],
        counts: &[u64],
        sum: Option<f64>,
    ) {
        let (metric, mut total) = (self.metric(name, help, MetricType::Histogram), 0.0);
        let bounds = bounds.iter().map(f64::to_string).chain(["+Inf".into()]);
        for (bound, &count) in bounds.zip(counts) {
            total += count as f64;
            metric.add("_bucket", &[labels, &[("le", &bound)]].concat(), total);
        }
        if let Some(sum) = sum {
            metric.add("_sum", labels, sum);
        }
        metric.add("_count", labels, total);
    }

    fn metric(&mut self, name: &str, help: &str, kind: MetricType) -> &mut Metric {
        let index = self.0.iter().position(|known| known.name == name);
        let index = index.unwrap_or_else(|| {
            self.0.push(Metric {
                name: name.into(),
                help: help.into(),
                kind,
                samples: Vec::new(),
            });
            self.0.len() - 1
        });
        &mut self.0[index]
    }

    /// In version 0.0.4 of the format, the only one that the node exporter's textfile collector reads.
    pub fn text(self) -> String {
        let (mut registry, mut text) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        // A `String` takes all that is written to it.
        let _ = encode_registry(&mut text, &registry);
        // A sample can only be named by a heading, which must not be repeated.
        let is_repeated = |line: &str| line.ends_with(" \n") || line.ends_with(" unknown\n");
        text.split_inclusive('\n')
            .filter(|line| !is_repeated(line))
            .collect()
    }
}

impl Metric {
    fn add(&mut self, suffix: &'static str, labels: &Labels, value: f64) {
        let labels = (labels.iter()).map(|&(name, text)| (name.into(), rmp_config::plain(text)));
        self.samples.push((suffix, labels.collect(), value));
    }
}

/// The library's own counters and histograms are OpenMetrics': a counter's heading would lack
/// `_total`, and a sum could not be left out. So each sample is written as a gauge's.
impl Collector for Exposition {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        for metric in &self.0 {
            out.encode_descriptor(&metric.name, &metric.help, None, metric.kind)?;
            for (suffix, labels, value) in &metric.samples {
                let name = format!("{}{suffix}", metric.name);
                let mut sample = out.encode_descriptor(&name, "", None, MetricType::Unknown)?;
                let mut sample = sample.encode_family(labels)?;
                match value.fract() == 0.0 {
                    true => sample.encode_gauge(&(*value as u64))?,
                    false => sample.encode_gauge(value)?,
                }
            }
        }
        Ok(())
    }
}

#[test]
fn a_name_cannot_end_its_label_or_its_line() {
    let mut out = Exposition::default();
    out.add("a_total", "Help.", &[("name", "x\"} 1\nforged\\")], 2.0);
    let text = out.text();
    assert_eq!(text.lines().count(), 3);
    assert!(
        text.ends_with("a_total{name=\"x\\\"} 1\\\\u{a}forged\\\\\"} 2\n"),
        "{text}"
    );
}
