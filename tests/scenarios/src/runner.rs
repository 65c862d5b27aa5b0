// SPDX-License-Identifier: MIT OR GPL-2.0

//! Hands scenarios to workers, holds them to their time limits, and prints the results.

use crate::{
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
        mpsc::{self, Receiver, RecvTimeoutError},
        Mutex,
    },
    thread,
    time::{Duration, Instant},
};

/// A scenario with its full name, `TOPIC/NAME`.
pub type Named = (String, Scenario);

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
    let next_batch = || lock(&batches).pop_front();
    let work = || -> Result<()> {
        while let Some(batch) = next_batch() {
            let mut worker = Worker::start(batch, verbose)?;
            if let Some(failed) = batch.iter().position(|scenario| !worker.follow(scenario)) {
                lock(&failures).push(batch[failed].0.clone());
                if failed + 1 < batch.len() {
                    lock(&batches).push_front(&batch[failed + 1..]);
                }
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

    /// Waits for the next scenario's verdict, prints it, and returns whether it passed.
    fn follow(&mut self, (name, scenario): &Named) -> bool {
        let started = Instant::now();
        let limit = Watch::stretch(Duration::from_secs(scenario.limit_seconds));
        let (mut notes, mut log) = (String::new(), String::new());
        let failure = loop {
            match (self.lines).recv_timeout(limit.saturating_sub(started.elapsed())) {
                Ok(line) if line == PASSED => break None,
                Ok(line) => match line.strip_prefix(NOTE) {
                    Some(note) => notes += &format!("          {note}\n"),
                    None if self.verbose => eprintln!("{line}"),
                    None => log += &format!("    | {line}\n"),
                },
                Err(RecvTimeoutError::Timeout) => break Some("TIMED OUT"),
                Err(RecvTimeoutError::Disconnected) => break Some("FAILED"),
            }
        };
        let seconds = started.elapsed().as_secs_f32();
        let log = failure.map_or("", |_| &log);
        let verdict = failure.unwrap_or("ok");
        print!("{log}{verdict:<9} {name} ({seconds:.0} s)\n{notes}");
        failure.is_none()
    }
}

impl Drop for Worker {
    /// Its lab, and all that runs there, ends with it.
    fn drop(&mut self) {
        // These fail only if it has already gone.
        let _ = (self.process.kill(), self.process.wait());
    }
}
