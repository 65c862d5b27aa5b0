// SPDX-License-Identifier: MIT OR GPL-2.0

//! Copies a slab to the disk or back while it stays in use. Only one thread does so.

use super::{indices, load, Home, Marked, Slab};
use crate::limits::MOST_ROUNDS;
use crate::memory::spill::disk::Disk;
use crate::memory::spill::file::SpillFile;
use rmp_datapath::Mapping;
use rmp_proto::{MIN_SLAB_PAGES, PAGE_SIZE};
use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::Arc;

/// Rows that are copied at a time.
const STEP: u32 = MIN_SLAB_PAGES;

impl Slab {
    fn rows(&self) -> u32 {
        (self.bytes / PAGE_SIZE as u64) as u32
    }

    fn steps(&self) -> impl Iterator<Item = u32> {
        (0..self.rows()).step_by(STEP as usize)
    }

    /// Moves it to disk, and returns whether it has gone there. `withdraw` must end all access
    /// that does not take the lock.
    pub fn spill(
        &self,
        disk: &Arc<Disk>,
        directory: &Path,
        withdraw: impl FnOnce(),
    ) -> io::Result<bool> {
        let file = SpillFile::create(disk, directory, self.rows())?;
        {
            let mut home = self.home.lock();
            let Home::Memory(memory) = &*home else {
                return Ok(false);
            };
            *home = Home::Leaving(Marked {
                memory: memory.clone(),
                written: vec![true; self.rows() as usize],
            });
        }
        withdraw();
        let result = self.copy_out(file);
        let mut home = self.home.lock();
        if let Home::Leaving(Marked { memory, .. }) = &*home {
            *home = Home::Memory(memory.clone());
        }
        result
    }

    fn copy_out(&self, file: Arc<SpillFile>) -> io::Result<bool> {
        let mut buffer = Mapping::new(STEP as usize * PAGE_SIZE)?;
        let buffer = buffer.as_mut_slice();
        for _ in 0..MOST_ROUNDS {
            for row in self.steps() {
                {
                    let Home::Leaving(marked) = &mut *self.home.lock() else {
                        return Ok(false);
                    };
                    let written = &mut marked.written[indices(row..row + STEP)];
                    if !written.contains(&true) {
                        continue;
                    }
                    written.fill(false);
                    load(&marked.memory, row, buffer)?;
                }
                file.fill(row, buffer)?;
            }
            file.sync()?;
            let mut home = self.home.lock();
            if matches!(&*home, Home::Leaving(marked) if !marked.written.contains(&true)) {
                let memory = std::mem::replace(&mut *home, Home::Disk(file));
                self.spilled.store(true, Relaxed);
                self.ledger.lock().unpin(self.bytes);
                // Unmapping takes a while, for which no request should wait.
                drop((home, memory));
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub fn bring_back(&self) -> io::Result<()> {
        let lock = self.ledger.lock().lock;
        let back = Marked {
            memory: Arc::new(lock.pin(self.bytes)?),
            written: vec![false; self.rows() as usize],
        };
        let file = {
            let mut home = self.home.lock();
            let Home::Disk(file) = &*home else {
                return Ok(());
            };
            let file = file.clone();
            *home = Home::Returning(file.clone(), back);
            file
        };
        let result = self.copy_in(&file);
        let mut home = self.home.lock();
        match (&*home, &result) {
            (Home::Returning(_, back), Ok(())) => {
                *home = Home::Memory(back.memory.clone());
                self.spilled.store(false, Relaxed);
                self.ledger.lock().pin(self.bytes);
            }
            (Home::Returning(..), Err(_)) => *home = Home::Disk(file),
            _ => {}
        }
        result
    }

    fn copy_in(&self, file: &SpillFile) -> io::Result<()> {
        let mut buffer = Mapping::new(STEP as usize * PAGE_SIZE)?;
        for first in self.steps() {
            file.read_from_disk(first, buffer.as_mut_slice())?;
            let Home::Returning(_, back) = &mut *self.home.lock() else {
                break;
            };
            for (row, page) in (first..).zip(buffer.as_mut_slice().chunks(PAGE_SIZE)) {
                // What a client has written meanwhile is newer.
                if !back.has(row..row + 1) {
                    back.store(row, page)?;
                }
            }
        }
        Ok(())
    }
}
