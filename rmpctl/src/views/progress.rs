// SPDX-License-Identifier: MIT OR GPL-2.0

//! A progress bar on a terminal, or a line now and then in a log.

use rmp_config::Interval;
use std::{
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

pub struct Progress {
    on_terminal: bool,
    drawn: bool,
    last_shown: Instant,
    /// When the work was first seen, and how much of it was done by then.
    first: Option<(Instant, u64)>,
}

/// `width` cells, filled in proportion.
pub fn bar(done: u64, total: u64, width: usize) -> String {
    let filled = percent(done, total) as usize * width / 100;
    format!("[{}{}]", "#".repeat(filled), ".".repeat(width - filled))
}

pub fn percent(done: u64, total: u64) -> u64 {
    (u128::from(done.min(total)) * 100 / u128::from(total.max(1))) as u64
}

/// How long `left` will take, if `done` took `elapsed`.
pub fn time_left(done: u64, left: u64, elapsed: Duration) -> Option<Duration> {
    let milliseconds = (elapsed.as_millis() * u128::from(left)).checked_div(done.into())?;
    Some(Duration::from_millis(milliseconds.try_into().ok()?))
}

impl Progress {
    pub fn new() -> Self {
        Self {
            on_terminal: io::stderr().is_terminal(),
            drawn: false,
            last_shown: Instant::now(),
            first: None,
        }
    }

    /// A line that stays, above the bar.
    pub fn note(&mut self, line: &str) {
        self.erase();
        crate::say(line);
    }

    fn erase(&mut self) {
        if std::mem::take(&mut self.drawn) {
            eprint!("\r\x1b[K");
        }
    }

    pub fn show(&mut self, what: &str, done: u64, total: u64) {
        let (since, done_before) = *self.first.get_or_insert((Instant::now(), done));
        let pause = Duration::from_millis(if self.on_terminal { 200 } else { 10_000 });
        if self.last_shown.elapsed() < pause {
            return;
        }
        self.last_shown = Instant::now();
        let (gained, left) = (done.saturating_sub(done_before), total.saturating_sub(done));
        let estimate = time_left(gained, left, since.elapsed())
            .map_or(String::new(), |time| format!(", {} left", Interval(time)));
        let figures = format!("{}%{estimate}", percent(done, total));
        if self.on_terminal {
            eprint!("\r{what} {} {figures}\x1b[K", bar(done, total, 24));
            self.drawn = true;
        } else {
            eprintln!("{what}: {figures}");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.erase();
    }
}
