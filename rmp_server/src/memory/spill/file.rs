// SPDX-License-Identifier: MIT OR GPL-2.0

//! A spilled slab's file. One page follows the slab's, for checks of the disk.

use super::disk::{Disk, Patience};
use super::read_ahead::Copies;
use crate::limits::GLANCE;
use parking_lot::{Condvar, Mutex};
use rmp_datapath::Mapping;
use rmp_proto::PAGE_SIZE;
use rustix::fs::{fcntl_setfl, OFlags};
use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

pub struct SpillFile {
    file: ManuallyDrop<File>,
    rows: u32,
    is_direct: bool,
    pub disk: Arc<Disk>,
    pub copies: Copies,
    /// The rows of each write that may yet land, even if nobody waits for it any more.
    claims: Mutex<Vec<Range<u32>>>,
    unclaimed: Condvar,
    /// Where it last failed, unless a check has passed since.
    suspect: Mutex<Option<Range<u32>>>,
}

/// The right to write some rows.
pub struct Claim {
    file: Arc<SpillFile>,
    rows: Range<u32>,
}

/// A file without a name, so that it goes when the slab does, however the daemon ends.
pub fn nameless(directory: &Path) -> io::Result<File> {
    let file = tempfile::tempfile_in(directory)?;
    // Descriptors are handed out lowest first.
    if file.as_raw_fd() as u64 >= crate::process::most_spill_files() {
        return Err(io::Error::other(
            "too many files are open; raise RLIMIT_NOFILE (systemd's LimitNOFILE)",
        ));
    }
    Ok(file)
}

fn offset(row: u32) -> u64 {
    u64::from(row) * PAGE_SIZE as u64
}

pub fn rows_of(first: u32, pages: &[u8]) -> Range<u32> {
    first..first + (pages.len() / PAGE_SIZE) as u32
}

impl SpillFile {
    /// One for a slab of so many rows. Its spare page goes to the disk, which tries that.
    pub fn create(disk: &Arc<Disk>, directory: &Path, rows: u32) -> io::Result<Arc<Self>> {
        let mut page = Mapping::new(PAGE_SIZE)?;
        let created = disk.watch(|| {
            let file = nameless(directory)?;
            // The page cache would take the memory that spilling frees. Not every file system
            // allows this.
            let is_direct = fcntl_setfl(&file, OFlags::DIRECT).is_ok();
            file.write_all_at(page.as_mut_slice(), offset(rows))?;
            if !is_direct {
                file.sync_data()?;
            }
            Ok((file, is_direct))
        });
        let (file, is_direct) = created.inspect_err(|error| disk.note_error_of_new_file(error))?;
        Ok(Arc::new(Self {
            file: ManuallyDrop::new(file),
            rows,
            is_direct,
            disk: disk.clone(),
            copies: Copies::default(),
            claims: Mutex::default(),
            unclaimed: Condvar::new(),
            suspect: Mutex::default(),
        }))
    }

    /// Writes pages of a slab that is not yet spilled.
    pub fn fill(&self, row: u32, pages: &[u8]) -> io::Result<()> {
        self.disk
            .watch(|| self.file.write_all_at(pages, offset(row)))
            .inspect_err(|error| self.disk.note_error_of_new_file(error))
    }

    /// A late error of [`Self::fill`] must come while there is still a copy in memory.
    pub fn sync(&self) -> io::Result<()> {
        self.disk
            .watch(|| self.file.sync_data())
            .inspect_err(|error| self.disk.note_error_of_new_file(error))
    }

    fn attempt(&self, rows: Range<u32>, call: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        self.disk.watch(call).inspect_err(|error| {
            *self.suspect.lock() = Some(rows);
            self.disk.note_error(error);
        })
    }

    /// Takes no page that has been read ahead.
    pub fn read_from_disk(&self, row: u32, pages: &mut [u8]) -> io::Result<()> {
        self.attempt(rows_of(row, pages), || {
            self.file.read_exact_at(pages, offset(row))
        })
    }

    pub fn read(&self, row: u32, pages: &mut [u8]) -> io::Result<()> {
        let copied = self.copies.take(row, pages);
        match &mut pages[copied as usize * PAGE_SIZE..] {
            [] => Ok(()),
            rest => self.read_from_disk(row + copied, rest),
        }
    }

    /// Waits until no earlier write can land on these rows.
    pub fn claim(self: &Arc<Self>, rows: Range<u32>, patience: &Patience) -> io::Result<Claim> {
        let mut claims = self.claims.lock();
        let overlaps = |other: &Range<u32>| other.start < rows.end && rows.start < other.end;
        while claims.iter().any(overlaps) {
            patience.lasts()?;
            self.unclaimed.wait_for(&mut claims, GLANCE);
        }
        claims.push(rows.clone());
        let file = self.clone();
        Ok(Claim { file, rows })
    }

    pub fn is_suspect(&self) -> bool {
        self.suspect.lock().is_some()
    }

    /// Writes and reads its spare page, and reads again where it last failed.
    pub fn check(&self) -> io::Result<()> {
        let suspect = self.suspect.lock().take();
        if let Some(rows) = suspect {
            self.read_from_disk(
                rows.start,
                Mapping::new(rows.len() * PAGE_SIZE)?.as_mut_slice(),
            )?;
        }
        let mut page = Mapping::new(PAGE_SIZE)?;
        self.attempt(self.rows..self.rows + 1, || {
            self.file
                .write_all_at(page.as_mut_slice(), offset(self.rows))?;
            if !self.is_direct {
                self.file.sync_data()?;
            }
            self.file
                .read_exact_at(page.as_mut_slice(), offset(self.rows))
        })
    }
}

impl Drop for SpillFile {
    fn drop(&mut self) {
        // SAFETY: The field is not used again.
        self.disk
            .close(unsafe { ManuallyDrop::take(&mut self.file) });
    }
}

impl Claim {
    pub fn write(self, pages: &[u8]) -> io::Result<()> {
        let (file, rows) = (&self.file, self.rows.clone());
        let result = file.attempt(rows.clone(), || {
            file.file.write_all_at(pages, offset(rows.start))
        });
        // Any copy that is announced after this is read after the write.
        file.copies.discard(rows);
        result
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.file.claims.lock().retain(|rows| *rows != self.rows);
        self.file.unclaimed.notify_all();
    }
}
