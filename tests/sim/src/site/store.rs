// SPDX-License-Identifier: MIT OR GPL-2.0

//! A donor's machine or the disk: what tests can set of it, and how it fails.

use super::donor::Daemon;
use super::frames::{Damage, Frames, Slab};
use super::{path::Path, Context, News};
use crate::page::Page;
use rmp_pager::{Kind, Micros, SlabId};
use rmp_proto::control::{Load, SpillHealth, Stopping};
use rmp_proto::{data::Address, PAGE_SIZE};

/// What a message from a donor is part of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Handshake,
    Control,
    Reply,
}

/// Changes messages. One that is left empty ends its connection.
type Tamper = Box<dyn FnMut(Answer, &mut Vec<u8>)>;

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
    /// Its messages are read whole. Otherwise some are cut in two, anywhere.
    pub gathers: bool,
    /// It will never answer this many of the next messages.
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
    /// It serves probes, which a donor of version 1 refuses.
    pub has_scratch: bool,
    /// What lies between it and the client.
    pub path: Path,
    /// The slab and row of each frame that it has been told will be read.
    pub announced: Vec<(SlabId, u32)>,
    /// The share of messages that it refuses.
    pub error_percent: u8,
    /// The pages that it has been asked for, other than to test it.
    pub reads: u64,
    /// The pages that it has been sent.
    pub writes: u64,
    /// It gets each message just before the client does. That needs a hostile world.
    pub tamper: Option<Tamper>,
    pub(crate) frames: Frames,
    /// `None` for the disk, and while a donor is dead.
    pub(super) daemon: Option<Daemon>,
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
            tamper: None,
            frames: Frames::default(),
            daemon: None,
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
        self.frames.held()
    }

    /// How many more it would lease now.
    pub fn spare(&self) -> u32 {
        if self.draining {
            return 0;
        }
        self.capacity.saturating_sub(self.held())
    }

    pub(crate) fn load(&self, slab_pages: u32) -> Load {
        let bytes = |slabs: u32| u64::from(slabs) * u64::from(slab_pages) * PAGE_SIZE as u64;
        let allowed = if self.draining { 0 } else { self.capacity };
        Load {
            offer_bytes: bytes(self.spare()),
            wanted_bytes: bytes(self.held().saturating_sub(allowed)),
            spilled_bytes: bytes(self.held()) * u64::from(self.spilled),
            cpu_percent: self.cpu_percent,
            draining: self.draining,
            ..Load::default()
        }
    }

    /// For how long a page occupies its connection.
    pub(super) fn time_for(&self, write: bool) -> Micros {
        self.page_time + Micros::from(write) * self.write_time
    }

    pub(super) fn damage(&self, frame: Address) -> Option<Damage> {
        self.frames.slab(frame.slab)?.damage(frame.row)
    }

    pub(crate) fn is_running(&self) -> bool {
        self.kind == Kind::Disk || self.daemon.is_some()
    }

    pub(crate) fn has_lost_its_spill(&self) -> bool {
        self.spilled && self.spill != SpillHealth::Working
    }

    /// Counts the pages of a request that are no checks. Returns whether it is to be answered.
    pub(super) fn receive(&mut self, write: bool, pages: u64) -> bool {
        match write {
            true => self.writes += pages,
            false => self.reads += pages,
        }
        let is_ignored = pages > 0 && self.ignores > 0;
        self.ignores -= u32::from(is_ignored);
        !is_ignored
    }

    /// Draws whether it refuses a request.
    pub(super) fn fails(&self, context: &mut Context) -> bool {
        self.has_lost_its_spill() || context.clock.chance(self.error_percent)
    }

    /// Writes a frame as well as it can. A write that fails may be done in part, or not at all.
    pub(super) fn write(
        &self,
        context: &mut Context,
        slab: &Slab,
        row: u32,
        page: Page,
        fails: bool,
    ) {
        let rng = &mut context.clock.rng;
        if !self.drops_writes {
            match fails {
                true if rng.bool() => return,
                true => slab.set_bytes(row, rng.u64(..)),
                false => slab.set_bytes(row, page),
            }
        }
        let is_wrong = slab.bytes(row) != page;
        let is_watched = slab.set_damage(row, is_wrong.then_some(Damage::Flipped));
        if is_watched && (fails || self.drops_writes) {
            context.news.push(News::Spoilt);
        }
    }
}
