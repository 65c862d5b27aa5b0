// SPDX-License-Identifier: MIT OR GPL-2.0

//! Small wrappers over the operating system.

use anyhow::{ensure, Context, Result};
use std::{
    fs::File,
    io::{self, Read},
    process::{Command, Stdio},
    sync::{Mutex, MutexGuard, PoisonError},
};

/// Turns a system call's -1 into its error.
pub fn checked(result: libc::c_int) -> io::Result<libc::c_int> {
    match result {
        -1 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}

/// Signals a process, or a process group if `pid` is negative.
pub fn kill(pid: i32, signal: i32) -> io::Result<()> {
    // SAFETY: `kill` takes no pointers.
    checked(unsafe { libc::kill(pid, signal) }).map(drop)
}

/// Has this process killed when the thread that started it ends.
pub fn end_with_parent() -> io::Result<()> {
    // SAFETY: this `prctl` takes no pointers.
    checked(unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) }).map(drop)
}

/// Whether this process runs as root.
pub fn is_root() -> bool {
    // SAFETY: `geteuid` has no preconditions.
    unsafe { libc::geteuid() == 0 }
}

/// Runs a program on the host and returns its standard output. Failing is an error.
pub fn output(command: &mut Command) -> Result<String> {
    let result = command.stdin(Stdio::null()).output();
    let result = result.with_context(|| format!("cannot start {:?}", command.get_program()))?;
    let errors = String::from_utf8_lossy(&result.stderr);
    ensure!(result.status.success(), "{command:?} failed. {errors}");
    Ok(String::from_utf8_lossy(&result.stdout)
        .trim_end()
        .to_owned())
}

pub(crate) fn ip(arguments: &str) -> Result<()> {
    output(Command::new("ip").args(arguments.split(' '))).map(drop)
}

pub(crate) fn random_hex() -> Result<String> {
    let mut bytes = [0; 16];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(format!("{:032x}", u128::from_le_bytes(bytes)))
}

/// Adds to a line of options those that it lacks.
pub(crate) fn with_defaults(options: &str, defaults: &[(&str, &str)]) -> String {
    let lacks = |name| !options.split([' ', '=']).any(|word| word == name);
    let missing = defaults.iter().filter(|(name, _)| lacks(*name));
    missing.fold(options.to_owned(), |line, (name, value)| {
        format!("{line} {name} {value}")
    })
}

/// Locks a mutex, even one that a failed assertion has poisoned.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
