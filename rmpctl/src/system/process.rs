// SPDX-License-Identifier: MIT OR GPL-2.0

//! This process, and the programs that it runs.

use anyhow::{anyhow, bail, Result};
use rustix::{
    event::{poll, PollFd, PollFlags, Timespec},
    mm::{mlockall, MlockAllFlags as Lock},
    process::{configure_io_flusher_behavior, set_dumpable_behavior, DumpableBehavior},
};
use std::{
    env,
    ffi::OsStr,
    fs, io,
    os::fd::BorrowedFd,
    panic::resume_unwind,
    process::{Command, Output, Stdio},
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

/// The result of a system call that fails with -1.
pub fn check(result: libc::c_int) -> io::Result<libc::c_int> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(result),
    }
}

/// An errno's description, as a phrase.
pub fn describe_errno(errno: u64) -> String {
    describe(&io::Error::from_raw_os_error((errno as i32).wrapping_abs()))
}

/// An error's description, as a phrase.
pub fn describe(error: &io::Error) -> String {
    let text = error.to_string().to_lowercase();
    text.split(" (os error").next().unwrap_or(&text).into()
}

/// Keeps keys out of core dumps, and lets `rmpctl status | head` end quietly.
pub fn prepare() {
    let _ = set_dumpable_behavior(DumpableBehavior::NotDumpable);
    // SAFETY: the default action runs no code of ours.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
}

/// Keeps this process out of swap, which may be stalled, and away from the OOM killer.
///
/// Pages are locked only as they are touched, since memory may be nearly gone.
pub fn stay_resident() {
    let _ = mlockall(Lock::CURRENT | Lock::FUTURE | Lock::ONFAULT);
    let _ = fs::write("/proc/self/oom_score_adj", "-1000");
}

/// For a process that must go on while swap is stalled: none of its code needs reading in, and none
/// of its allocations waits for a page-out.
pub fn stay_out_of_reclaim() {
    let _ = mlockall(Lock::CURRENT);
    let _ = mlockall(Lock::FUTURE | Lock::ONFAULT);
    let _ = configure_io_flusher_behavior(true);
}

/// A thread whose stack is too small to become a huge page, as it may be locked in memory.
pub fn thread() -> thread::Builder {
    thread::Builder::new().stack_size(512 << 10)
}

/// Does work that mostly waits on all of the items at once, as far as there are threads.
pub fn side_by_side<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let work = &work;
    thread::scope(|scope| {
        let start = |item| thread().spawn_scoped(scope, move || work(item));
        let threads: Vec<_> = items.iter().map(start).collect();
        let finish = |(item, started): (_, io::Result<thread::ScopedJoinHandle<R>>)| match started {
            Ok(thread) => thread.join().unwrap_or_else(|panic| resume_unwind(panic)),
            Err(_) => work(item),
        };
        items.iter().zip(threads).map(finish).collect()
    })
}

/// Sleeps, but not past a signal or input. Returns whether there is some to read.
pub fn nap(time: Duration, input: Option<BorrowedFd>) -> bool {
    let mut input = input.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN));
    let time = Timespec::try_from(time).ok();
    poll(input.as_mut_slice(), time.as_ref()).is_ok_and(|ready| ready > 0)
}

static RELOAD: AtomicBool = AtomicBool::new(false);

/// From now on SIGHUP only makes [`take_reload`] true, once.
pub fn reload_on_hangup() {
    extern "C" fn note(_: libc::c_int) {
        RELOAD.store(true, Ordering::Relaxed);
    }
    // SAFETY: the handler only stores to an atomic.
    unsafe { libc::signal(libc::SIGHUP, note as *const () as libc::sighandler_t) };
}

pub fn take_reload() -> bool {
    RELOAD.swap(false, Ordering::Relaxed)
}

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// From now on a signal to stop only makes [`interrupted`] true, so that the caller can tidy up.
pub fn defer_interrupts() {
    extern "C" fn note(_: libc::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    for signal in [libc::SIGINT, libc::SIGTERM, libc::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        unsafe {
            // What nohup ignores stays ignored.
            if libc::signal(signal, note as *const () as libc::sighandler_t) == libc::SIG_IGN {
                libc::signal(signal, libc::SIG_IGN);
            }
        }
    }
}

pub fn interrupted() -> bool {
    INTERRUPTED.load(Ordering::Relaxed)
}

/// Runs a system tool, and gives what it said however it ends.
pub fn output(program: &str, arguments: &[impl AsRef<OsStr>]) -> Result<Output> {
    // `su` without a dash, and cron, leave out the folders that these tools live in.
    let path = env::var("PATH").unwrap_or_else(|_| "/usr/bin:/bin".into()) + ":/usr/sbin:/sbin";
    Command::new(program)
        .args(arguments)
        .env("PATH", path)
        .stdin(Stdio::null())
        .output()
        .map_err(|error| anyhow!("cannot run {program}: {}", describe(&error)))
}

/// The same, but it fails if the tool does.
pub fn succeed(program: &str, arguments: &[impl AsRef<OsStr>]) -> Result<Output> {
    let output = output(program, arguments)?;
    if !output.status.success() {
        match String::from_utf8_lossy(&output.stderr).trim() {
            "" => bail!("{program} ended with {}", output.status),
            said => bail!("{}", said.replace('\n', "; ")),
        }
    }
    Ok(output)
}

/// Runs a system tool, and gives its output.
pub fn run(program: &str, arguments: &[impl AsRef<OsStr>]) -> Result<String> {
    let output = succeed(program, arguments)?;
    Ok(String::from_utf8_lossy(&output.stdout).trim().into())
}
