// SPDX-License-Identifier: MIT OR GPL-2.0

//! A progress bar on a terminal, or a line now and then in a log.

use crate::limits;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rmp_config::Interval;
use std::time::Instant;

/// Dropping it erases the bar.
pub struct Progress {
    bar: ProgressBar,
    last_logged: Instant,
}

/// `width` cells, filled in proportion.
pub fn bar(done: u64, total: u64, width: usize) -> String {
    let filled = percent(done, total) as usize * width / 100;
    format!("[{}{}]", "#".repeat(filled), ".".repeat(width - filled))
}

pub fn percent(done: u64, total: u64) -> u64 {
    (u128::from(done.min(total)) * 100 / u128::from(total.max(1))) as u64
}

impl Progress {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template("{prefix} [{bar:24}] {percent}%{msg}");
        let style = style.expect("a valid template").progress_chars("#.");
        let bar = ProgressBar::no_length().with_style(style);
        Self {
            bar: bar.with_finish(ProgressFinish::AndClear),
            last_logged: Instant::now(),
        }
    }

    /// A line that stays, above the bar.
    pub fn note(&mut self, line: &str) {
        self.bar.suspend(|| crate::say(line));
    }

    pub fn show(&mut self, what: &'static str, done: u64, total: u64) {
        let is_first = self.bar.length().is_none();
        self.bar.set_prefix(what);
        self.bar.update(|state| {
            state.set_len(total.max(1));
            state.set_pos(done);
        });
        if is_first {
            // What was done before says nothing of the pace.
            self.bar.reset_eta();
        }
        let left =
            Some(self.bar.eta()).filter(|left| !left.is_zero() && *left < limits::LONGEST_ESTIMATE);
        let left = left.map_or(String::new(), |time| format!(", {} left", Interval(time)));
        if !self.bar.is_hidden() {
            self.bar.set_message(left);
        } else if self.last_logged.elapsed() >= limits::PROGRESS_LOG_PERIOD {
            eprintln!("{what}: {}%{left}", percent(done, total));
            self.last_logged = Instant::now();
        }
    }
}
