// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the kernel allows the process and its threads.

use crate::limits::{CONNECTIONS_OF_SESSION, DESCRIPTORS_FOR_LOOP, MOST_LOOPS, OWN_DESCRIPTORS};
use rustix::process::{
    getpid, getrlimit, set_dumpable_behavior, setrlimit, DumpableBehavior, Pid, Resource,
};
use std::io;
use std::sync::{Arc, LazyLock};

/// Keeps keys and pages out of core dumps, and away from debuggers without privilege.
pub fn keep_secrets() {
    let _ = set_dumpable_behavior(DumpableBehavior::NotDumpable);
}

fn change_policy(from: libc::c_int, to: libc::c_int) {
    // SAFETY: A `sched_param` is only integers, and the call reads one.
    unsafe {
        if libc::sched_getscheduler(0) == from {
            libc::sched_setscheduler(0, to, &std::mem::zeroed());
        }
    }
}

/// The calling thread keeps its share of the CPU, but no longer preempts others when it wakes.
pub fn wait_for_turns() {
    change_policy(libc::SCHED_OTHER, libc::SCHED_BATCH);
}

/// Undoes [`wait_for_turns`], which a new thread inherits.
pub fn go_first() {
    change_policy(libc::SCHED_BATCH, libc::SCHED_OTHER);
}

/// Makes a thread begin its system call again, if it is waiting in one.
pub struct Interrupter(Pid);

/// Nothing else sends it, as no socket has an owner.
const INTERRUPT: libc::c_int = libc::SIGURG;

impl Interrupter {
    /// Call it before the threads start that are to be interrupted.
    pub fn allow() -> io::Result<()> {
        // An ignored signal would wake nobody.
        signal_hook::flag::register(INTERRUPT, Arc::default())?;
        // SAFETY: A `sigset_t` is only integers, and each call touches just that one.
        unsafe {
            let mut signals = std::mem::zeroed();
            libc::sigaddset(&mut signals, INTERRUPT);
            libc::pthread_sigmask(libc::SIG_UNBLOCK, &signals, std::ptr::null_mut());
        }
        Ok(())
    }

    pub fn of_this_thread() -> Self {
        Self(rustix::thread::gettid())
    }

    pub fn interrupt(&self) {
        let (process, thread) = (getpid().as_raw_pid(), self.0.as_raw_pid());
        // SAFETY: The call takes no pointer, and reaches only this process, which handles the signal.
        unsafe { libc::syscall(libc::SYS_tgkill, process, thread, INTERRUPT) };
    }
}

/// Raises a soft limit to the hard one, and returns that. No limit is `u64::MAX`.
pub fn raise(resource: Resource) -> u64 {
    let mut limit = getrlimit(resource);
    limit.current = limit.maximum;
    let _ = setrlimit(resource, limit);
    limit.maximum.unwrap_or(u64::MAX)
}

/// Each spilled slab takes a descriptor, and half of them are left for connections.
pub fn most_spill_files() -> u64 {
    raise(Resource::Nofile) / 2
}

/// How many event loops each lane has.
pub fn loops_of_lane() -> usize {
    static LOOPS: LazyLock<usize> = LazyLock::new(|| {
        let cpus = std::thread::available_parallelism().map_or(1, usize::from);
        let affordable = raise(Resource::Nofile) / DESCRIPTORS_FOR_LOOP;
        cpus.min(affordable.clamp(1, MOST_LOOPS as u64) as usize)
    });
    *LOOPS
}

/// The clients that leave enough descriptors for reconnections, and for the operator's socket.
pub fn most_clients() -> u64 {
    let own = OWN_DESCRIPTORS + 4 * loops_of_lane() as u64;
    (raise(Resource::Nofile).saturating_sub(own) / CONNECTIONS_OF_SESSION as u64).max(1)
}

/// Each slab may take a mapping, and without mappings to spare no thread can start.
pub fn most_slabs() -> u64 {
    let text = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
    text.trim().parse().unwrap_or(65530) / 2
}

pub fn prepare() {
    raise(Resource::Nofile);
    // A limit on the size of files should fail a spill, and not end the daemon.
    // SAFETY: Ignoring a signal runs no code.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
}
