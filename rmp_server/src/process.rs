// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the kernel allows the process and its threads.

use rustix::process::{getrlimit, set_dumpable_behavior, setrlimit, DumpableBehavior, Resource};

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
