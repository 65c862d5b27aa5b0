// SPDX-License-Identifier: MIT OR GPL-2.0

//! The limits of the process.

/// Keeps keys and pages out of core dumps, and away from debuggers without privilege.
pub fn keep_secrets() {
    // SAFETY: The call takes no pointer.
    unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0, 0, 0, 0) };
}

/// The calling thread keeps its share of the CPU, but no longer preempts others when it wakes.
pub fn wait_for_turns() {
    // SAFETY: A `sched_param` is only integers, and the call reads one.
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}

/// Undoes [`wait_for_turns`], which a new thread inherits.
pub fn go_first() {
    // SAFETY: A `sched_param` is only integers, and the call reads one.
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_BATCH {
            libc::sched_setscheduler(0, libc::SCHED_OTHER, &std::mem::zeroed());
        }
    }
}

/// Raises a soft limit to the hard one, and returns that.
pub fn raise(resource: libc::__rlimit_resource_t) -> u64 {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: Both calls get a valid `rlimit`.
    unsafe {
        libc::getrlimit(resource, &mut limit);
        limit.rlim_cur = limit.rlim_max;
        libc::setrlimit(resource, &limit);
    }
    limit.rlim_cur
}

/// Each spilled slab takes a descriptor, and half of them are left for connections.
pub fn most_spill_files() -> u64 {
    raise(libc::RLIMIT_NOFILE) / 2
}

/// Each slab may take a mapping, and without mappings to spare no thread can start.
pub fn most_slabs() -> u64 {
    let text = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
    text.trim().parse().unwrap_or(65530) / 2
}

pub fn prepare() {
    raise(libc::RLIMIT_NOFILE);
    // A limit on the size of files should fail a spill, and not end the daemon.
    // SAFETY: Ignoring a signal runs no code.
    unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
}
