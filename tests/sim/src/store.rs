// SPDX-License-Identifier: MIT OR GPL-2.0

//! The far end of a link: a donor or the disk, with the bytes that it really holds.

use crate::page::Page;
use crate::path::Path;
use fastrand::Rng;
use rmp_pager::{Kind, Micros, Order, SlabId};
use rmp_proto::control::{Load, SpillHealth, Stopping, KEEP_SPAN};
use rmp_proto::PAGE_SIZE;

/// What an injected fault has done to a frame since it was last written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    /// A bit has changed, and the store does not know.
    Flipped,
    /// Reads are refused, as with a bad sector.
    Unreadable,
}

pub(crate) struct Frame {
    pub bytes: Page,
    pub damage: Option<Damage>,
    /// Slots to check again when the bytes change.
    pub watchers: Vec<u32>,
}

/// A simulated store. Tests change its public fields at will.
pub struct Store {
    /// Donor or disk.
    pub kind: Kind,
    /// Its failure domain.
    pub domain: u64,
    /// The slabs that it is willing to lend. It asks for any beyond that back.
    pub capacity: u32,
    /// The least time that a message takes, each way.
    pub latency: Micros,
    /// The time for which a page occupies its connection.
    pub page_time: Micros,
    /// What a page that is written takes on top of that.
    pub write_time: Micros,
    /// Pages that have to queue for its connection arrive together, in the longest messages allowed.
    pub gathers: bool,
    /// It will never answer this many of the next transfers.
    pub ignores: u32,
    /// It obeys no order, though it answers heartbeats.
    pub ignores_leases: bool,
    /// It acknowledges writes, and does not do them.
    pub drops_writes: bool,
    /// The load on its CPUs.
    pub cpu_percent: u8,
    /// It is about to stop, and wants everything back.
    pub draining: bool,
    /// Whether it says that it is about to end.
    pub stopping: Stopping,
    /// When it says that will be.
    pub stops_at: Micros,
    /// It reports that its slabs are on its disk.
    pub spilled: bool,
    /// How that disk is doing.
    pub spill: SpillHealth,
    /// It speaks version 2 of the protocol, or is the disk.
    pub has_scratch: bool,
    /// What lies between it and the client.
    pub path: Path,
    /// The slab and row of each frame that it has been told will be read.
    pub announced: Vec<(SlabId, u32)>,
    /// The share of transfers that it refuses.
    pub error_percent: u8,
    /// The pages that it has been asked for, other than to test it.
    pub reads: u64,
    /// The pages that it has been sent.
    pub writes: u64,
    pub(crate) running: bool,
    /// The only connections that it listens to.
    pub(crate) epoch: u64,
    slabs: Vec<Option<Vec<Frame>>>,
    held: u32,
}

impl Store {
    /// A donor on a fast network.
    pub fn donor(domain: u64, capacity: u32) -> Self {
        Self {
            kind: Kind::Donor,
            domain,
            capacity,
            latency: 50,
            page_time: 4,
            write_time: 0,
            gathers: false,
            ignores: 0,
            drops_writes: false,
            ignores_leases: false,
            cpu_percent: 10,
            draining: false,
            stopping: Stopping::Unknown,
            stops_at: 0,
            spilled: false,
            spill: SpillHealth::Working,
            has_scratch: true,
            path: Path::default(),
            announced: Vec::new(),
            error_percent: 0,
            reads: 0,
            writes: 0,
            running: true,
            epoch: 0,
            slabs: Vec::new(),
            held: 0,
        }
    }

    /// A disk, several times slower than such a donor.
    pub fn disk(capacity: u32) -> Self {
        Self {
            kind: Kind::Disk,
            latency: 400,
            page_time: 20,
            cpu_percent: 0,
            ..Self::donor(u64::MAX, capacity)
        }
    }

    /// The slabs that it has leased out.
    pub fn held(&self) -> u32 {
        self.held
    }

    /// How many more it would lease now.
    pub fn spare(&self) -> u32 {
        if self.draining {
            return 0;
        }
        self.capacity.saturating_sub(self.held)
    }

    pub(crate) fn load(&self, slab_pages: u32) -> Load {
        let bytes = |slabs: u32| u64::from(slabs) * u64::from(slab_pages) * PAGE_SIZE as u64;
        let allowed = if self.draining { 0 } else { self.capacity };
        Load {
            offer_bytes: bytes(self.spare()),
            wanted_bytes: bytes(self.held.saturating_sub(allowed)),
            spilled_bytes: bytes(self.held) * u64::from(self.spilled),
            cpu_percent: self.cpu_percent,
            draining: self.draining,
            ..Load::default()
        }
    }

    pub(crate) fn frame(&mut self, slab: SlabId, row: u32) -> Option<&mut Frame> {
        let frames = self.slabs.get_mut(slab as usize)?.as_mut()?;
        Some(&mut frames[row as usize])
    }

    /// A new slab holds rubbish, as a disk's would.
    pub(crate) fn lease(&mut self, slab: SlabId, slab_pages: u32, rng: &mut Rng) -> bool {
        let index = slab as usize;
        if self.slabs.len() <= index {
            self.slabs.resize_with(index + 1, || None);
        }
        if self.slabs[index].is_none() && self.spare() > 0 {
            let frame = |_| Frame {
                bytes: rng.u64(..),
                damage: None,
                watchers: Vec::new(),
            };
            self.slabs[index] = Some((0..slab_pages).map(frame).collect());
            self.held += 1;
        }
        self.slabs[index].is_some()
    }

    /// Frees what `order` gives back, and adds the slots that depended on it to `affected`.
    pub(crate) fn give_back(&mut self, order: Order, affected: &mut Vec<u32>) {
        match order {
            Order::Release(slab) => self.release(slab, affected),
            Order::Keep { first, bits } => (0..KEEP_SPAN)
                .filter(|id| bits[*id as usize / 8] & (1 << (id % 8)) == 0)
                .for_each(|id| self.release(first + id, affected)),
            Order::Lease(_) | Order::Disconnect | Order::DropQueuePairs => {}
        }
    }

    fn release(&mut self, slab: SlabId, affected: &mut Vec<u32>) {
        if let Some(frames) = self.slabs.get_mut(slab as usize).and_then(Option::take) {
            affected.extend(frames.into_iter().flat_map(|frame| frame.watchers));
            self.held -= 1;
        }
    }

    /// From now on, frames that were unreadable come back wrong instead.
    pub(crate) fn read_bad_sectors(&mut self) {
        for frame in self.slabs.iter_mut().flatten().flatten() {
            frame.damage = frame.damage.and(Some(Damage::Flipped));
        }
    }

    pub(crate) fn lose_everything(&mut self) {
        self.slabs.clear();
        self.held = 0;
        self.epoch = 0;
    }
}
