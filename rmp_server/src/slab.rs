// SPDX-License-Identifier: MIT OR GPL-2.0

//! One slab, in pinned memory or spilled to a file.

use crate::ledger::Ledger;
use crate::memory::Mapping;
use anyhow::{ensure, Context};
use parking_lot::{Mutex, RwLock};
use rmp_proto::PAGE_SIZE;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::Arc;

/// Bytes that are spilled at a time.
const SPILL_STEP: usize = 256 << 10;

pub enum Home {
    Memory(Arc<Mapping>),
    Disk(File),
}

pub struct Slab {
    /// Locked for writing only while the slab moves.
    pub home: RwLock<Home>,
    pub bytes: u64,
    /// The donor's clock when a request last touched it.
    pub touched_at: AtomicU64,
    spilled: AtomicBool,
    ledger: Arc<Mutex<Ledger>>,
}

/// A file without a name, so that it goes when the slab does, however the daemon ends.
fn spill_file(directory: &Path) -> io::Result<File> {
    let file = tempfile::tempfile_in(directory)?;
    // The page cache would take the memory that spilling frees. Not every file system allows this.
    // SAFETY: The descriptor is open, and the call takes no pointer.
    unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFL, libc::O_DIRECT) };
    Ok(file)
}

pub fn check_spill_directory(directory: &Path) -> anyhow::Result<()> {
    let name = directory.display();
    let file = spill_file(directory).with_context(|| {
        format!("cannot spill to {name}; name a directory that the daemon can write to")
    })?;
    // SAFETY: The descriptor is open, and the call fills a `statfs`, for which zeros are valid.
    let kind = unsafe {
        let mut system: libc::statfs = std::mem::zeroed();
        libc::fstatfs(file.as_raw_fd(), &mut system);
        system.f_type
    };
    ensure!(
        kind != libc::TMPFS_MAGIC,
        "cannot spill to {name}, as tmpfs is itself in memory; name a directory on a disk"
    );
    Ok(())
}

impl Slab {
    /// A slab of zeros, if the ledger allows one.
    pub fn lease(ledger: &Arc<Mutex<Ledger>>, bytes: u64, clock: u64) -> io::Result<Option<Self>> {
        {
            let mut ledger = ledger.lock();
            if ledger.offer() < bytes {
                return Ok(None);
            }
            ledger.lent += bytes;
            ledger.pin(bytes);
        }
        let mapping = Mapping::pinned(bytes as usize)
            .inspect_err(|_| Self::write_off(&mut ledger.lock(), bytes, false))?;
        let home = RwLock::new(Home::Memory(Arc::new(mapping)));
        Ok(Some(Self {
            home,
            bytes,
            touched_at: clock.into(),
            spilled: false.into(),
            ledger: ledger.clone(),
        }))
    }

    fn write_off(ledger: &mut Ledger, bytes: u64, spilled: bool) {
        ledger.lent -= bytes;
        ledger.unpin(if spilled { 0 } else { bytes });
    }

    pub fn is_spilled(&self) -> bool {
        self.spilled.load(Relaxed)
    }

    /// Moves it to disk. `withdraw` must end all access that does not take the lock.
    pub fn spill(&self, directory: &Path, withdraw: impl FnOnce()) -> io::Result<()> {
        let (file, mut step) = (spill_file(directory)?, Mapping::new(SPILL_STEP)?);
        let mut home = self.home.write();
        let Home::Memory(mapping) = &*home else {
            return Ok(());
        };
        withdraw();
        for offset in (0..self.bytes).step_by(SPILL_STEP) {
            mapping
                .read(offset as usize, step.as_mut_slice())
                .ok_or(io::ErrorKind::InvalidInput)?;
            file.write_all_at(step.as_mut_slice(), offset)?;
        }
        // A late error must come while there is still a copy in memory.
        file.sync_data()?;
        *home = Home::Disk(file);
        self.spilled.store(true, Relaxed);
        self.ledger.lock().unpin(self.bytes);
        Ok(())
    }

    pub fn bring_back(&self) -> io::Result<()> {
        let mut mapping = Mapping::pinned(self.bytes as usize)?;
        let mut home = self.home.write();
        if let Home::Disk(file) = &*home {
            file.read_exact_at(mapping.as_mut_slice(), 0)?;
            *home = Home::Memory(Arc::new(mapping));
            self.spilled.store(false, Relaxed);
            self.ledger.lock().pin(self.bytes);
        }
        Ok(())
    }

    /// Where a row starts, if the slab has it.
    pub fn offset_of(&self, row: u32) -> Option<usize> {
        Some(row as usize * PAGE_SIZE).filter(|&offset| (offset as u64) < self.bytes)
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        Self::write_off(&mut self.ledger.lock(), self.bytes, self.is_spilled());
    }
}
