// SPDX-License-Identifier: MIT OR GPL-2.0

//! The tables that have an entry for each slot, frame or group.

use super::freed::{self, Freed};
use super::pages::{self, Content, Entry, Pages};
use super::Group;
use crate::budget::{Budget, Search, MISS};
use crate::config::Geometry;
use crate::pool::Pool;
use crate::prefetch::Cache;
use crate::stripes::{Frame, Grade, StripeId, Stripes};
use crate::table::{share, Table};
use crate::{require, Audit, CreateError, Host, Seal};
use parity::{positions, Positions};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct GroupState {
    /// While there are any, none of its frames is given to a new page.
    pub(super) pins: u16,
    /// Its live pages, and above them [`Self::SEEDING`] or one more than the buffer with its parity.
    bits: u16,
}

impl GroupState {
    const LIVE_BITS: u32 = 5;
    /// It is open, and its parity frame still protects it.
    const SEEDING: u16 = u16::MAX >> Self::LIVE_BITS;

    /// That of a group that could be opened.
    #[inline]
    fn idle(live: u8) -> Self {
        Self {
            pins: 0,
            bits: live.into(),
        }
    }

    #[inline]
    pub(super) fn live(self) -> u8 {
        (self.bits % (1 << Self::LIVE_BITS)) as u8
    }

    #[inline]
    pub(super) fn is_open(self) -> bool {
        self.bits >> Self::LIVE_BITS != 0
    }

    #[inline]
    pub(super) fn buffer(self) -> Option<u16> {
        (self.bits >> Self::LIVE_BITS)
            .checked_sub(1)
            .filter(|&it| it + 1 != Self::SEEDING)
    }

    #[inline]
    fn set_opening(&mut self, opening: u16) {
        self.bits = u16::from(self.live()) | (opening << Self::LIVE_BITS);
    }
}

pub(crate) struct Map<H: Host> {
    row_bits: u32,
    pages: H::Shared<Pages<H>>,
    freed: H::Shared<Freed<H>>,
    groups: Table<H, GroupState>,
    /// It is here so that no slot can change behind its back.
    cache: Cache<H>,
    lost_slots: u64,
    ever_lost: u64,
}

pub(crate) fn table_bytes(geometry: &Geometry) -> u64 {
    let groups = geometry.frames_in(geometry.columns) * size_of::<GroupState>() as u64;
    pages::table_bytes(geometry) + freed::table_bytes(geometry.slots) + groups
}

impl<H: Host> Map<H> {
    pub(crate) fn new(geometry: &Geometry) -> Result<Self, CreateError> {
        let frames = geometry.columns << geometry.row_bits();
        Ok(Self {
            row_bits: geometry.row_bits(),
            pages: share::<H, _>(Pages::new(geometry)?)?,
            freed: share::<H, _>(Freed::new(geometry.slots)?)?,
            groups: Table::new(frames, GroupState::default())?,
            cache: Cache::new()?,
            lost_slots: 0,
            ever_lost: 0,
        })
    }

    pub(crate) fn shared(&self) -> (H::Shared<Pages<H>>, H::Shared<Freed<H>>) {
        (self.pages.clone(), self.freed.clone())
    }

    pub(crate) fn cache(&self) -> &Cache<H> {
        &self.cache
    }

    pub(crate) fn cache_mut(&mut self) -> &mut Cache<H> {
        &mut self.cache
    }

    /// The slots whose pages are gone now, and all that ever were.
    pub(crate) fn losses(&self) -> (u64, u64) {
        (self.lost_slots, self.ever_lost)
    }

    pub(crate) fn has_slot(&self, slot: u32) -> bool {
        slot < self.pages.slot_count()
    }

    pub(crate) fn is_lost(&self, slot: u32) -> bool {
        self.has_slot(slot) && self.pages.entry(slot) == Entry::LOST
    }

    #[inline]
    pub(super) fn frame_number(&self, slot: u32) -> Option<u32> {
        self.has_slot(slot)
            .then(|| self.pages.entry(slot))?
            .number()
    }

    #[inline]
    pub(super) fn frame_by_number(&self, stripes: &Stripes<H>, number: u32) -> Frame {
        stripes.frame_in(number >> self.row_bits, number & ((1 << self.row_bits) - 1))
    }

    /// The frame that holds a slot's page.
    #[inline]
    pub(crate) fn home(&self, stripes: &Stripes<H>, slot: u32) -> Option<Frame> {
        Some(self.frame_by_number(stripes, self.frame_number(slot)?))
    }

    pub(crate) fn seal(&self, slot: u32) -> Seal {
        self.pages.seal(slot)
    }

    /// [`Self::assign`] follows.
    pub(crate) fn set_seal(&mut self, slot: u32, seal: &Seal) {
        self.pages.set_seal(slot, seal);
    }

    /// The number of a data frame, or with a stripe for the column, of a group.
    #[inline]
    fn number(&self, column: u32, row: u16) -> u32 {
        (column << self.row_bits) | u32::from(row)
    }

    #[inline]
    pub(super) fn content(&self, column: u32, row: u16) -> Content {
        self.pages.content(self.number(column, row))
    }

    pub(super) fn content_by_number(&self, number: u32) -> Content {
        self.pages.content(number)
    }

    #[inline]
    pub(super) fn state(&self, frame: Frame) -> GroupState {
        self.groups[self.number(frame.stripe, frame.row)]
    }

    #[inline]
    fn state_mut(&mut self, frame: Frame) -> &mut GroupState {
        let number = self.number(frame.stripe, frame.row);
        &mut self.groups[number]
    }

    /// The group that a frame is in.
    #[inline]
    pub(crate) fn group<'a>(&'a self, pool: &'a Pool<H>, frame: Frame) -> Group<'a, H> {
        Group::new(self, pool, frame)
    }

    #[inline]
    pub(crate) fn pin(&mut self, stripes: &mut Stripes<H>, frame: Frame) {
        self.state_mut(frame).pins += 1;
        stripes.hold(frame.stripe);
    }

    #[inline]
    pub(crate) fn unpin(&mut self, stripes: &mut Stripes<H>, frame: Frame) {
        self.state_mut(frame).pins -= 1;
        stripes.let_go(frame.stripe);
        self.note_vacancy(stripes, frame);
    }

    /// Opens an idle group.
    pub(crate) fn open(&mut self, stripes: &mut Stripes<H>, frame: Frame) {
        self.state_mut(frame).set_opening(GroupState::SEEDING);
        stripes.hold(frame.stripe);
    }

    /// From now on an open group's parity is in a buffer, and covers only the frames that are `kept`.
    pub(crate) fn move_parity(
        &mut self,
        stripes: &Stripes<H>,
        frame: Frame,
        buffer: u16,
        kept: Positions,
    ) {
        self.state_mut(frame).set_opening(buffer + 1);
        let stripe = &stripes[frame.stripe];
        for position in positions(stripe.code().data_positions() & !kept) {
            let number = self.number(stripe.column(position), frame.row);
            self.pages.set_content(number, Content::default());
        }
    }

    /// An open group's parity needs a frame, whether or not its write is committed.
    pub(crate) fn add_member(&mut self, stripes: &Stripes<H>, frame: Frame, checksum: u32) {
        let number = self.number(stripes[frame.stripe].column(frame.position), frame.row);
        self.pages
            .set_content(number, Content::member(None, checksum));
    }

    pub(crate) fn close(&mut self, stripes: &mut Stripes<H>, frame: Frame) {
        self.state_mut(frame).set_opening(0);
        stripes.let_go(frame.stripe);
        self.note_vacancy(stripes, frame);
    }

    /// Makes a frame the home of a slot's page.
    pub(crate) fn assign(
        &mut self,
        stripes: &mut Stripes<H>,
        slot: u32,
        frame: Frame,
        checksum: u32,
    ) {
        let column = stripes[frame.stripe].column(frame.position);
        let number = self.number(column, frame.row);
        (self.pages).set_content(number, Content::member(Some(slot), checksum));
        self.replace(stripes, slot, Entry::frame(number));
        self.state_mut(frame).bits += 1;
        stripes.add_page(column, 1);
    }

    pub(crate) fn free(&mut self, stripes: &mut Stripes<H>, slot: u32) {
        if self.has_slot(slot) {
            self.replace(stripes, slot, Entry::UNWRITTEN);
        }
    }

    /// Empties a slot now, if it has been freed without the lock.
    #[inline]
    pub(crate) fn take_free(&mut self, stripes: &mut Stripes<H>, slot: u32) {
        if self.has_slot(slot) && self.freed.take(slot) {
            self.free(stripes, slot);
        }
    }

    #[inline]
    pub(crate) fn may_have_frees(&self) -> bool {
        self.freed.may_have_any()
    }

    /// Does so for others, and returns whether none is left.
    pub(crate) fn take_frees(&mut self, stripes: &mut Stripes<H>, budget: &mut Budget) -> bool {
        while !budget.is_spent() {
            let Some((first, mut bits)) = self.freed.take_some() else {
                return true;
            };
            budget.spend(2 * MISS * (1 + bits.count_ones()));
            while bits != 0 {
                self.free(stripes, first + bits.trailing_zeros());
                bits &= bits - 1;
            }
        }
        false
    }

    /// Records that the page in a frame, if there is one, is gone for good.
    pub(crate) fn lose(&mut self, pool: &mut Pool<H>, frame: Frame) {
        if let Some(slot) = self.group(pool, frame).slot() {
            self.replace(&mut pool.stripes, slot, Entry::LOST);
            self.lost_slots += 1;
            self.ever_lost += 1;
        }
    }

    fn replace(&mut self, stripes: &mut Stripes<H>, slot: u32, entry: Entry) {
        let old = self.pages.set_entry(slot, entry);
        self.lost_slots -= u64::from(old == Entry::LOST);
        if let Some(number) = old.number() {
            let frame = self.frame_by_number(stripes, number);
            self.cache.invalidate(slot);
            let checksum = self.pages.content(number).checksum;
            self.pages
                .set_content(number, Content::member(None, checksum));
            self.state_mut(frame).bits -= 1;
            stripes.add_page(number >> self.row_bits, -1);
            self.note_vacancy(stripes, frame);
        }
    }

    #[inline]
    fn note_vacancy(&self, stripes: &mut Stripes<H>, frame: Frame) {
        let state = self.state(frame);
        if state == GroupState::idle(state.live()) {
            stripes.note_vacancy(frame, state.live());
        }
    }

    /// The idle group of a grade that has the fewest live pages, and how many those are.
    pub(crate) fn emptiest_group(
        &self,
        stripes: &mut Stripes<H>,
        grade: Grade,
        budget: &mut Budget,
    ) -> Search<(Frame, u8)> {
        loop {
            let (live, first) = match stripes.first_hint(grade, budget) {
                Search::Found(hint) => hint,
                Search::Nothing => return Search::Nothing,
                Search::Unfinished => return Search::Unfinished,
            };
            let rows = stripes.rows_in_hint();
            let mut states = self
                .groups
                .run(self.number(first.stripe, first.row), rows)
                .iter();
            if let Some(offset) = states.position(|&state| state == GroupState::idle(live)) {
                let row = first.row + offset as u16;
                return Search::Found((Frame { row, ..first }, live));
            }
            stripes.drop_first_hint(first.stripe, live);
            budget.spend(2 * MISS + rows / 8);
            if budget.is_spent() {
                return Search::Unfinished;
            }
        }
    }

    pub(crate) fn audit(&self, pool: &Pool<H>) -> Audit {
        let mut live = 0;
        for id in (0..pool.stripes.limit()).filter(|&id| pool.stripes.get(id).is_some()) {
            self.audit_stripe(pool, id)?;
            live += pool.stripes[id].live() as usize;
        }
        let entries = || (0..self.pages.slot_count()).map(|slot| self.pages.entry(slot));
        let placed = entries().filter_map(Entry::number).count();
        require(placed == live, "a slot names a frame that is not its own")?;
        let lost = entries().filter(|&entry| entry == Entry::LOST).count();
        require(lost as u64 == self.lost_slots, "lost pages are miscounted")
    }

    fn audit_stripe(&self, pool: &Pool<H>, id: StripeId) -> Audit {
        let (stripes, stripe) = (&pool.stripes, &pool.stripes[id]);
        let (mut live, mut holds) = ([0; rmp_proto::abi::MAX_STRIPE], 0);
        for first in (0..1 << self.row_bits).map(|row| Frame::new(id, row, 0)) {
            let (state, members) = (self.state(first), self.group(pool, first).live_members());
            require(
                members.count_ones() == state.live().into(),
                "a group's live pages are miscounted",
            )?;
            for frame in positions(members).map(|position| first.at(position)) {
                let home = self
                    .group(pool, frame)
                    .slot()
                    .and_then(|slot| self.home(stripes, slot));
                require(
                    home == Some(frame),
                    "a frame names a slot that is not its own",
                )?;
                live[usize::from(frame.position)] += 1;
            }
            let is_vacant =
                state == GroupState::idle(state.live()) && state.live() < stripe.width();
            let has_hint = || stripe.hints(state.live()) & stripes.hint_for(first.row) != 0;
            require(!is_vacant || has_hint(), "a vacancy has no hint")?;
            holds += u32::from(state.pins) + u32::from(state.is_open());
        }
        let is_right =
            |position| stripes.live_in(stripe.column(position)) == live[usize::from(position)];
        require(
            (0..stripe.width()).all(is_right),
            "a column's pages are miscounted",
        )?;
        require(
            (live.iter().sum(), holds) == (stripe.live(), stripe.holds()),
            "a stripe's pages or holds are miscounted",
        )
    }
}
