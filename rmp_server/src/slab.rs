// SPDX-License-Identifier: MIT OR GPL-2.0

//! One slab, in pinned memory or spilled to a file.

use crate::ledger::Ledger;
use crate::read_ahead::SpillFile;
use anyhow::{ensure, Context};
use parking_lot::{Mutex, RwLock};
use rmp_datapath::{Mapping, Resident};
use rmp_proto::{data::Op, PAGE_SIZE};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::Arc;

/// Bytes that are spilled at a time.
const SPILL_STEP: usize = 256 << 10;
const RAMFS_MAGIC: u32 = 0x8584_58f6;

pub enum Home {
    Memory(Arc<Mapping>),
    Disk(Arc<SpillFile>),
}

pub struct Slab {
    /// Locked for writing only while the slab moves.
    pub home: RwLock<Home>,
    pub bytes: u64,
    /// The donor's clock when a request last touched it.
    pub touched_at: Arc<AtomicU64>,
    spilled: AtomicBool,
    ledger: Arc<Mutex<Ledger>>,
}

/// A file without a name, so that it goes when the slab does, however the daemon ends.
fn spill_file(directory: &Path) -> io::Result<File> {
    let file = tempfile::tempfile_in(directory)?;
    // Descriptors are handed out lowest first.
    if file.as_raw_fd() as u64 >= crate::limits::most_spill_files() {
        return Err(io::Error::other(
            "too many files are open; raise RLIMIT_NOFILE (systemd's LimitNOFILE)",
        ));
    }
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
        kind != libc::TMPFS_MAGIC && kind as u32 != RAMFS_MAGIC,
        "cannot spill to {name}, as its file system is itself in memory; name a directory on a disk"
    );
    Ok(())
}

impl Slab {
    /// A slab of zeros, if the ledger allows one.
    pub fn lease(ledger: &Arc<Mutex<Ledger>>, bytes: u64, clock: u64) -> io::Result<Option<Self>> {
        {
            let mut ledger = ledger.lock();
            if ledger.offer_in(bytes) < bytes {
                return Ok(None);
            }
            ledger.lent += bytes;
            ledger.slabs += 1;
            ledger.pin(bytes);
        }
        let mapping = Mapping::pinned(bytes as usize)
            .inspect_err(|_| Self::write_off(&mut ledger.lock(), bytes, false))?;
        let home = RwLock::new(Home::Memory(Arc::new(mapping)));
        Ok(Some(Self {
            home,
            bytes,
            touched_at: Arc::new(clock.into()),
            spilled: false.into(),
            ledger: ledger.clone(),
        }))
    }

    fn write_off(ledger: &mut Ledger, bytes: u64, spilled: bool) {
        ledger.lent -= bytes;
        ledger.slabs -= 1;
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
            let span = mapping.span(offset as usize, SPILL_STEP);
            span.ok_or(io::ErrorKind::InvalidInput)?
                .read(step.as_mut_slice());
            file.write_all_at(step.as_mut_slice(), offset)?;
        }
        // A late error must come while there is still a copy in memory.
        file.sync_data()?;
        *home = Home::Disk(SpillFile::new(file));
        self.spilled.store(true, Relaxed);
        self.ledger.lock().unpin(self.bytes);
        Ok(())
    }

    pub fn bring_back(&self) -> io::Result<()> {
        let mut mapping = Mapping::pinned(self.bytes as usize)?;
        let mut home = self.home.write();
        if let Home::Disk(file) = &*home {
            file.read(0, mapping.as_mut_slice())?;
            *home = Home::Memory(Arc::new(mapping));
            self.spilled.store(false, Relaxed);
            self.ledger.lock().pin(self.bytes);
        }
        Ok(())
    }

    /// Its memory, unless it is on disk or moving.
    pub fn resident(&self) -> Option<Resident> {
        match &*self.home.try_read()? {
            Home::Memory(memory) => Some(Resident {
                memory: memory.clone(),
                touched_at: self.touched_at.clone(),
            }),
            Home::Disk(_) => None,
        }
    }

    pub fn has(&self, row: u32, pages: usize) -> bool {
        (u64::from(row) + pages as u64) * PAGE_SIZE as u64 <= self.bytes
    }

    /// Reads or writes frames that it has, wherever it is. If it is moving, this waits.
    pub fn transfer(&self, op: Op, row: u32, pages: &mut [u8]) -> io::Result<()> {
        let offset = row as usize * PAGE_SIZE;
        match (&*self.home.read(), op) {
            (Home::Disk(file), Op::Read) => file.read(row, pages),
            (Home::Disk(file), Op::Write) => file.write(row, pages),
            (Home::Memory(memory), _) => {
                let span = memory.span(offset, pages.len());
                let span = span.ok_or(io::ErrorKind::InvalidInput)?;
                match op {
                    Op::Read => span.read(pages),
                    Op::Write => span.write(pages),
                };
                Ok(())
            }
        }
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        Self::write_off(&mut self.ledger.lock(), self.bytes, self.is_spilled());
    }
}
