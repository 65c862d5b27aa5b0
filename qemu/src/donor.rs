// SPDX-License-Identifier: MIT OR GPL-2.0

//! An `rmp_server` on the host.

use crate::{
    sys::{ip, kill, lock},
    Lab, Watch, PATIENCE, PORT,
};
use anyhow::{bail, Context, Result};
use std::{
    fs::{self, File},
    io::{self, BufRead, BufReader},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{Arc, Mutex},
    thread,
};

const PAGE: usize = 4096;

/// An `rmp_server` on the host, at an address of its own. It displays as that. Dropping it kills it.
pub struct Donor {
    number: u8,
    program: PathBuf,
    arguments: Vec<String>,
    process: Mutex<Child>,
    log: Arc<Mutex<String>>,
    watch: Arc<Watch>,
}

impl Donor {
    pub(crate) fn new(lab: &Lab, number: u8, program: &Path, given: &[&str]) -> Result<Self> {
        let mut arguments: Vec<_> = given.iter().map(|&word| word.to_owned()).collect();
        for (option, value) in [
            ("--listen", format!("10.77.0.{number}:{PORT}")),
            ("--key-file", lab.key_file().display().to_string()),
            ("--domain", format!("donor{number}")),
            ("--memory", "8G".to_owned()),
        ] {
            if !given.contains(&option) {
                arguments.extend([option.to_owned(), value]);
            }
        }
        // An empty value leaves the option to the daemon's own default.
        while let Some(empty) = arguments.iter().position(String::is_empty) {
            arguments.drain(empty.saturating_sub(1)..=empty);
        }
        ip(&format!("address add 10.77.0.{number}/32 dev br0"))?;
        let (log, watch) = (Arc::default(), lab.watch.clone());
        let donor = Self {
            process: Mutex::new(spawn(number, program, &arguments, &log, &watch)?),
            number,
            program: program.to_owned(),
            arguments,
            log,
            watch,
        };
        donor.wait_until_listening()?;
        Ok(donor)
    }

    fn wait_until_listening(&self) -> Result<()> {
        let owner = format!("pid={},", self.pid());
        self.watch.wait("a donor to listen", PATIENCE, || {
            if let Some(status) = lock(&self.process).try_wait()? {
                bail!("rmp_server ended at once ({status}). {}", self.log());
            }
            let listeners = crate::sys::output(Command::new("ss").arg("-Hltnp"))?;
            Ok(listeners.contains(&owner).then_some(()))
        })
    }

    fn note(&self, event: &str) {
        self.watch.log(&format!("donor{}", self.number), event);
    }

    /// Its IP address.
    pub fn ip(&self) -> String {
        format!("10.77.0.{}", self.number)
    }

    /// Its `HOST:PORT`.
    pub fn address(&self) -> String {
        format!("{}:{PORT}", self.ip())
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        lock(&self.process).id()
    }

    /// All that it has printed, across restarts.
    pub fn log(&self) -> String {
        lock(&self.log).clone()
    }

    /// Whether it has yet to end.
    pub fn is_running(&self) -> bool {
        matches!(lock(&self.process).try_wait(), Ok(None))
    }

    /// Sends it a signal: `libc::SIGSTOP` freezes it, for instance, and `SIGCONT` thaws it.
    pub fn signal(&self, signal: i32) -> Result<()> {
        anyhow::ensure!(self.is_running(), "{} has ended", self.address());
        self.note(&format!("sent signal {signal}"));
        Ok(kill(self.pid() as i32, signal)?)
    }

    /// Waits for it to end.
    pub fn wait(&self) -> Result<ExitStatus> {
        let ended = || Ok(lock(&self.process).try_wait()?);
        self.watch.wait("a donor to end", PATIENCE, ended)
    }

    /// Ends it with SIGKILL.
    pub fn kill(&self) -> Result<()> {
        self.signal(libc::SIGKILL)?;
        self.wait().map(drop)
    }

    /// Sends SIGTERM, and waits for it to end.
    pub fn terminate(&self) -> Result<ExitStatus> {
        self.signal(libc::SIGTERM)?;
        self.wait()
    }

    /// Starts it again, empty, with the same arguments. If it still runs, it is killed first.
    pub fn restart(&self) -> Result<()> {
        if self.is_running() {
            self.kill()?;
        }
        *lock(&self.process) = spawn(
            self.number,
            &self.program,
            &self.arguments,
            &self.log,
            &self.watch,
        )?;
        self.wait_until_listening()
    }

    /// Silently drops its traffic in both directions. Its sockets stay open.
    pub fn cut_link(&self) -> Result<()> {
        self.note("link cut");
        ip(&format!("address delete {}/32 dev br0", self.ip()))
    }

    /// Undoes [`Donor::cut_link`].
    pub fn restore_link(&self) -> Result<()> {
        self.note("link restored");
        ip(&format!("address add {}/32 dev br0", self.ip()))
    }

    /// Its resident memory.
    pub fn resident_kib(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/statm", self.pid()))?;
        let pages = status.split(' ').nth(1).context("statm is empty")?;
        Ok(pages.parse::<u64>()? * (PAGE as u64 / 1024))
    }

    /// Shows `edit` each resident, writable page of its memory, and writes back those for which
    /// that returns true. Returns how many those were.
    pub fn edit_memory(&self, mut edit: impl FnMut(&mut [u8]) -> bool) -> Result<usize> {
        let file = |name| format!("/proc/{}/{name}", self.pid());
        let memory = File::options().read(true).write(true).open(file("mem"))?;
        let pagemap = File::open(file("pagemap"))?;
        let (mut page, mut edited) = ([0; PAGE], 0);
        for mapping in fs::read_to_string(file("maps"))?.lines() {
            let fields: Vec<_> = mapping.splitn(3, ['-', ' ']).collect();
            let &[start, end, rest] = &fields[..] else {
                bail!("cannot parse the mapping {mapping}");
            };
            if !rest.starts_with("rw") {
                continue;
            }
            let (start, end) = (
                u64::from_str_radix(start, 16)?,
                u64::from_str_radix(end, 16)?,
            );
            let mut entries = vec![0; (end - start) as usize / PAGE * 8];
            pagemap.read_exact_at(&mut entries, start / PAGE as u64 * 8)?;
            for (address, entry) in (start..end).step_by(PAGE).zip(entries.chunks(8)) {
                let is_resident = entry[7] & 0x80 != 0;
                if is_resident
                    && memory.read_exact_at(&mut page, address).is_ok()
                    && edit(&mut page)
                {
                    edited += usize::from(memory.write_all_at(&page, address).is_ok());
                }
            }
        }
        self.note(&format!("{edited} pages picked out of its memory"));
        Ok(edited)
    }
}

impl std::fmt::Display for Donor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.address())
    }
}

impl Drop for Donor {
    fn drop(&mut self) {
        let mut process = lock(&self.process);
        // These fail only if it has already gone.
        let _ = (process.kill(), process.wait());
    }
}

fn spawn(
    number: u8,
    program: &Path,
    arguments: &[String],
    log: &Arc<Mutex<String>>,
    watch: &Arc<Watch>,
) -> Result<Child> {
    let name = format!("donor{number}");
    watch.log(
        &name,
        &format!("{} {}", program.display(), arguments.join(" ")),
    );
    let (lines, writer) = io::pipe()?;
    let process = Command::new(program)
        .args(arguments)
        .stdin(Stdio::null())
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .spawn()
        .context("cannot start rmp_server")?;
    let (log, watch) = (log.clone(), watch.clone());
    thread::spawn(move || {
        for line in BufReader::new(lines).lines().map_while(Result::ok) {
            watch.log(&name, &line);
            if line.contains("panicked at") {
                watch.raise(format!("{name} panicked: {line}"));
            }
            *lock(&log) += &(line + "\n");
        }
    });
    Ok(process)
}
