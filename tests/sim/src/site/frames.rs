// SPDX-License-Identifier: MIT OR GPL-2.0

//! The bytes that a store really holds, and what the checks know of each frame.

use crate::page::{Page, PAGE_BYTES};
use fastrand::Rng;
use rmp_datapath::{span::Span, Mapping, Resident};
use rmp_pager::SlabId;
use std::cell::{Cell, RefCell};
use std::{rc::Rc, sync::Arc};

/// What an injected fault has done to a frame since it was last written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    /// A bit has changed, and the store does not know.
    Flipped,
    /// Reads are refused, as with a bad sector.
    Unreadable,
}

#[derive(Clone, Default)]
struct Marks {
    damage: Option<Damage>,
    /// Slots to check again when the bytes change.
    watchers: Vec<u32>,
}

/// What a store's slabs share, as its session frees them when it sees fit.
#[derive(Default)]
struct Account {
    held: Cell<u32>,
    affected: RefCell<Vec<u32>>,
}

pub struct Slab {
    memory: Arc<Mapping>,
    marks: RefCell<Vec<Marks>>,
    is_free: Cell<bool>,
    account: Rc<Account>,
}

impl rmp_session::Slab for Slab {
    fn resident(&self) -> Option<Resident> {
        Some(Resident {
            memory: self.memory.clone(),
            touched_at: Arc::default(),
        })
    }

    fn free(&self) {
        assert!(!self.is_free.replace(true), "a slab is freed twice");
        self.account.held.set(self.account.held.get() - 1);
        for marks in self.marks.borrow_mut().iter_mut() {
            self.account
                .affected
                .borrow_mut()
                .append(&mut marks.watchers);
        }
    }
}

impl Slab {
    fn span(&self, row: u32) -> Span<'_> {
        let span = self.memory.span(row as usize * PAGE_BYTES, PAGE_BYTES);
        span.expect("the row is in the slab")
    }

    pub(crate) fn bytes(&self, row: u32) -> Page {
        let mut bytes = [0; PAGE_BYTES];
        self.span(row).read(&mut bytes);
        Page::from_le_bytes(bytes)
    }

    pub(crate) fn set_bytes(&self, row: u32, bytes: Page) {
        self.span(row).write(&bytes.to_le_bytes());
    }

    pub(crate) fn damage(&self, row: u32) -> Option<Damage> {
        self.marks.borrow()[row as usize].damage
    }

    /// Says what a frame has come to. Returns whether any page may depend on it.
    pub(crate) fn set_damage(&self, row: u32, damage: Option<Damage>) -> bool {
        self.marks.borrow_mut()[row as usize].damage = damage;
        self.alert(row)
    }

    /// Has a slot checked again when a frame changes. Returns the frame's bytes, if they are sound.
    pub(crate) fn watch(&self, row: u32, slot: u32) -> Option<Page> {
        let marks = &mut self.marks.borrow_mut()[row as usize];
        if !marks.watchers.contains(&slot) {
            marks.watchers.push(slot);
        }
        marks.damage.is_none().then(|| self.bytes(row))
    }

    /// Has the slots that watch a frame checked now, and returns whether there are any.
    pub(crate) fn alert(&self, row: u32) -> bool {
        let watchers = &mut self.marks.borrow_mut()[row as usize].watchers;
        let is_watched = !watchers.is_empty();
        self.account.affected.borrow_mut().append(watchers);
        is_watched
    }
}

/// One store's slabs, by id.
#[derive(Default)]
pub(crate) struct Frames {
    slabs: Vec<Option<Arc<Slab>>>,
    account: Rc<Account>,
}

impl Frames {
    pub fn held(&self) -> u32 {
        self.account.held.get()
    }

    /// A new slab holds rubbish, as a disk's would.
    pub fn lend(&self, pages: u32, rng: &mut Rng) -> Slab {
        let mut memory = Mapping::new(pages as usize * PAGE_BYTES).expect("there is memory");
        rng.fill(memory.as_mut_slice());
        self.account.held.set(self.held() + 1);
        Slab {
            memory: Arc::new(memory),
            marks: RefCell::new(vec![Marks::default(); pages as usize]),
            is_free: false.into(),
            account: self.account.clone(),
        }
    }

    /// Notes what an id has been leased as.
    pub fn name(&mut self, id: SlabId, slab: Option<Arc<Slab>>) {
        if self.slabs.len() <= id as usize {
            self.slabs.resize(id as usize + 1, None);
        }
        self.slabs[id as usize] = slab;
    }

    pub fn slab(&self, id: SlabId) -> Option<&Arc<Slab>> {
        let slab = self.slabs.get(id as usize)?.as_ref();
        slab.filter(|slab| !slab.is_free.get())
    }

    /// Hands over the slots whose frames have changed or gone.
    pub fn take_affected(&self, into: &mut Vec<u32>) {
        into.append(&mut self.account.affected.borrow_mut());
    }

    /// From now on, frames that were unreadable come back wrong instead.
    pub fn read_bad_sectors(&self) {
        for slab in self.slabs.iter().flatten() {
            for marks in slab.marks.borrow_mut().iter_mut() {
                marks.damage = marks.damage.and(Some(Damage::Flipped));
            }
        }
    }
}
