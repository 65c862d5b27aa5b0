// SPDX-License-Identifier: MIT OR GPL-2.0

//! A section's figures, as docs/performance.json keeps them.

use anyhow::{Context, Result};
use rmp_qemu::{sys::output, Kernel};
use serde::{Deserialize, Serialize};
use std::{fmt::Display, fs, process::Command};

/// A report, with when and where it was made.
#[derive(Serialize, Deserialize)]
pub struct Record {
    pub date: String,
    pub cpu: String,
    /// The guests' kernel, or the host's if there were none.
    pub kernel: String,
    #[serde(flatten)]
    pub report: Report,
}

impl Record {
    pub fn of(report: Report) -> Result<Self> {
        let cpus = fs::read_to_string("/proc/cpuinfo")?;
        let is_model = |line: &&str| line.starts_with("model name");
        let models: Vec<_> = cpus.lines().filter(is_model).collect();
        let model = models.first().and_then(|line| line.split_once(": "));
        let (_, model) = model.context("/proc/cpuinfo names no model")?;
        Ok(Self {
            date: output(Command::new("date").args(["-u", "+%F"]))?,
            cpu: format!("{model}, {} CPUs", models.len()),
            kernel: match report.guests.is_empty() {
                true => output(Command::new("uname").arg("-r"))?,
                false => Kernel::find(&Kernel::usual())?.release,
            },
            report,
        })
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    /// The kinds of guest that were used, such as "emulated".
    pub guests: Vec<String>,
    pub tables: Vec<Table>,
    pub ratios: Vec<Ratio>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failures: Vec<String>,
}

impl Report {
    /// Adds a ratio, unless a narrowed run has left it unmeasured.
    pub fn ratio(&mut self, what: impl Display, measured: Option<f64>, goal: Goal) {
        self.ratios.extend(measured.map(|measured| Ratio {
            what: what.to_string(),
            measured,
            goal,
        }));
    }

    /// Adds one column's figure in a row as a share of another's.
    pub fn compare(
        &mut self,
        table: &Table,
        row: impl Display,
        (of, peer): (impl Display, impl Display),
        goal: Goal,
    ) {
        let share = table.share(&row, &of, &peer);
        self.ratio(format!("{of} / {peer}, {row}"), share, goal);
    }
}

#[derive(Serialize, Deserialize)]
pub struct Ratio {
    pub what: String,
    pub measured: f64,
    pub goal: Goal,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    AtMost(f64),
    AtLeast(f64),
    None,
}

impl Ratio {
    pub fn is_met(&self) -> Option<bool> {
        match self.goal {
            Goal::AtMost(limit) => Some(self.measured <= limit),
            Goal::AtLeast(limit) => Some(self.measured >= limit),
            Goal::None => None,
        }
    }
}

/// Rows and columns stand in the order in which they were first set.
#[derive(Default, Serialize, Deserialize)]
pub struct Table {
    /// What the figures are, with their unit.
    pub title: String,
    /// Whether to draw it too, with a line for each column.
    pub chart: bool,
    pub columns: Vec<String>,
    pub rows: Vec<Row>,
}

#[derive(Serialize, Deserialize)]
pub struct Row {
    pub name: String,
    values: Vec<Option<f64>>,
}

impl Row {
    pub fn value(&self, column: usize) -> Option<f64> {
        *self.values.get(column)?
    }
}

impl Table {
    pub fn new(title: &str) -> Self {
        Self {
            title: title.to_owned(),
            ..Self::default()
        }
    }

    pub fn set(&mut self, row: impl Display, column: impl Display, value: f64) {
        let (name, column) = (row.to_string(), column.to_string());
        let across = self.columns.iter().position(|known| *known == column);
        let across = across.unwrap_or_else(|| {
            self.columns.push(column);
            self.columns.len() - 1
        });
        let down = self.rows.iter().position(|row| row.name == name);
        let down = down.unwrap_or_else(|| {
            let values = Vec::new();
            self.rows.push(Row { name, values });
            self.rows.len() - 1
        });
        let values = &mut self.rows[down].values;
        values.resize(values.len().max(across + 1), None);
        values[across] = Some((value * 1e3).round() / 1e3);
    }

    pub fn get(&self, row: impl Display, column: impl Display) -> Option<f64> {
        let (name, column) = (row.to_string(), column.to_string());
        let row = self.rows.iter().find(|row| row.name == name)?;
        row.value(self.columns.iter().position(|known| *known == column)?)
    }

    /// One column's figure as a share of another's.
    pub fn share(&self, row: impl Display, of: impl Display, peer: impl Display) -> Option<f64> {
        Some(self.get(&row, of)? / self.get(&row, peer)?)
    }

    /// The geometric mean and the greatest of the shares in all rows.
    pub fn mean_and_worst(&self, of: impl Display, peer: impl Display) -> [Option<f64>; 2] {
        let shares = (self.rows.iter()).map(|row| self.share(&row.name, &of, &peer));
        let shares = shares.collect::<Option<Vec<_>>>().unwrap_or_default();
        let logs = shares.iter().map(|share| share.ln()).reduce(|a, b| a + b);
        let mean = logs.map(|sum| (sum / shares.len() as f64).exp());
        [mean, shares.into_iter().reduce(f64::max)]
    }
}

/// The least of some figures that this share of them do not exceed. There must be one.
pub fn quantile(figures: &[f64], share: f64) -> f64 {
    let mut sorted = figures.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[((share * sorted.len() as f64).ceil() as usize).saturating_sub(1)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_need_both_figures() {
        let mut table = Table::new("");
        table.set("read", "peer", 10.0);
        table.set("read", "rmp", 5.0);
        table.set("write", "rmp", 8.0);
        assert_eq!(table.share("read", "rmp", "peer"), Some(0.5));
        assert_eq!(table.share("write", "rmp", "peer"), None);
        assert_eq!(table.mean_and_worst("rmp", "peer"), [None, None]);
        table.set("write", "peer", 4.0);
        assert_eq!(table.mean_and_worst("rmp", "peer"), [Some(1.0), Some(2.0)]);
    }

    #[test]
    fn a_quantile_is_one_of_the_figures() {
        let figures = Vec::from_iter((1..=2000).rev().map(f64::from));
        let found = [0.0, 0.5, 0.999, 1.0].map(|share| quantile(&figures, share));
        assert_eq!(found, [1.0, 1000.0, 1998.0, 2000.0]);
    }

    #[test]
    fn a_goal_is_judged_before_rounding() {
        let mut report = Report::default();
        report.ratio("", Some(0.9), Goal::AtMost(0.9));
        report.ratio("", Some(0.901), Goal::AtMost(0.9));
        report.ratio("", Some(1.499), Goal::AtLeast(1.5));
        report.ratio("", None, Goal::AtMost(1.0));
        let verdicts: Vec<_> = report.ratios.iter().map(Ratio::is_met).collect();
        assert_eq!(verdicts, [Some(true), Some(false), Some(false)]);
    }
}
