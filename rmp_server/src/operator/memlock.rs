// SPDX-License-Identifier: MIT OR GPL-2.0

//! Keeps the daemon out of swap: two machines that lend to each other would otherwise deadlock.
//!
//! Once all of a process is locked, each of its mappings counts in full against a finite memlock
//! limit, and an allocation past that ends the process. So room is set aside for the daemon's own
//! work first, and slabs get the rest.

use crate::process;
use anyhow::{bail, Result};
use parking_lot::Mutex;
use procfs::{process::Status, FromRead};
use rmp_config::Size;
use rmp_datapath::Mapping;
use rustix::mm::{mlockall, MlockAllFlags};
use std::io;

const MIB: u64 = 1 << 20;
/// For the heap's growth, and for threads that are on their way in or out.
const SLACK: u64 = 3 * MIB;
/// A client's buffers.
const CLIENT: u64 = 5 * MIB;
/// The spill disk's threads and their buffers, and the pages that are read ahead.
const SPILL: u64 = 50 * MIB;
/// A client's requests that wait for that disk.
const CLIENT_SPILL: u64 = 18 * MIB;
/// The tables of even the smallest slabs take less than one part in this many of their size.
const TABLES: u64 = 256;

pub const ADVICE: &str = "raise it with `ulimit -l unlimited` or systemd's LimitMEMLOCK=infinity";

/// How a finite limit is shared out.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub limit: u64,
    /// What the daemon had mapped when it was ready.
    base: u64,
    spills: bool,
    /// The most clients that it has had at once. The C library may keep what they have used.
    clients: u64,
}

impl Budget {
    /// What the daemon needs for itself with this many clients.
    fn own(&self, clients: u64) -> u64 {
        let spill = u64::from(self.spills) * (SPILL + clients * CLIENT_SPILL);
        self.base + SLACK + clients * CLIENT + spill
    }

    fn left_by(&self, clients: u64) -> Option<u64> {
        let left = self.limit.checked_sub(self.own(clients))?;
        Some(left - left / TABLES)
    }

    /// The most that slabs may take. One more client can still connect, if only to ask.
    pub fn for_slabs(&self) -> u64 {
        self.left_by(self.clients + 1).unwrap_or(0)
    }

    /// Sets room aside for this many clients, and returns whether the slabs leave enough.
    pub fn admit(&mut self, clients: u64, pinned: u64) -> bool {
        if self.left_by(clients).is_some_and(|left| left >= pinned) {
            self.clients = self.clients.max(clients);
        }
        clients <= self.clients
    }

    /// The same for a spill disk.
    pub fn admit_spill(&mut self, pinned: u64) -> bool {
        let wanted = Self {
            spills: true,
            ..*self
        };
        self.spills |= (wanted.left_by(self.clients)).is_some_and(|left| left >= pinned);
        self.spills
    }
}

/// How the daemon's own memory is kept.
#[derive(Clone, Copy, Debug, Default)]
pub enum Lock {
    /// It is locked, and no limit binds.
    #[default]
    Unlimited,
    /// It is locked, and shares the limit with the slabs.
    Shared(Budget),
    /// Only slabs are locked.
    Missing,
}

/// The limit, unless there is none or the daemon is exempt from it.
pub fn limit() -> Option<u64> {
    let limit = process::raise(rustix::process::Resource::Memlock);
    let binds =
        limit != libc::RLIM_INFINITY && !Mapping::may_pin(limit.saturating_add(MIB) as usize);
    binds.then_some(limit)
}

/// Fails if the limit is below this.
pub fn check(bytes: u64) -> Result<()> {
    match limit() {
        Some(limit) if bytes > limit => bail!(
            "cannot pin {}, as the memlock limit (RLIMIT_MEMLOCK) is {}; {ADVICE}, or lend less",
            Size(bytes),
            Size(limit)
        ),
        _ => Ok(()),
    }
}

/// A figure of the process, in bytes.
fn figure(kib: fn(Status) -> Option<u64>) -> Option<u64> {
    kib(Status::from_file("/proc/self/status").ok()?).map(|kib| kib << 10)
}

/// Both calls lock future mappings, as a thread may map its signal stack between them.
fn lock_all() -> io::Result<()> {
    mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE)?;
    Ok(mlockall(MlockAllFlags::ONFAULT | MlockAllFlags::FUTURE)?)
}

/// Locking, between its two steps.
pub enum Begun {
    Done(io::Result<()>),
    /// Under this limit it must wait until the daemon's size is known.
    Limited(u64),
}

/// Call it before any thread starts.
pub fn begin() -> Begun {
    let Some(limit) = limit() else {
        return Begun::Done(lock_all());
    };
    // Each further arena would count as 64 MiB.
    // SAFETY: The call takes no pointer.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    Begun::Limited(limit)
}

impl Begun {
    /// Call it once all libraries are loaded, and before any client comes.
    pub fn finish(self, spills: bool) -> Lock {
        let locked = match self {
            Self::Done(result) => result.map(|()| Lock::Unlimited),
            Self::Limited(limit) => lock_within(limit, spills).map(Lock::Shared),
        };
        locked.unwrap_or_else(|error| {
            log!(Operator: "warning: the daemon itself can be swapped out, though its slabs cannot: {error}");
            Lock::Missing
        })
    }
}

fn lock_within(limit: u64, spills: bool) -> io::Result<Budget> {
    let budget = Budget {
        limit,
        base: figure(|status| status.vmsize)
            .ok_or_else(|| io::Error::other("/proc is not mounted"))?,
        spills,
        clients: 1,
    };
    if budget.for_slabs() < MIB {
        return Err(io::Error::other(format!(
            "it needs {} beside what it lends, and the memlock limit (RLIMIT_MEMLOCK) is {}; {ADVICE}",
            Size(budget.own(2).next_multiple_of(MIB) + MIB),
            Size(limit)
        )));
    }
    lock_all().map(|()| budget)
}

impl Lock {
    pub fn budget(&mut self) -> Option<&mut Budget> {
        match self {
            Self::Shared(budget) => Some(budget),
            _ => None,
        }
    }

    /// The most that slabs may take, if the limit is shared.
    pub fn for_slabs(mut self) -> Option<u64> {
        self.budget().map(|budget| budget.for_slabs())
    }

    /// Memory for a slab. The kernel's count decides, as the ledger's lacks slabs that are on
    /// their way back from the disk, or that have been freed and are still registered.
    pub fn pin(self, bytes: u64) -> io::Result<Mapping> {
        static PINNING: Mutex<()> = Mutex::new(());
        let Self::Shared(budget) = self else {
            return Mapping::pinned(bytes as usize);
        };
        let _alone = PINNING.lock();
        if figure(|status| status.vmlck).is_some_and(|locked| locked + bytes + SLACK > budget.limit)
        {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        Mapping::pinned(bytes as usize)
    }
}

#[test]
fn a_client_is_admitted_only_where_the_slabs_leave_it_room() {
    for spills in [false, true] {
        let mut budget = Budget {
            limit: 200 * MIB,
            base: 10 * MIB,
            spills,
            clients: 1,
        };
        let full = budget.for_slabs();
        assert!(budget.admit(2, full) && !budget.admit(3, full));
        assert!(budget.for_slabs() < full);
        // Those that have been admitted can always come back.
        assert!(budget.admit(2, budget.limit));
        assert!(budget.admit(3, budget.for_slabs()) && !budget.admit(40, 0));
    }
}

#[test]
fn a_spill_disk_is_admitted_only_where_the_slabs_leave_it_room() {
    let mut budget = Budget {
        limit: 200 * MIB,
        base: 10 * MIB,
        spills: false,
        clients: 1,
    };
    let full = budget.for_slabs();
    assert!(!budget.admit_spill(full) && budget.for_slabs() == full);
    assert!(budget.admit_spill(full / 2) && budget.for_slabs() < full - SPILL);
    assert!(budget.admit_spill(full));
}
