// SPDX-License-Identifier: MIT OR GPL-2.0

//! The log, on standard error. One thread writes it, so a log that is full holds up no client.

use parking_lot::{Condvar, Mutex, MutexGuard};
use std::collections::VecDeque;
use std::io::Write;
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(10);
/// Messages that may wait to be written.
const MOST_WAITING: usize = 1000;
const FLUSH_LIMIT: Duration = Duration::from_secs(1);

/// Who has caused a message. Each has its own allowance, so none can drown out another.
#[derive(Clone, Copy)]
pub enum Source {
    Operator,
    Client,
    Stranger,
}

/// Messages in a period, by source.
const ALLOWANCES: [u32; 3] = [u32::MAX, 100, 20];

struct Log {
    /// The first stays here until it is written.
    waiting: VecDeque<String>,
    /// When the period began, and what each source has used of it.
    period: Option<(Instant, [u32; 3])>,
    left_out: u64,
    has_writer: bool,
}

static LOG: Mutex<Log> = Mutex::new(Log {
    waiting: VecDeque::new(),
    period: None,
    left_out: 0,
    has_writer: false,
});
static CHANGED: Condvar = Condvar::new();

pub fn add(source: Source, text: std::fmt::Arguments) {
    let (text, log) = (text.to_string(), &mut *LOG.lock());
    log.period.take_if(|(began, _)| began.elapsed() > PERIOD);
    let (_, used) = log.period.get_or_insert((Instant::now(), [0; 3]));
    if used[source as usize] < ALLOWANCES[source as usize] && log.waiting.len() < MOST_WAITING {
        used[source as usize] += 1;
        log.waiting.push_back(text);
        CHANGED.notify_all();
    } else {
        log.left_out += 1;
    }
}

fn write_waiting(log: &mut MutexGuard<Log>) {
    while let Some(text) = log.waiting.front().cloned() {
        MutexGuard::unlocked(log, || {
            for line in text.lines() {
                let line = format!("rmp_server: {}\n", rmp_config::plain(line));
                // A log that is closed is no reason to stop.
                let _ = std::io::stderr().write_all(line.as_bytes());
            }
        });
        log.waiting.pop_front();
    }
    CHANGED.notify_all();
}

pub fn start() -> std::io::Result<()> {
    crate::thread("log").spawn(|| {
        let (mut log, mut counted_at) = (LOG.lock(), Instant::now());
        loop {
            if log.left_out > 0 && counted_at.elapsed() >= PERIOD {
                let text = format!("{} messages were left out", log.left_out);
                log.waiting.push_back(text);
                (log.left_out, counted_at) = (0, Instant::now());
            }
            write_waiting(&mut log);
            CHANGED.wait_for(&mut log, PERIOD);
        }
    })?;
    LOG.lock().has_writer = true;
    Ok(())
}

/// Gives the last messages a moment to be written.
pub fn flush() {
    let mut log = LOG.lock();
    if !log.has_writer {
        write_waiting(&mut log);
    }
    CHANGED.wait_while_for(&mut log, |log| !log.waiting.is_empty(), FLUSH_LIMIT);
}
