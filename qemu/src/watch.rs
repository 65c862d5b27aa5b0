// SPDX-License-Identifier: MIT OR GPL-2.0

//! The log of a run, and waiting that ends early when any guest's kernel complains.

use crate::sys::lock;
use anyhow::{bail, Result};
use std::{
    collections::VecDeque,
    env,
    sync::{
        atomic::{AtomicBool, Ordering},
        Mutex,
    },
    thread,
    time::{Duration, Instant},
};

/// How long anything may take, unless it is given another limit.
pub const PATIENCE: Duration = Duration::from_secs(240);
const RECENT_LINES: usize = 150;

/// Kernel messages that fail a run.
const COMPLAINTS: [&str; 15] = [
    "WARNING: ",
    "[ cut here ]",
    "BUG: ",
    "kernel BUG at",
    "Oops",
    " [#1] ",
    "Kernel panic",
    "general protection fault, ",
    "blocked for more than",
    "blocked in I/O wait for more than",
    "detected stall",
    "UBSAN:",
    "rust_kernel: panicked",
    "INFO: trying to register non-static key",
    "new suspected memory leaks",
];

/// A kernel with its mitigations on warns of the processor's flaws as it boots.
const ABOUT_THE_PROCESSOR: [&str; 3] = [
    "Speculative Return Stack Overflow: WARNING: ",
    "RETBleed: WARNING: ",
    "Spectre V2 : WARNING: ",
];

fn is_complaint(line: &str) -> bool {
    let has = |text: &&str| line.contains(text);
    COMPLAINTS.iter().any(has) && !ABOUT_THE_PROCESSOR.iter().any(has)
}

/// Shared by everything in one [`Lab`](crate::Lab).
pub struct Watch {
    started: Instant,
    verbose: bool,
    recent: Mutex<VecDeque<String>>,
    alarm: Mutex<Option<String>>,
    timed_out: AtomicBool,
    tolerant: AtomicBool,
    has_complaint: AtomicBool,
}

impl Watch {
    pub(crate) fn new(verbose: bool) -> Self {
        Self {
            started: Instant::now(),
            verbose,
            recent: Mutex::default(),
            alarm: Mutex::default(),
            timed_out: AtomicBool::new(false),
            tolerant: AtomicBool::new(false),
            has_complaint: AtomicBool::new(false),
        }
    }

    /// Stretches a time limit by `RMP_SLOWDOWN`, which is for debug kernels and slow machines.
    pub fn stretch(limit: Duration) -> Duration {
        let factor = env::var("RMP_SLOWDOWN").ok().and_then(|n| n.parse().ok());
        limit.saturating_mul(factor.unwrap_or(1))
    }

    /// Adds to the log, which goes to standard error at once if the run is verbose.
    pub fn log(&self, source: &str, text: &str) {
        let seconds = self.started.elapsed().as_secs_f32();
        let mut recent = lock(&self.recent);
        for line in text.lines() {
            let line = format!("{seconds:7.2} {source}: {line}");
            if self.verbose {
                eprintln!("{line}");
            } else {
                recent.push_back(line);
            }
        }
        let excess = recent.len().saturating_sub(RECENT_LINES);
        recent.drain(..excess);
    }

    /// Prints the end of a log that was not verbose.
    pub fn show_log(&self) {
        lock(&self.recent)
            .drain(..)
            .for_each(|line| eprintln!("{line}"));
    }

    /// From now on a kernel's complaint, and all that follows it, is printed but fails nothing.
    pub fn tolerate_complaints(&self) {
        self.tolerant.store(true, Ordering::Relaxed);
    }

    pub(crate) fn hear_console(&self, guest: &str, line: &str) {
        let is_complaint = is_complaint(line);
        if self.tolerant.load(Ordering::Relaxed)
            && (self.has_complaint.fetch_or(is_complaint, Ordering::Relaxed) || is_complaint)
        {
            return eprintln!("{guest} console: {line}");
        }
        self.log(&format!("{guest} console"), line);
        if is_complaint {
            self.raise(format!("the kernel of {guest} complained: {line}"));
        }
    }

    /// Withdraws the alarm, for a scenario that raised one on purpose.
    pub fn take_alarm(&self) -> Option<String> {
        lock(&self.alarm).take()
    }

    pub(crate) fn raise(&self, alarm: String) {
        lock(&self.alarm).get_or_insert(alarm);
    }

    pub(crate) fn is_alarmed(&self) -> bool {
        lock(&self.alarm).is_some()
    }

    pub(crate) fn has_timed_out(&self) -> bool {
        self.timed_out.load(Ordering::Relaxed)
    }

    /// Fails if a kernel has complained, or a guest has stopped unasked.
    pub fn check(&self) -> Result<()> {
        let Some(alarm) = lock(&self.alarm).clone() else {
            return Ok(());
        };
        // The backtrace follows the line that raised the alarm.
        thread::sleep(Duration::from_secs(2));
        bail!(alarm)
    }

    /// Asks `probe` again and again, less and less often, until it has an answer.
    pub fn wait<T>(
        &self,
        what: &str,
        limit: Duration,
        mut probe: impl FnMut() -> Result<Option<T>>,
    ) -> Result<T> {
        let (started, limit) = (Instant::now(), Self::stretch(limit));
        loop {
            self.check()?;
            let asked = Instant::now();
            if let Some(answer) = probe()? {
                return Ok(answer);
            }
            if started.elapsed() > limit {
                self.timed_out.store(true, Ordering::Relaxed);
                bail!("timed out after {} s waiting for {what}", limit.as_secs());
            }
            // A costly probe must leave the guest most of its time.
            let pause = (started.elapsed() / 50).min(Duration::from_millis(50)) + asked.elapsed();
            thread::sleep(pause.clamp(Duration::from_millis(2), Duration::from_millis(500)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn complaints_are_told_from_ordinary_messages() {
        assert!(is_complaint(
            "[ 3.1] WARNING: mm/slub.c:10 at kfree+0x1/0x2"
        ));
        assert!(is_complaint("[ 3.1] watchdog: BUG: soft lockup - CPU#0"));
        assert!(is_complaint("[ 3.1] int3: 0000 [#1] PREEMPT SMP NOPTI"));
        assert!(!is_complaint("[ 0.1] RETBleed: WARNING: Spectre v2"));
        assert!(!is_complaint("[ 3.1] rmp_blk: loading out-of-tree module"));
    }

    #[test]
    fn a_wait_that_gets_no_answer_fails() {
        let silence = Watch::new(false).wait::<()>("a reply", Duration::ZERO, || Ok(None));
        assert!(silence.unwrap_err().to_string().contains("a reply"));
    }
}
