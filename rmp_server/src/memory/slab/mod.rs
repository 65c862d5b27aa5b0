// SPDX-License-Identifier: MIT OR GPL-2.0

//! One slab, in pinned memory or spilled to a file. Its lock is never held over a call to the disk.

mod moving;
#[cfg(test)]
mod tests;

use crate::memory::ledger::Ledger;
use crate::memory::spill::disk::Patience;
use crate::memory::spill::file::{rows_of, SpillFile};
use parking_lot::Mutex;
use rmp_datapath::{Mapping, Resident};
use rmp_proto::PAGE_SIZE;
use rmp_session::Slab as _;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::Arc;

/// A slab's memory while it moves.
struct Marked {
    memory: Arc<Mapping>,
    /// For each row, whether it has been written here.
    written: Vec<bool>,
}

enum Home {
    Memory(Arc<Mapping>),
    /// Memory has every page. Those that are marked have yet to be copied to the disk.
    Leaving(Marked),
    Disk(Arc<SpillFile>),
    /// The file has every page, so that the move can be given up. Memory has those that are marked.
    Returning(Arc<SpillFile>, Marked),
    /// It has been given back, though a thread that the disk holds may still refer to it.
    Gone,
}

pub struct Slab {
    home: Mutex<Home>,
    pub bytes: u64,
    /// The donor's clock when a request last touched it.
    pub touched_at: Arc<AtomicU64>,
    spilled: AtomicBool,
    ledger: Arc<Mutex<Ledger>>,
}

fn indices(rows: Range<u32>) -> Range<usize> {
    rows.start as usize..rows.end as usize
}

fn load(memory: &Mapping, row: u32, pages: &mut [u8]) -> io::Result<()> {
    let span = memory.span(row as usize * PAGE_SIZE, pages.len());
    span.ok_or(ErrorKind::InvalidInput)?.read(pages);
    Ok(())
}

fn store(memory: &Mapping, row: u32, pages: &[u8]) -> io::Result<()> {
    let span = memory.span(row as usize * PAGE_SIZE, pages.len());
    span.ok_or(ErrorKind::InvalidInput)?.write(pages);
    Ok(())
}

impl Marked {
    fn store(&mut self, row: u32, pages: &[u8]) -> io::Result<()> {
        store(&self.memory, row, pages)?;
        self.written[indices(rows_of(row, pages))].fill(true);
        Ok(())
    }

    fn has(&self, rows: Range<u32>) -> bool {
        let marks = self.written.get(indices(rows));
        marks.is_some_and(|marks| !marks.contains(&false))
    }
}

impl Slab {
    /// A slab of zeros, if the ledger allows one.
    pub fn lease(ledger: &Arc<Mutex<Ledger>>, bytes: u64, clock: u64) -> io::Result<Option<Self>> {
        let lock = {
            let mut ledger = ledger.lock();
            if ledger.offer_in(bytes) < bytes {
                return Ok(None);
            }
            ledger.lent += bytes;
            ledger.slabs += 1;
            ledger.pin(bytes);
            ledger.lock
        };
        let mapping = lock
            .pin(bytes)
            .inspect_err(|_| Self::write_off(&mut ledger.lock(), bytes, false))?;
        Ok(Some(Self {
            home: Mutex::new(Home::Memory(Arc::new(mapping))),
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

    pub fn is_gone(&self) -> bool {
        matches!(*self.home.lock(), Home::Gone)
    }

    pub fn is_spilled(&self) -> bool {
        self.spilled.load(Relaxed)
    }

    pub fn file(&self) -> Option<Arc<SpillFile>> {
        match &*self.home.lock() {
            Home::Disk(file) | Home::Returning(file, _) => Some(file.clone()),
            _ => None,
        }
    }

    /// Reads frames from memory, or else returns the file that has them.
    fn try_read(&self, row: u32, pages: &mut [u8]) -> io::Result<Option<Arc<SpillFile>>> {
        match &*self.home.lock() {
            Home::Memory(memory) | Home::Leaving(Marked { memory, .. }) => load(memory, row, pages),
            Home::Returning(_, back) if back.has(rows_of(row, pages)) => {
                load(&back.memory, row, pages)
            }
            Home::Disk(file) | Home::Returning(file, _) => return Ok(Some(file.clone())),
            Home::Gone => Err(ErrorKind::NotFound.into()),
        }
        .map(|()| None)
    }

    /// Completes a write, or else returns the file that must have the pages first. They are in
    /// `written` already.
    fn try_write(
        &self,
        row: u32,
        pages: &[u8],
        written: Option<&Arc<SpillFile>>,
    ) -> io::Result<Option<Arc<SpillFile>>> {
        match &mut *self.home.lock() {
            Home::Disk(file) | Home::Returning(file, _)
                if !written.is_some_and(|written| Arc::ptr_eq(written, file)) =>
            {
                return Ok(Some(file.clone()))
            }
            Home::Disk(_) => Ok(()),
            Home::Memory(memory) => store(memory, row, pages),
            Home::Leaving(marked) | Home::Returning(_, marked) => marked.store(row, pages),
            Home::Gone => Err(ErrorKind::NotFound.into()),
        }
        .map(|()| None)
    }

    /// Reads frames, wherever they are. The disk gets a buffer of its own, as it may keep that.
    pub fn read(&self, row: u32, pages: &mut [u8], patience: &Patience) -> io::Result<()> {
        if let Some(file) = self.try_read(row, pages)? {
            let mut buffer = Mapping::new(pages.len())?;
            let read = move || file.read(row, buffer.as_mut_slice()).map(|()| buffer);
            pages.copy_from_slice(patience.run(read)?.as_mut_slice());
        }
        Ok(())
    }

    /// Writes frames, wherever they are. If the slab moves meanwhile, the write follows it.
    pub fn write(&self, row: u32, pages: &[u8], patience: &Patience) -> io::Result<()> {
        let mut written = None;
        while let Some(file) = self.try_write(row, pages, written.as_ref())? {
            let claim = file.claim(rows_of(row, pages), patience)?;
            let mut buffer = Mapping::new(pages.len())?;
            buffer.as_mut_slice().copy_from_slice(pages);
            patience.run(move || claim.write(buffer.as_mut_slice()))?;
            written = Some(file);
        }
        Ok(())
    }
}

impl rmp_session::Slab for Slab {
    fn free(&self) {
        let home = std::mem::replace(&mut *self.home.lock(), Home::Gone);
        if !matches!(home, Home::Gone) {
            drop(home);
            Self::write_off(&mut self.ledger.lock(), self.bytes, self.is_spilled());
        }
    }

    fn resident(&self) -> Option<Resident> {
        match &*self.home.lock() {
            Home::Memory(memory) => Some(Resident {
                memory: memory.clone(),
                touched_at: self.touched_at.clone(),
            }),
            _ => None,
        }
    }
}

impl Drop for Slab {
    fn drop(&mut self) {
        self.free();
    }
}
