// SPDX-License-Identifier: MIT OR GPL-2.0

//! Brings announced pages of spilled slabs up into a bounded amount of RAM.
//!
//! A copy belongs to its slab's file, so it goes when the slab moves or is released, and no write
//! can pass it by. A read takes the copy, and waits for no other page than its own.

use super::file::{rows_of, SpillFile};
use crate::donor::Donor;
use crate::limits::{MOST_COPIES, READERS};
use crate::memory::pool::{Pool, Urgency};
use crate::session::Session;
use parking_lot::Mutex;
use rmp_datapath::Mapping;
use rmp_proto::{control::SpillHealth, data::Address, PAGE_SIZE};
use std::collections::{hash_map::Entry, HashMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

struct PageCopy {
    file: Weak<SpillFile>,
    row: u32,
    announced_at: Instant,
    /// Locked while the disk fills it.
    page: Mutex<Option<Mapping>>,
}

/// The pages that have been read ahead from one file.
#[derive(Default)]
pub struct Copies(Mutex<HashMap<u32, Arc<PageCopy>>>);

impl Copies {
    fn remove(&self, row: u32) -> Option<Arc<PageCopy>> {
        self.0.lock().remove(&row)
    }

    /// Fills pages up to the first that has no copy, and returns how many those are.
    pub fn take(&self, first: u32, pages: &mut [u8]) -> u32 {
        let rows = rows_of(first, pages);
        for (row, into) in rows.clone().zip(pages.chunks_exact_mut(PAGE_SIZE)) {
            let Some(mut page) = self.remove(row).and_then(|copy| copy.page.lock().take()) else {
                self.discard(row..rows.end);
                return row - first;
            };
            into.copy_from_slice(page.as_mut_slice());
        }
        rows.end - first
    }

    pub fn discard(&self, rows: Range<u32>) {
        rows.for_each(|row| drop(self.remove(row)));
    }
}

pub struct ReadAhead {
    /// Oldest first.
    copies: Mutex<VecDeque<Weak<PageCopy>>>,
    readers: Arc<Pool>,
    pub pages: AtomicU64,
}

/// Takes in a client's announcement. Frames that are in memory, or not its own, are ignored.
pub fn announce(donor: &Donor, session: &Session, frames: &[Address]) {
    for &Address { slab, row } in frames {
        let slab = session.slab(slab).filter(|_| row < session.slab_pages);
        if let Some(file) = slab.and_then(|slab| slab.file()) {
            donor.read_ahead.add(&file, row);
        }
    }
}

impl ReadAhead {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            copies: Mutex::default(),
            readers: Pool::new("read-ahead", READERS),
            pages: 0.into(),
        })
    }

    fn add(self: &Arc<Self>, file: &Arc<SpillFile>, row: u32) {
        let mut copies = self.copies.lock();
        if copies.len() >= MOST_COPIES {
            copies.retain(|copy| copy.strong_count() > 0);
        }
        if copies.len().max(self.readers.waiting()) >= MOST_COPIES {
            return;
        }
        if let Entry::Vacant(place) = file.copies.0.lock().entry(row) {
            let copy = place.insert(Arc::new(PageCopy {
                file: Arc::downgrade(file),
                row,
                announced_at: Instant::now(),
                page: Mutex::new(None),
            }));
            let (shared, copy) = (self.clone(), Arc::downgrade(copy));
            copies.push_back(copy.clone());
            self.readers
                .add(Urgency::Bulk, move || _ = shared.fill(&copy));
        }
    }

    pub fn drop_older_than(&self, age: Duration) {
        let mut copies = self.copies.lock();
        while let Some(copy) = copies.front().map(Weak::upgrade) {
            if let Some(copy) = copy {
                if copy.announced_at.elapsed() < age {
                    return;
                }
                copy.file.upgrade().map(|file| file.copies.remove(copy.row));
            }
            copies.pop_front();
        }
    }

    /// If this fails, the client's own read will meet the error and report it.
    fn fill(&self, copy: &Weak<PageCopy>) -> Option<()> {
        let copy = copy.upgrade()?;
        let (mut place, file) = (copy.page.lock(), copy.file.upgrade()?);
        (file.disk.health() == SpillHealth::Working).then_some(())?;
        let mut page = Mapping::new(PAGE_SIZE).ok()?;
        file.read_from_disk(copy.row, page.as_mut_slice()).ok()?;
        *place = Some(page);
        self.pages.fetch_add(1, Relaxed);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{limits::COPY_LIFETIME, memory::spill::disk::Disk};

    /// A file of zeros, of which these rows have been announced and read ahead.
    fn announced(rows: Range<u32>) -> (Arc<ReadAhead>, Arc<SpillFile>) {
        let file = SpillFile::create(&Disk::new(), &std::env::temp_dir(), rows.end).unwrap();
        let ahead = ReadAhead::new();
        rows.for_each(|row| ahead.add(&file, row));
        let start = Instant::now();
        while ahead.pages.load(Relaxed) < file.copies.0.lock().len() as u64 {
            assert!(start.elapsed() < COPY_LIFETIME);
            std::thread::sleep(Duration::from_millis(1));
        }
        (ahead, file)
    }

    fn first_bytes<const N: usize>(file: &SpillFile, row: u32) -> [u8; N] {
        let mut pages = filled(N, 9);
        file.read(row, pages.as_mut_slice()).unwrap();
        std::array::from_fn(|page| pages.as_mut_slice()[page * PAGE_SIZE])
    }

    fn filled(pages: usize, byte: u8) -> Mapping {
        let mut pages = Mapping::new(pages * PAGE_SIZE).unwrap();
        pages.as_mut_slice().fill(byte);
        pages
    }

    fn write(file: &Arc<SpillFile>, row: u32, byte: u8) {
        let claim = file.claim(row..row + 1, &file.disk.patience(Urgency::Bulk, &|| true));
        claim
            .unwrap()
            .write(filled(1, byte).as_mut_slice())
            .unwrap();
    }

    #[test]
    fn a_copy_serves_one_read_unless_it_is_overwritten_or_old() {
        let (ahead, file) = announced(0..5);
        // Behind its back, to show where each read comes from.
        file.fill(0, filled(5, 1).as_mut_slice()).unwrap();
        write(&file, 2, 2);
        assert_eq!(first_bytes(&file, 0), [0, 0, 2]);
        assert_eq!(first_bytes(&file, 1), [1]);
        assert_eq!(first_bytes(&file, 3), [0]);
        ahead.drop_older_than(Duration::ZERO);
        assert_eq!(first_bytes(&file, 4), [1]);
    }

    #[test]
    fn copies_are_bounded_and_reads_make_room() {
        let (ahead, file) = announced(0..3000);
        assert_eq!(file.copies.0.lock().len(), MOST_COPIES);
        first_bytes::<100>(&file, 0);
        ahead.add(&file, 2999);
        assert!(file.copies.0.lock().contains_key(&2999));
    }

    #[test]
    fn a_read_returns_the_last_write_however_announcements_race() {
        let (ahead, file) = announced(0..1);
        std::thread::scope(|scope| {
            let client = scope.spawn(|| {
                for byte in (0..=255).cycle().take(3000) {
                    write(&file, 0, byte);
                    if byte % 2 == 0 {
                        assert_eq!(first_bytes(&file, 0), [byte]);
                    }
                    ahead.add(&file, 0);
                    std::thread::sleep(Duration::from_micros(byte.into()));
                }
            });
            while !client.is_finished() {
                ahead.add(&file, 0);
                std::thread::sleep(Duration::from_micros(20));
            }
        });
    }
}
