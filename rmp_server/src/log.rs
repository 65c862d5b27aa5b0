// SPDX-License-Identifier: MIT OR GPL-2.0

//! The log, on standard error. Peers can cause messages, so their rate is limited.

use parking_lot::Mutex;
use std::io::Write;
use std::time::{Duration, Instant};

const LINES_IN_PERIOD: u32 = 100;
const PERIOD: Duration = Duration::from_secs(10);

/// When the period began, and the lines that were asked for in it.
static RATE: Mutex<Option<(Instant, u32)>> = Mutex::new(None);

pub fn line(text: std::fmt::Arguments) {
    let (mut dropped, mut rate) = (0, RATE.lock());
    let (began, lines) = rate.get_or_insert((Instant::now(), 0));
    if began.elapsed() > PERIOD {
        (dropped, *began, *lines) = (lines.saturating_sub(LINES_IN_PERIOD), Instant::now(), 0);
    }
    *lines = lines.saturating_add(1);
    let allowed = *lines <= LINES_IN_PERIOD;
    drop(rate);
    // A log that is closed or full is no reason to stop.
    if dropped > 0 {
        let _ = writeln!(
            std::io::stderr(),
            "rmp_server: {dropped} messages were left out"
        );
    }
    for line in text.to_string().lines().filter(|_| allowed) {
        let _ = std::io::stderr()
            .write_all(format!("rmp_server: {}\n", rmp_config::plain(line)).as_bytes());
    }
}
