// SPDX-License-Identifier: MIT OR GPL-2.0

//! Hands scenarios to workers, holds them to their time limits, and prints the results.

use crate::{
    emulator,
    scenario::{Body, Scenario},
    worker::{NOTE, PASSED},
};
use anyhow::Result;
use rmp_qemu::{sys::lock, Watch};
use std::{
    collections::VecDeque,
    env,
    io::{self, BufRead, BufReader},
    process::{Child, Command, Stdio},
    sync::{
        atomic::{AtomicU32, Ordering::Relaxed},
        mpsc::{self, Receiver, RecvTimeoutError},
        Mutex,
    },
    thread,
    time::{Duration, Instant},
};

/// A scenario with its full name, `TOPIC/NAME`.
pub type Named = (String, Scenario);

/// How often one run may repeat a scenario because the emulator crashed its guest.
const MOST_REPEATS: u32 = 2;

enum Verdict {
    Passed,
    Failed,
    Repeat,
}

/// Returns the names of those that failed.
pub fn run(scenarios: &[Named], jobs: usize, verbose: bool) -> Result<Vec<String>> {
    let topic = |name: &str| name.split('/').next().map(str::to_owned);
    let share_a_guest = |(a, first): &Named, (b, second): &Named| {
        matches!(
            (first.body, second.body),
            (Body::Shared(_), Body::Shared(_))
        ) && topic(a) == topic(b)
    };
    let batches = Mutex::new(scenarios.chunk_by(share_a_guest).collect::<VecDeque<_>>());
    let failures = Mutex::new(Vec::new());
    let repeats = AtomicU32::new(0);
    let next_batch = || lock(&batches).pop_front();
    let work = || -> Result<()> {
        while let Some(batch) = next_batch() {
            let mut worker = Worker::start(batch, verbose)?;
            for (index, scenario) in batch.iter().enumerate() {
                let rest = match worker.follow(scenario, &repeats) {
                    Verdict::Passed => continue,
                    Verdict::Repeat => &batch[index..],
                    Verdict::Failed => {
                        lock(&failures).push(scenario.0.clone());
                        &batch[index + 1..]
                    }
                };
                if !rest.is_empty() {
                    lock(&batches).push_front(rest);
                }
                break;
            }
        }
        Ok(())
    };
    thread::scope(|scope| {
        let threads: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
        (threads.into_iter()).try_for_each(|thread| thread.join().expect("the runner panicked"))
    })?;
    Ok(failures.into_inner()?)
}

struct Worker {
    process: Child,
    lines: Receiver<String>,
    verbose: bool,
}

impl Worker {
    fn start(batch: &[Named], verbose: bool) -> Result<Self> {
        let (output, writer) = io::pipe()?;
        let process = Command::new(env::current_exe()?)
            .arg("--worker")
            .args(verbose.then_some("--verbose"))
            .args(batch.iter().map(|(name, _)| name))
            .stdin(Stdio::null())
            .stdout(writer.try_clone()?)
            .stderr(writer)
            .spawn()?;
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            (BufReader::new(output).split(b'\n').map_while(Result::ok))
                .try_for_each(|line| sender.send(String::from_utf8_lossy(&line).into_owned()))
        });
        Ok(Self {
            process,
            lines,
            verbose,
        })
    }

    /// Waits for the next scenario's verdict, and prints it.
    fn follow(&mut self, (name, scenario): &Named, repeats: &AtomicU32) -> Verdict {
        let started = Instant::now();
        let limit = Watch::stretch(Duration::from_secs(scenario.limit_seconds));
        let (mut notes, mut log) = (String::new(), String::new());
        let failure = loop {
            match (self.lines).recv_timeout(limit.saturating_sub(started.elapsed())) {
                Ok(line) if line == PASSED => break None,
                Ok(line) => match line.strip_prefix(NOTE) {
                    Some(note) => notes += &format!("          {note}\n"),
                    None => {
                        log += &format!("    | {line}\n");
                        if self.verbose {
                            eprintln!("{line}");
                        }
                    }
                },
                Err(RecvTimeoutError::Timeout) => break Some("TIMED OUT"),
                Err(RecvTimeoutError::Disconnected) => break Some("FAILED"),
            }
        };
        let seconds = started.elapsed().as_secs_f32();
        let (verdict, word) = match failure {
            None => (Verdict::Passed, "ok"),
            Some(_)
                if emulator::ran_a_stale_breakpoint(&log)
                    && repeats.fetch_add(1, Relaxed) < MOST_REPEATS =>
            {
                notes += "          the emulator ran a breakpoint that the kernel had removed\n";
                (Verdict::Repeat, "REPEATING")
            }
            Some(word) => (Verdict::Failed, word),
        };
        let log = failure.filter(|_| !self.verbose).map_or("", |_| &log);
        print!("{log}{word:<9} {name} ({seconds:.0} s)\n{notes}");
        verdict
    }
}

impl Drop for Worker {
    /// Its lab, and all that runs there, ends with it.
    fn drop(&mut self) {
        // These fail only if it has already gone.
        let _ = (self.process.kill(), self.process.wait());
    }
}
