// SPDX-License-Identifier: MIT OR GPL-2.0

//! Brings announced pages of spilled slabs up into a bounded amount of RAM.
//!
//! A copy belongs to its slab's file, so it goes when the slab moves or is released, and no write
//! can pass it by. A read takes the copy, and waits for no other page than its own.

use crate::donor::Donor;
use crate::session::Session;
use crate::slab::Home;
use parking_lot::{Condvar, Mutex, MutexGuard};
use rmp_datapath::Mapping;
use rmp_proto::{data::Address, PAGE_SIZE};
use std::collections::{hash_map::Entry, HashMap, VecDeque};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

/// Pages that are held or awaited for all clients together (8 MiB).
const MOST_COPIES: usize = 2048;
/// Threads that read ahead, and so the most requests that this has on the disk.
const READERS: usize = 8;
/// A copy that has not been read after this long is dropped.
const LIFETIME: Duration = Duration::from_secs(30);

struct PageCopy {
    file: Weak<SpillFile>,
    row: u32,
    announced_at: Instant,
    /// Locked while the disk fills it.
    page: Mutex<Option<Mapping>>,
}

/// A spilled slab's file, with the pages that have been read ahead from it.
pub struct SpillFile {
    file: File,
    copies: Mutex<HashMap<u32, Arc<PageCopy>>>,
}

impl SpillFile {
    pub fn new(file: File) -> Arc<Self> {
        Arc::new(Self {
            file,
            copies: Mutex::default(),
        })
    }

    fn take_copy(&self, row: u32) -> Option<Arc<PageCopy>> {
        self.copies.lock().remove(&row)
    }

    pub fn read(&self, row: u32, pages: &mut [u8]) -> io::Result<()> {
        let mut rows = (row..).zip(pages.chunks_exact_mut(PAGE_SIZE));
        let missing = rows.find_map(|(row, into)| {
            match self.take_copy(row).and_then(|copy| copy.page.lock().take()) {
                Some(mut page) => {
                    into.copy_from_slice(page.as_mut_slice());
                    None
                }
                None => Some(row),
            }
        });
        let Some(first) = missing else {
            return Ok(());
        };
        let rest = &mut pages[(first - row) as usize * PAGE_SIZE..];
        self.drop_copies(first, rest);
        self.file.read_exact_at(rest, offset(first))
    }

    pub fn write(&self, row: u32, pages: &[u8]) -> io::Result<()> {
        let result = self.file.write_all_at(pages, offset(row));
        // Any copy that is announced after this is read after the write.
        self.drop_copies(row, pages);
        result
    }

    fn drop_copies(&self, row: u32, pages: &[u8]) {
        (row..)
            .take(pages.len() / PAGE_SIZE)
            .for_each(|row| drop(self.take_copy(row)));
    }
}

fn offset(row: u32) -> u64 {
    u64::from(row) * PAGE_SIZE as u64
}

#[derive(Default)]
struct Lists {
    /// All copies, and those that no reader has begun on. Both are oldest first.
    all: VecDeque<Weak<PageCopy>>,
    unread: VecDeque<Weak<PageCopy>>,
    readers: usize,
}

impl Lists {
    fn drop_older_than(&mut self, age: Duration) {
        while let Some(copy) = self.all.front().map(Weak::upgrade) {
            if let Some(copy) = copy {
                if copy.announced_at.elapsed() < age {
                    return;
                }
                copy.file.upgrade().map(|file| file.take_copy(copy.row));
            }
            self.all.pop_front();
        }
    }
}

#[derive(Default)]
pub struct ReadAhead {
    lists: Mutex<Lists>,
    work: Condvar,
    pub pages: AtomicU64,
}

/// Takes in a client's announcement. Frames that are in memory, or not its own, are ignored.
pub fn announce(donor: &Donor, session: &Session, frames: &[Address]) {
    for &Address { slab, row } in frames {
        let slab = session.slab(slab).filter(|slab| slab.has(row, 1));
        if let Some(Home::Disk(file)) = slab
            .as_ref()
            .and_then(|slab| slab.home.try_read())
            .as_deref()
        {
            donor.read_ahead.add(file, row);
        };
    }
}

impl ReadAhead {
    fn add(self: &Arc<Self>, file: &Arc<SpillFile>, row: u32) {
        let mut lists = self.lists.lock();
        if lists.all.len().max(lists.unread.len()) >= MOST_COPIES {
            lists.all.retain(|copy| copy.strong_count() > 0);
            lists.unread.retain(|copy| copy.strong_count() > 0);
        }
        if lists.all.len() >= MOST_COPIES {
            return;
        }
        if lists.readers < READERS {
            let shared = self.clone();
            lists.readers += usize::from(
                crate::thread("read-ahead")
                    .spawn(move || shared.serve())
                    .is_ok(),
            );
        }
        if let Entry::Vacant(place) = file.copies.lock().entry(row) {
            let copy = place.insert(Arc::new(PageCopy {
                file: Arc::downgrade(file),
                row,
                announced_at: Instant::now(),
                page: Mutex::new(None),
            }));
            lists.all.push_back(Arc::downgrade(copy));
            lists.unread.push_back(Arc::downgrade(copy));
            self.work.notify_one();
        }
    }

    /// A reader's thread, which lasts while there are copies.
    fn serve(&self) {
        let mut lists = self.lists.lock();
        loop {
            lists.drop_older_than(LIFETIME);
            match lists.unread.pop_front() {
                Some(copy) => drop(MutexGuard::unlocked(&mut lists, || self.fill(&copy))),
                None if lists.all.is_empty() => return lists.readers -= 1,
                None => drop(self.work.wait_for(&mut lists, LIFETIME / 8)),
            }
        }
    }

    /// If this fails, the client's own read will meet the error and report it.
    fn fill(&self, copy: &Weak<PageCopy>) -> Option<()> {
        let copy = copy.upgrade()?;
        let (mut place, file) = (copy.page.lock(), copy.file.upgrade()?);
        let mut page = Mapping::new(PAGE_SIZE).ok()?;
        file.file
            .read_exact_at(page.as_mut_slice(), offset(copy.row))
            .ok()?;
        *place = Some(page);
        self.pages.fetch_add(1, Relaxed);
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A file of zeros, of which these rows have been announced and read ahead.
    fn announced(rows: std::ops::Range<u32>) -> (Arc<ReadAhead>, Arc<SpillFile>) {
        let (ahead, file) = (
            Arc::<ReadAhead>::default(),
            SpillFile::new(tempfile::tempfile().unwrap()),
        );
        file.file.set_len(offset(rows.end)).unwrap();
        rows.for_each(|row| ahead.add(&file, row));
        let start = Instant::now();
        while ahead.pages.load(Relaxed) < file.copies.lock().len() as u64 {
            assert!(start.elapsed() < LIFETIME);
            std::thread::sleep(Duration::from_millis(1));
        }
        (ahead, file)
    }

    fn first_bytes<const N: usize>(file: &SpillFile, row: u32) -> [u8; N] {
        let mut pages = vec![9; N * PAGE_SIZE];
        file.read(row, &mut pages).unwrap();
        std::array::from_fn(|page| pages[page * PAGE_SIZE])
    }

    #[test]
    fn a_copy_serves_one_read_unless_it_is_overwritten_or_old() {
        let (ahead, file) = announced(0..5);
        // Behind its back, to show where each read comes from.
        file.file.write_all_at(&[1; 5 * PAGE_SIZE], 0).unwrap();
        file.write(2, &[2; PAGE_SIZE]).unwrap();
        assert_eq!(first_bytes(&file, 0), [0, 0, 2]);
        assert_eq!(first_bytes(&file, 1), [1]);
        assert_eq!(first_bytes(&file, 3), [0]);
        ahead.lists.lock().drop_older_than(Duration::ZERO);
        assert_eq!(first_bytes(&file, 4), [1]);
    }

    #[test]
    fn copies_and_readers_are_bounded_and_reads_make_room() {
        let (ahead, file) = announced(0..3000);
        assert_eq!(
            (file.copies.lock().len(), ahead.lists.lock().readers),
            (MOST_COPIES, READERS)
        );
        first_bytes::<100>(&file, 0);
        ahead.add(&file, 2999);
        assert!(file.copies.lock().contains_key(&2999));
    }

    #[test]
    fn a_read_returns_the_last_write_however_announcements_race() {
        let (ahead, file) = announced(0..1);
        std::thread::scope(|scope| {
            let client = scope.spawn(|| {
                for byte in (0..=255).cycle().take(3000) {
                    file.write(0, &[byte; PAGE_SIZE]).unwrap();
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
