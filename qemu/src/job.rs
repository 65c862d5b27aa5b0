// SPDX-License-Identifier: MIT OR GPL-2.0

//! Commands that run in a guest.

use crate::{
    message::{self, Kind, Message},
    sys::lock,
    Watch, PATIENCE,
};
use anyhow::{ensure, Context, Result};
use std::{
    ffi::OsStr,
    io::{self, Write},
    os::unix::net::UnixStream,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

/// What a command printed, and how it ended.
#[derive(Clone, Debug)]
pub struct Output {
    /// As a shell gives it: 128 + N after signal N.
    pub status: u8,
    /// Standard output, without the white space at its end.
    pub stdout: String,
    /// Standard error, likewise.
    pub stderr: String,
}

/// Where a job's output goes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Sink {
    /// To whoever waits for it, and to the log.
    #[default]
    Logged,
    /// Only to whoever waits for it.
    Quiet,
    /// To this process's own output.
    Attached,
}

#[derive(Default)]
struct Record {
    sink: Sink,
    stdout: Vec<u8>,
    stderr: Vec<u8>,
    input_pending: bool,
    status: Option<u8>,
}

/// The host's end of the port to a guest's agent.
pub(crate) struct Agent {
    pub(crate) name: String,
    pub(crate) watch: Arc<Watch>,
    port: Mutex<UnixStream>,
    jobs: Mutex<Vec<Record>>,
}

impl Agent {
    pub(crate) fn new(name: &str, watch: Arc<Watch>, port: UnixStream) -> Self {
        Self {
            name: name.to_owned(),
            watch,
            port: Mutex::new(port),
            jobs: Mutex::default(),
        }
    }

    pub(crate) fn start(
        self: &Arc<Self>,
        arguments: &[impl AsRef<OsStr>],
        sink: Sink,
    ) -> Result<Job> {
        let mut jobs = lock(&self.jobs);
        let id = jobs.len();
        jobs.push(Record {
            sink,
            ..Record::default()
        });
        drop(jobs);
        let mut data = Vec::new();
        for argument in arguments {
            data.extend(argument.as_ref().as_encoded_bytes());
            data.push(0);
        }
        let title = arguments.last().map(|last| last.as_ref().to_string_lossy());
        let job = Job {
            agent: self.clone(),
            id,
            title: format!("`{}` in {}", title.unwrap_or_default(), self.name),
        };
        job.send(Kind::Start, &data)?;
        Ok(job)
    }

    /// Takes in a message about a job.
    pub(crate) fn deliver(&self, Message { kind, job, data }: Message) {
        let mut jobs = lock(&self.jobs);
        let Some(record) = jobs.get_mut(job as usize) else {
            return;
        };
        match (kind, record.sink) {
            (Kind::Taken, _) => record.input_pending = false,
            (Kind::Exit, _) => record.status = data.first().copied(),
            (_, Sink::Attached) => {
                drop(jobs);
                let written = match kind {
                    Kind::Stdout => io::stdout().write_all(&data).and(io::stdout().flush()),
                    _ => io::stderr().write_all(&data),
                };
                if written.is_err() {
                    let signal = [libc::SIGPIPE as u8];
                    let _ = message::send(&mut *lock(&self.port), Kind::Signal, job, &signal);
                }
            }
            (_, sink) => {
                if sink == Sink::Logged {
                    let source = format!("{} #{job}", self.name);
                    self.watch.log(&source, &String::from_utf8_lossy(&data));
                }
                match kind {
                    Kind::Stdout => record.stdout.extend(data),
                    _ => record.stderr.extend(data),
                }
            }
        }
    }
}

/// A command that has been started in a guest. Dropping this leaves it running.
#[derive(Clone)]
pub struct Job {
    agent: Arc<Agent>,
    pub(crate) id: usize,
    title: String,
}

impl Job {
    fn send(&self, kind: Kind, data: &[u8]) -> Result<()> {
        let sent = message::send(&mut *lock(&self.agent.port), kind, self.id as u32, data);
        if sent.is_err() {
            self.agent.watch.check()?;
        }
        sent.with_context(|| format!("cannot reach {}", self.title))
    }

    fn jobs(&self) -> MutexGuard<'_, Vec<Record>> {
        lock(&self.agent.jobs)
    }

    /// Gives it standard input, and waits until that is taken. No bytes mean the end of it.
    pub fn feed(&self, bytes: &[u8]) -> Result<()> {
        self.jobs()[self.id].input_pending = !bytes.is_empty();
        self.send(Kind::Input, bytes)?;
        self.agent.watch.wait(&self.title, Duration::MAX, || {
            let record = &self.jobs()[self.id];
            Ok((!record.input_pending || record.status.is_some()).then_some(()))
        })
    }

    /// Signals its process group.
    pub fn signal(&self, signal: i32) -> Result<()> {
        self.send(Kind::Signal, &[signal as u8])
    }

    /// Whether it has yet to end.
    pub fn is_running(&self) -> bool {
        self.jobs()[self.id].status.is_none()
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.jobs()[self.id].stdout).into_owned()
    }

    /// Waits until it has printed `text`, on either stream. Ending before that is an error.
    pub fn wait_for_output(&self, text: &str) -> Result<()> {
        let has_it = |output: &Output| output.stdout.contains(text) || output.stderr.contains(text);
        self.wait_until(&format!("{text:?}"), has_it)
    }

    pub(crate) fn wait_until(&self, what: &str, test: impl Fn(&Output) -> bool) -> Result<()> {
        let what = format!("{what} from {}", self.title);
        self.agent.watch.wait(&what, PATIENCE, || {
            let (has_ended, output) = self.snapshot();
            let found = test(&output);
            ensure!(found || !has_ended, "no {what}, which ended: {output:?}");
            Ok(found.then_some(()))
        })
    }

    /// Waits for it to end, however it does.
    pub fn finish_within(&self, limit: Duration) -> Result<Output> {
        let ended = || Ok((!self.is_running()).then_some(()));
        self.agent.watch.wait(&self.title, limit, ended)?;
        Ok(self.snapshot().1)
    }

    /// The same, for at most [`PATIENCE`].
    pub fn finish(&self) -> Result<Output> {
        self.finish_within(PATIENCE)
    }

    /// Waits for it to succeed, and returns its standard output.
    pub fn wait(&self) -> Result<String> {
        self.wait_within(PATIENCE)
    }

    /// The same, with another limit.
    pub fn wait_within(&self, limit: Duration) -> Result<String> {
        let Output {
            status,
            stdout,
            stderr,
        } = self.finish_within(limit)?;
        ensure!(
            status == 0,
            "{} ended with status {status}: {stderr}",
            self.title
        );
        Ok(stdout)
    }

    fn snapshot(&self) -> (bool, Output) {
        let text = |bytes| String::from_utf8_lossy(bytes).trim_end().to_owned();
        let record = &self.jobs()[self.id];
        let output = Output {
            status: record.status.unwrap_or_default(),
            stdout: text(&record.stdout),
            stderr: text(&record.stderr),
        };
        (record.status.is_some(), output)
    }
}
