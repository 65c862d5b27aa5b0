// SPDX-License-Identifier: MIT OR GPL-2.0

//! The map's entries for slots and frames, which shards read without the lock. Only the map writes.

use crate::config::Geometry;
use crate::limits::MOST_VERSIONS;
use crate::{table::Table, CreateError, Host, Seal};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{fence, AtomicU32, AtomicU64};

/// What a slot holds, or the number of the data frame that has its page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entry(u32);

impl Entry {
    pub(super) const UNWRITTEN: Self = Self(0);
    pub(super) const LOST: Self = Self(1);

    #[inline]
    pub(super) fn frame(number: u32) -> Self {
        Self(number + 2)
    }

    #[inline]
    pub(crate) fn number(self) -> Option<u32> {
        self.0.checked_sub(2)
    }
}

/// What a data frame holds. That of a group without live pages means nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Content {
    /// 0 if the frame has no part in its group's parity, 1 if only that needs it, or its slot plus 2.
    owner: u32,
    pub(crate) checksum: u32,
}

impl Content {
    /// That of a frame which its group's parity covers.
    #[inline]
    pub(super) fn member(slot: Option<u32>, checksum: u32) -> Self {
        let owner = slot.map_or(1, |slot| slot + 2);
        Self { owner, checksum }
    }

    #[inline]
    pub(super) fn slot(self) -> Option<u32> {
        self.owner.checked_sub(2)
    }

    #[inline]
    pub(super) fn is_member(self) -> bool {
        self.owner != 0
    }
}

type SealWords = [AtomicU64; size_of::<Seal>() / 8];

pub(crate) struct Pages<H: Host> {
    slot_count: u32,
    slots: Table<H, AtomicU32>,
    /// Empty without encryption.
    seals: Table<H, SealWords>,
    encrypted: bool,
    contents: Table<H, [AtomicU32; 2]>,
    /// Each counts the changes to the slots that share it.
    versions: Table<H, AtomicU32>,
}

/// How many seals, data frames and versions there are.
fn lengths(geometry: &Geometry) -> (u32, u32, u32) {
    let seals = geometry.slots * u32::from(geometry.encrypted);
    let frames = geometry.columns << geometry.row_bits();
    (seals, frames, geometry.slots.min(MOST_VERSIONS))
}

pub(super) fn table_bytes(geometry: &Geometry) -> u64 {
    let (seals, frames, versions) = lengths(geometry);
    u64::from(geometry.slots + versions) * size_of::<AtomicU32>() as u64
        + u64::from(seals) * size_of::<Seal>() as u64
        + u64::from(frames) * size_of::<Content>() as u64
}

impl<H: Host> Pages<H> {
    pub(super) fn new(geometry: &Geometry) -> Result<Self, CreateError> {
        let (seals, frames, versions) = lengths(geometry);
        Ok(Self {
            slot_count: geometry.slots,
            slots: Table::from_fn(geometry.slots, Default::default)?,
            seals: Table::from_fn(seals, Default::default)?,
            encrypted: geometry.encrypted,
            contents: Table::from_fn(frames, Default::default)?,
            versions: Table::from_fn(versions, Default::default)?,
        })
    }

    #[inline]
    pub(crate) fn slot_count(&self) -> u32 {
        self.slot_count
    }

    #[inline]
    pub(crate) fn entry(&self, slot: u32) -> Entry {
        Entry(self.slots[slot].load(Relaxed))
    }

    /// `None` while the slot is changing. It never has the same one again afterwards.
    #[inline]
    pub(crate) fn version(&self, slot: u32) -> Option<u32> {
        Some(self.versions[slot % MOST_VERSIONS].load(Acquire)).filter(|it| it & 1 == 0)
    }

    /// Returns the version, which is odd until the slot's entry has been set.
    #[inline]
    fn begin_change(&self, slot: u32) -> &AtomicU32 {
        let version = &self.versions[slot % MOST_VERSIONS];
        version.store(version.load(Relaxed) | 1, Relaxed);
        fence(Release);
        version
    }

    /// Returns the old one.
    #[inline]
    pub(super) fn set_entry(&self, slot: u32, entry: Entry) -> Entry {
        let (place, version) = (&self.slots[slot], self.begin_change(slot));
        let old = Entry(place.load(Relaxed));
        place.store(entry.0, Relaxed);
        version.store(version.load(Relaxed).wrapping_add(1), Release);
        old
    }

    #[inline]
    pub(crate) fn content(&self, number: u32) -> Content {
        let [owner, checksum] = self.contents[number].each_ref().map(|it| it.load(Relaxed));
        Content { owner, checksum }
    }

    #[inline]
    pub(super) fn set_content(&self, number: u32, content: Content) {
        let [owner, checksum] = &self.contents[number];
        owner.store(content.owner, Relaxed);
        checksum.store(content.checksum, Relaxed);
    }

    #[inline]
    pub(crate) fn seal(&self, slot: u32) -> Seal {
        let mut seal = Seal::default();
        if self.encrypted {
            for (bytes, word) in seal.chunks_exact_mut(8).zip(&self.seals[slot]) {
                bytes.copy_from_slice(&word.load(Relaxed).to_ne_bytes());
            }
        }
        seal
    }

    /// [`Self::set_entry`] follows.
    #[inline]
    pub(super) fn set_seal(&self, slot: u32, seal: &Seal) {
        if self.encrypted {
            self.begin_change(slot);
            for (bytes, word) in seal.chunks_exact(8).zip(&self.seals[slot]) {
                word.store(bytes.try_into().map_or(0, u64::from_ne_bytes), Relaxed);
            }
        }
    }
}
