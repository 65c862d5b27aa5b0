// SPDX-License-Identifier: MIT OR GPL-2.0

//! Runs in every guest, and starts commands for the host. It keeps answering when memory runs
//! out or swap stalls, because it is locked in RAM and exempt from the OOM killer.

use anyhow::{Context, Result};
use rmp_qemu::{
    message::{self, Kind, Message, PORT_NAME},
    sys::{checked, kill, lock},
};
use std::{
    collections::HashMap,
    ffi::OsStr,
    fs::{self, File},
    io::{self, BufReader, Read, Write},
    os::{
        fd::{AsRawFd, FromRawFd, OwnedFd},
        unix::{
            ffi::OsStrExt,
            process::{CommandExt, ExitStatusExt},
        },
    },
    process::{Child, ChildStdin, Command, Stdio},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

const PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin";

#[derive(Clone)]
struct Reporter {
    port: Arc<Mutex<File>>,
    job: u32,
}

impl Reporter {
    fn send(&self, kind: Kind, data: &[u8]) {
        // If the host has gone, there is nobody to tell.
        let _ = message::send(&mut *lock(&self.port), kind, self.job, data);
    }
}

/// KASAN lets go of freed objects only when an allocation may block. A guest that does nothing but
/// swap makes no such allocation, and its freed packets would fill all of its memory.
fn trim_quarantine() -> io::Result<()> {
    loop {
        File::open("/")?;
        thread::sleep(Duration::from_millis(50));
    }
}

fn main() -> Result<()> {
    fs::write("/proc/self/oom_score_adj", "-1000")?;
    // SAFETY: these take no pointers.
    unsafe {
        checked(libc::mlockall(libc::MCL_CURRENT))?;
        checked(libc::mlockall(libc::MCL_FUTURE | libc::MCL_ONFAULT))?;
    }
    if fs::read_to_string("/proc/cmdline")?.contains("rmp_kasan=1") {
        in_background(trim_quarantine);
    }
    let file = open_port()?;
    let port = Arc::new(Mutex::new(file.try_clone()?));
    message::send(&mut *lock(&port), Kind::Ready, 0, &[])?;

    let mut requests = BufReader::new(file);
    let mut groups = HashMap::new();
    let inputs: Arc<Mutex<HashMap<u32, Arc<ChildStdin>>>> = Arc::default();
    loop {
        let Message { kind, job, data } = message::receive(&mut requests)?;
        let reporter = Reporter {
            port: port.clone(),
            job,
        };
        match kind {
            Kind::Start => match start(&data) {
                Ok(mut child) => {
                    groups.insert(job, child.id() as i32);
                    lock(&inputs).extend(child.stdin.take().map(|input| (job, Arc::new(input))));
                    let inputs = inputs.clone();
                    in_background(move || {
                        let outcome = follow(child, &reporter);
                        lock(&inputs).remove(&job);
                        outcome
                    });
                }
                Err(error) => {
                    let cause = error.downcast_ref().map(io::Error::kind);
                    let is_missing = cause == Some(io::ErrorKind::NotFound);
                    reporter.send(Kind::Stderr, format!("{error:#}\n").as_bytes());
                    reporter.send(Kind::Exit, &[if is_missing { 127 } else { 126 }]);
                }
            },
            Kind::Input if data.is_empty() => drop(lock(&inputs).remove(&job)),
            Kind::Input => {
                let input = lock(&inputs).get(&job).cloned();
                in_background(move || {
                    // A job need not read its input.
                    let _ = input.map(|input| (&*input).write_all(&data));
                    reporter.send(Kind::Taken, &[]);
                    Ok(())
                });
            }
            Kind::Signal => {
                if let (Some(group), Some(&signal)) = (groups.get(&job), data.first()) {
                    // It may have ended just now.
                    let _ = kill(-group, signal.into());
                }
            }
            _ => anyhow::bail!("the host sent {kind:?}"),
        }
    }
}

fn in_background(work: impl FnOnce() -> io::Result<()> + Send + 'static) {
    // A stack this small never becomes a huge page.
    let thread = thread::Builder::new().stack_size(128 << 10);
    if let Err(error) = thread.spawn(|| work().inspect_err(|error| eprintln!("agent: {error}"))) {
        eprintln!("agent: cannot start a thread: {error}");
    }
}

/// The host names the port a moment after the driver has found it.
fn open_port() -> Result<File> {
    loop {
        for port in fs::read_dir("/sys/class/virtio-ports")? {
            let port = port?;
            if fs::read_to_string(port.path().join("name")).is_ok_and(|n| n.trim() == PORT_NAME) {
                let device = std::path::Path::new("/dev").join(port.file_name());
                return Ok(File::options().read(true).write(true).open(device)?);
            }
        }
        thread::sleep(Duration::from_millis(10));
    }
}

fn start(arguments: &[u8]) -> Result<Child> {
    let arguments = arguments.strip_suffix(&[0]).unwrap_or_default();
    let mut arguments = arguments.split(|&byte| byte == 0).map(OsStr::from_bytes);
    let program = arguments.next().unwrap_or_default();
    let mut command = Command::new(program);
    command
        .args(arguments)
        .process_group(0)
        .current_dir("/root");
    command
        .env_clear()
        .envs([("PATH", PATH), ("HOME", "/root"), ("USER", "root")]);
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    // SAFETY: the closure only makes system calls, on static strings.
    unsafe {
        command.pre_exec(|| {
            let flags = libc::O_WRONLY | libc::O_CLOEXEC;
            let score = checked(libc::open(c"/proc/self/oom_score_adj".as_ptr(), flags))?;
            checked(libc::write(score, c"0".as_ptr().cast(), 1) as i32).map(drop)
        })
    };
    command
        .spawn()
        .with_context(|| format!("cannot run {}", program.display()))
}

/// Relays a job's output, and reports its end even if a daemon that it started keeps the pipes.
fn follow(mut child: Child, reporter: &Reporter) -> io::Result<()> {
    // SAFETY: the call takes no pointers, and returns a descriptor that nothing else owns.
    let exit = unsafe {
        OwnedFd::from_raw_fd(checked(
            libc::syscall(libc::SYS_pidfd_open, child.id(), 0) as i32
        )?)
    };
    let stdout = child
        .stdout
        .take()
        .map(|pipe| (Kind::Stdout, OwnedFd::from(pipe)));
    let stderr = child
        .stderr
        .take()
        .map(|pipe| (Kind::Stderr, OwnedFd::from(pipe)));
    let mut pipes: Vec<_> = (stdout
        .into_iter()
        .chain(stderr)
        .map(|(kind, pipe)| (kind, File::from(pipe))))
    .collect();
    let mut exit = Some(exit);
    // One read of this size empties a pipe.
    let mut buffer = vec![0; 64 << 10];
    while exit.is_some() || !pipes.is_empty() {
        // The exit comes first, so that when it is seen, all earlier output is seen too.
        let sources = exit.iter().map(AsRawFd::as_raw_fd);
        let mut ready = readable(sources.chain(pipes.iter().map(|(_, pipe)| pipe.as_raw_fd())))?;
        let has_exited = exit.is_some() && ready.next() == Some(true);
        pipes.retain_mut(|(kind, pipe)| {
            if ready.next() != Some(true) {
                return true;
            }
            let length = pipe.read(&mut buffer).unwrap_or(0);
            reporter.send(*kind, &buffer[..length]);
            length > 0
        });
        if has_exited {
            let status = child.wait()?;
            let status = status.code().or(status.signal().map(|signal| 128 + signal));
            reporter.send(Kind::Exit, &[status.unwrap_or(255) as u8]);
            exit = None;
        }
    }
    Ok(())
}

fn readable(sources: impl Iterator<Item = i32>) -> io::Result<std::vec::IntoIter<bool>> {
    let watch = |fd| libc::pollfd {
        fd,
        events: libc::POLLIN,
        revents: 0,
    };
    let mut polls: Vec<_> = sources.map(watch).collect();
    // SAFETY: the pointer and the length are those of a live vector.
    checked(unsafe { libc::poll(polls.as_mut_ptr(), polls.len() as _, -1) })?;
    let ready: Vec<_> = polls.iter().map(|poll| poll.revents != 0).collect();
    Ok(ready.into_iter())
}
