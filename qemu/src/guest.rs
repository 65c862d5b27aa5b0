// SPDX-License-Identifier: MIT OR GPL-2.0

//! A running guest.

use crate::{
    job::{Agent, Sink},
    machine::{MONITOR, SNAPSHOT},
    message::{self, Kind},
    payload,
    sys::{ip, lock, with_defaults},
    Job, Kernel, Lab, Machine, Output, Watch, KEY_FILE, PATIENCE, PORT,
};
use anyhow::{ensure, Context, Result};
use std::{
    ffi::OsStr,
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    os::{fd::OwnedFd, unix::net::UnixStream},
    path::PathBuf,
    process::Child,
    sync::{
        atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
        Arc, Mutex,
    },
    thread,
    time::Duration,
};

/// Stops at the first failure, also within a pipeline.
const SHELL: [&str; 4] = ["/bin/bash", "-eo", "pipefail", "-c"];
const CONSOLE_MARK: &str = "harness: the console is up to date";
const TIME_TO_ANSWER: Duration = Duration::from_secs(10);

/// What the threads that listen to a guest have heard.
#[derive(Default)]
struct Signs {
    boots: AtomicU32,
    console_marks: AtomicU32,
    is_off: AtomicBool,
}

/// A running guest. Dropping it checks its kernel's log one last time, and powers it off.
pub struct Guest {
    machine: Machine,
    number: u8,
    qemu: Mutex<Child>,
    monitor: PathBuf,
    agent: Arc<Agent>,
    signs: Arc<Signs>,
}

impl Guest {
    pub(crate) fn power_on(lab: &Lab, machine: Machine, number: u8) -> Result<Self> {
        let kernel = Kernel::find(&machine.kernel)?;
        let folder = lab.scratch().join(format!("guest{number}"));
        if !machine.is_restored {
            fs::create_dir(&folder)?;
            payload::make(&machine, &kernel, &lab.key_file(), &folder)?;
        }

        let (port, far_end) = UnixStream::pair()?;
        let (console, console_input) = io::pipe()?;
        let qemu = (machine.command(&kernel, number, &folder)?)
            .stdin(OwnedFd::from(far_end))
            .stdout(console_input.try_clone()?)
            .stderr(console_input)
            .spawn()
            .context("cannot start QEMU")?;
        let guest = Self {
            agent: Arc::new(Agent::new(
                &machine.name,
                lab.watch.clone(),
                port.try_clone()?,
            )),
            machine,
            number,
            qemu: Mutex::new(qemu),
            monitor: folder.join(MONITOR),
            signs: Arc::default(),
        };
        let (agent, signs) = (guest.agent.clone(), guest.signs.clone());
        thread::spawn(move || follow_console(console, &agent, &signs));
        let (agent, signs) = (guest.agent.clone(), guest.signs.clone());
        thread::spawn(move || follow_agent(port, &agent, &signs));
        Ok(guest)
    }

    pub(crate) fn finish_booting(&self) -> Result<()> {
        self.wait_for_boot(1)
    }

    fn wait_for_boot(&self, count: u32) -> Result<()> {
        let booted = || Ok((self.signs.boots.load(SeqCst) >= count).then_some(()));
        self.watch()
            .wait(&format!("{} to boot", self.agent.name), PATIENCE, booted)?;
        let mut script = "echo 7 >/proc/sys/kernel/printk".to_owned();
        if self.machine.share.is_some() {
            script += "; mkdir -p /mnt/share; modprobe -a 9pnet_virtio 9p
                mount -t 9p -o trans=virtio,msize=512000,cache=mmap share /mnt/share";
        }
        if self.machine.load_module {
            script += "; modprobe rmp_blk";
        }
        self.run(&script).map(drop)
    }

    /// The log and alarm of the run that it belongs to.
    pub fn watch(&self) -> &Watch {
        &self.agent.watch
    }

    /// The address of its `eth0`, which also has `fd77::N` for the same last number.
    pub fn ip(&self) -> String {
        format!("10.77.0.{}", self.number)
    }

    fn shell(&self, script: &str, sink: Sink) -> Result<Job> {
        let job = self.agent.start(&[&SHELL[..], &[script]].concat(), sink)?;
        if sink == Sink::Logged {
            self.watch()
                .log(&format!("{} #{} $", self.agent.name, job.id), script);
        }
        Ok(job)
    }

    /// Starts a bash script, under `-e` and `pipefail`, and does not wait for it.
    pub fn start(&self, script: &str) -> Result<Job> {
        let job = self.shell(script, Sink::Logged)?;
        job.feed(&[])?;
        Ok(job)
    }

    /// Runs such a script and returns its standard output. Failing is an error.
    pub fn run(&self, script: &str) -> Result<String> {
        self.start(script)?.wait()
    }

    /// Runs a script that may fail.
    pub fn try_run(&self, script: &str) -> Result<Output> {
        self.start(script)?.finish()
    }

    /// Runs a script that must fail, and must say `why` on standard error.
    pub fn refuses(&self, script: &str, why: &str) -> Result<Output> {
        let output = self.try_run(script)?;
        let says_why = output.stderr.to_lowercase().contains(&why.to_lowercase());
        ensure!(
            output.status != 0 && says_why,
            "`{script}` should fail with {why:?}: {output:?}"
        );
        Ok(output)
    }

    /// Runs a program without a shell and without logging it, which suits polling.
    pub fn query(&self, arguments: &[&str]) -> Result<String> {
        self.agent.start(arguments, Sink::Quiet)?.wait()
    }

    /// Starts a program whose output is this process's own.
    pub fn attach(&self, arguments: &[impl AsRef<OsStr>]) -> Result<Job> {
        self.agent.start(arguments, Sink::Attached)
    }

    /// Writes a file that only root can read.
    pub fn write_file(&self, path: &str, contents: impl AsRef<[u8]>) -> Result<()> {
        let script = ["sh", "-c", r#"umask 077; cat >"$0""#, path];
        let job = self.agent.start(&script, Sink::Quiet)?;
        for chunk in contents.as_ref().chunks(1 << 20).chain([&[][..]]) {
            job.feed(chunk)?;
        }
        job.wait().map(drop)
    }

    /// Starts `rmp_server OPTIONS` in it, and returns once that listens at [`Guest::donor_address`].
    /// `--listen`, `--key-file` and `--memory 256M` are supplied unless `options` has them.
    pub fn start_donor(&self, options: &str) -> Result<Job> {
        let address = self.donor_address();
        let defaults = [
            ("--listen", &*address),
            ("--key-file", KEY_FILE),
            ("--memory", "256M"),
        ];
        let job = self.start(&format!(
            "echo $$; exec rmp_server {}",
            with_defaults(options, &defaults)
        ))?;
        self.watch().wait("a donor to listen", PATIENCE, || {
            ensure!(
                job.is_running(),
                "rmp_server ended at once: {:?}",
                job.finish()?
            );
            let owner = format!("pid={},", job.stdout().lines().next().unwrap_or_default());
            Ok(self
                .query(&["ss", "-Hltnp"])?
                .contains(&owner)
                .then_some(()))
        })?;
        Ok(job)
    }

    /// The usual `HOST:PORT` of a donor in it.
    pub fn donor_address(&self) -> String {
        format!("{}:{PORT}", self.ip())
    }

    /// Drops all of its traffic, without its noticing a change of carrier.
    pub fn cut_link(&self) -> Result<()> {
        self.watch().log(&self.agent.name, "link cut");
        ip(&format!("link set tap{} nomaster", self.number))
    }

    /// Undoes [`Guest::cut_link`].
    pub fn restore_link(&self) -> Result<()> {
        self.watch().log(&self.agent.name, "link restored");
        ip(&format!("link set tap{} master br0", self.number))
    }

    /// Plugs its cable in, or pulls it out.
    pub fn set_carrier(&self, is_on: bool) -> Result<()> {
        let state = if is_on { "on" } else { "off" };
        (self.watch()).log(&self.agent.name, &format!("carrier {state}"));
        let command = format!("set_link net {state}\n");
        self.is_running_after(&command).map(drop)
    }

    /// Has systemd reboot it, and waits until it takes commands again.
    pub fn reboot(&self) -> Result<()> {
        let boots = self.signs.boots.load(SeqCst);
        self.start("systemctl reboot")?;
        self.wait_for_boot(boots + 1)
    }

    /// Where the host has a disk that [`Machine::disk_mib`] gave it.
    pub fn disk_file(&self, index: usize) -> PathBuf {
        self.monitor.with_file_name(format!("disk{index}.img"))
    }

    /// Saves its memory and devices, but not its disks, and lets it go on. No job may be running.
    pub fn take_snapshot(&self) -> Result<()> {
        self.watch().log(&self.agent.name, "snapshot");
        let file = self.monitor.with_file_name(SNAPSHOT);
        let is_running = self.is_running_after(&format!(
            "migrate_set_parameter max-bandwidth 10g\nmigrate file:{}\ncont\n",
            file.display()
        ))?;
        ensure!(is_running && file.exists(), "QEMU took no snapshot");
        Ok(())
    }

    /// Powers it off, and has it go on from its snapshot under this [`Machine::generation`].
    pub fn restore(self, lab: &Lab, generation: u32) -> Result<Self> {
        ensure!(self.machine.systemd_root.is_none(), "its root would be new");
        let (mut machine, number) = (self.machine.clone().generation(generation), self.number);
        machine.is_restored = true;
        drop(self);
        let guest = Self::power_on(lab, machine, number)?;
        // The monitor cannot be reached at first.
        let runs = || Ok(guest.is_running_after("").unwrap_or(false).then_some(()));
        guest.watch().wait("a snapshot to load", PATIENCE, runs)?;
        Ok(guest)
    }

    /// Gives QEMU's monitor some lines, and then asks whether the guest's CPUs run.
    fn is_running_after(&self, commands: &str) -> Result<bool> {
        let mut monitor = UnixStream::connect(&self.monitor)?;
        monitor.set_read_timeout(Some(Watch::stretch(PATIENCE)))?;
        writeln!(monitor, "{commands}info status")?;
        for line in BufReader::new(monitor).lines() {
            let line = line?;
            ensure!(!line.contains("Error"), "QEMU says {line}");
            if let Some((_, status)) = line.split_once("VM status: ") {
                return Ok(status.starts_with("running"));
            }
        }
        anyhow::bail!("QEMU has closed its monitor")
    }

    /// Fails if its kernel has complained of anything up to now, or no longer answers.
    pub fn check_kernel(&self) -> Result<()> {
        let marks = self.signs.console_marks.load(SeqCst);
        self.query(&["sh", "-c", &format!("echo '<1>{CONSOLE_MARK}' >/dev/kmsg")])?;
        let seen = || Ok((self.signs.console_marks.load(SeqCst) > marks).then_some(()));
        self.watch().wait("the guest's console", PATIENCE, seen)?;
        self.watch().check()
    }

    /// Pulls its plug.
    pub fn power_off(&self) {
        if !self.signs.is_off.swap(true, SeqCst) {
            self.watch().log(&self.agent.name, "powered off");
            let mut qemu = lock(&self.qemu);
            // These fail only if it has already gone.
            let _ = (qemu.kill(), qemu.wait());
        }
    }

    /// Logs the stacks of its blocked tasks. If it no longer answers, an NMI makes its kernel panic
    /// and log those of its CPUs instead, which raises the alarm. QEMU has no NMI for arm64.
    pub fn show_stacks(&self) -> Result<()> {
        let script = ["sh", "-c", "echo w >/proc/sysrq-trigger"];
        let job = self.agent.start(&script, Sink::Quiet)?;
        if job.finish_within(TIME_TO_ANSWER).is_ok() {
            return Ok(());
        }
        self.watch().check()?;
        let mut monitor = UnixStream::connect(&self.monitor)?;
        monitor.write_all(b"nmi\n")?;
        self.watch().wait("a panic", TIME_TO_ANSWER, || Ok(None))
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        if !self.signs.is_off.load(SeqCst) && !self.watch().is_alarmed() {
            let last_check = (!self.watch().has_timed_out()).then(|| self.check_kernel());
            if self.watch().has_timed_out() {
                // The run has failed already, and this only adds to its log.
                let _ = self.show_stacks();
            }
            if let Some(Err(error)) = last_check {
                self.watch().raise(format!("{error:#}"));
            }
        }
        self.power_off();
    }
}

fn follow_console(console: impl Read, Agent { name, watch, .. }: &Agent, signs: &Signs) {
    for line in BufReader::new(console).split(b'\n').map_while(Result::ok) {
        let line = String::from_utf8_lossy(&line);
        let line = line.trim_end();
        if line.contains(CONSOLE_MARK) {
            signs.console_marks.fetch_add(1, SeqCst);
            continue;
        }
        watch.hear_console(name, line);
    }
    if !signs.is_off.load(SeqCst) {
        watch.raise(format!("{name} stopped by itself"));
    }
}

fn follow_agent(port: UnixStream, agent: &Agent, signs: &Signs) {
    let mut port = BufReader::new(port);
    while let Ok(message) = message::receive(&mut port) {
        if message.kind == Kind::Ready {
            signs.boots.fetch_add(1, SeqCst);
        } else {
            agent.deliver(message);
        }
    }
}
