// SPDX-License-Identifier: MIT OR GPL-2.0

//! Open groups, whose parity is in a buffer until all of their pages are written.
//!
//! A group that still has live pages is first seeded with their XOR. Its old parity and dead frames
//! protect them until then, so writers that have claimed those frames wait.

use super::fetch::Gather;
use super::filling::{Dealt, Filling};
use super::queues::{buffer_of, Queues, Waiters, FIRST_BUFFER};
use super::write::Claim;
use super::Context;
use crate::limits::{MOST_OPEN, SHARED_BUFFERS};
use crate::map::{Map, Way};
use crate::pool::Pool;
use crate::stores::{Reach, Trouble};
use crate::stripes::{Frame, Grade, StripeId, Stripes};
use crate::table::Short;
use crate::{CreateError, Host, Lane, SlabId, StoreId};
use parity::Positions;
use rmp_proto::abi::MAX_STORES;

/// What an open group's buffer holds.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Parity {
    #[default]
    Seeding,
    Held,
    /// Seeding failed, so the group is as it was.
    Void,
}

#[derive(Clone, Copy, Default)]
struct OpenGroup {
    parity: Parity,
    /// Its parity frame, and the store that had that when it was opened.
    frame: Frame,
    store: StoreId,
    /// The frames that are in the buffer, or will be once it is seeded.
    members: Positions,
    is_filling: bool,
    writers: u8,
    /// The position and checksum of the page that is being XORed in.
    folding: Option<(u8, u32)>,
    copiers: u16,
    waiters: Waiters,
}

pub(super) struct OpenGroups<H: Host> {
    /// By buffer.
    groups: Short<H, OpenGroup>,
    /// By the store that holds their parity, and in all.
    on_store: Short<H, u16>,
    count: u16,
    filling: Filling,
}

impl<H: Host> OpenGroups<H> {
    pub(super) fn new() -> Result<Self, CreateError> {
        Ok(Self {
            groups: Short::new(SHARED_BUFFERS, OpenGroup::default())?,
            on_store: Short::new(MAX_STORES, 0)?,
            count: 0,
            filling: Filling::default(),
        })
    }

    pub(super) fn parity(&self, buffer: u16) -> Parity {
        self.groups[buffer].parity
    }

    /// A store that stalls keeps its groups open, so none gets more than half of what is left.
    pub(super) fn may_open_on(&self, store: StoreId) -> bool {
        self.on_store[store] < MOST_OPEN - self.count
    }

    /// The stripe in which a slot's run could go on, if one more of its groups were opened.
    #[inline]
    pub(super) fn wants_group_for(&self, slot: Option<u32>) -> Option<StripeId> {
        let first = self
            .filling
            .first()
            .filter(|_| self.filling.wants_group_for(slot))?;
        Some(self.groups[first].frame.stripe)
    }

    /// Takes a frame from the groups that are being filled, if those are of this grade.
    #[inline]
    pub(super) fn claim(
        &mut self,
        pool: &mut Pool<H>,
        grade: Grade,
        slot: Option<u32>,
    ) -> Option<Claim> {
        let stripe = self.groups[self.filling.first()?].frame.stripe;
        if pool.refreshed(stripe).grade() != grade {
            return None;
        }
        Some(self.deal(grade, slot))
    }

    /// Whether a slot is the next in the run that is being dealt.
    #[inline]
    pub(super) fn could_go_on_with(&self, slot: u32) -> bool {
        self.filling.has_frame_in_run(slot) || self.filling.wants_group_for(Some(slot))
    }

    /// Takes the frame that goes on with the run of the last claim, which was of this grade.
    #[inline]
    pub(super) fn claim_in_run(&mut self, grade: Grade, slot: u32) -> Option<Claim> {
        (self.filling.has_frame_in_run(slot)).then(|| self.deal(grade, Some(slot)))
    }

    #[inline]
    fn deal(&mut self, grade: Grade, slot: Option<u32>) -> Claim {
        let Dealt {
            buffer,
            position,
            was_last,
        } = self.filling.deal(slot);
        let open = &mut self.groups[buffer];
        open.writers += 1;
        open.is_filling = !was_last;
        Claim {
            frame: open.frame.at(position),
            group: Some(buffer),
            grade,
        }
    }

    pub(super) fn leave(&mut self, queues: &mut Queues<H>, buffer: u16) {
        self.groups[buffer].writers -= 1;
        self.flush_if_complete(queues, buffer);
    }

    /// Lets no more writers into the groups that are being filled, if their stripe passes a test.
    pub(super) fn stop_filling(&mut self, queues: &mut Queues<H>, test: impl Fn(StripeId) -> bool) {
        if (self.filling.first()).is_some_and(|first| test(self.groups[first].frame.stripe)) {
            while let Some(buffer) = self.filling.pop() {
                self.groups[buffer].is_filling = false;
                self.flush_if_complete(queues, buffer);
            }
        }
    }

    fn flush_if_complete(&mut self, queues: &mut Queues<H>, buffer: u16) {
        let open = &self.groups[buffer];
        if open.writers == 0 && !open.is_filling && open.parity != Parity::Seeding {
            queues.wake(Lane::Bulk, FIRST_BUFFER + buffer);
        }
    }

    /// Has the writers that wait for a group's seed look again at whether they should.
    pub(super) fn wake_unseeded(&mut self, queues: &mut Queues<H>, buffer: u16) {
        let open = &mut self.groups[buffer];
        if open.parity == Parity::Seeding {
            queues.wake_all(&mut open.waiters);
        }
    }

    #[inline]
    pub(super) fn is_locked(&self, buffer: u16) -> bool {
        let open = &self.groups[buffer];
        open.folding.is_some() || open.copiers > 0
    }

    /// Locks a buffer that is free, for a page to go into it. Returns whether it holds anything yet.
    #[inline]
    pub(super) fn lock_to_fold(&mut self, buffer: u16, position: u8, checksum: u32) -> bool {
        let open = &mut self.groups[buffer];
        open.folding = Some((position, checksum));
        open.members != 0
    }

    /// A combine with a group's buffer has ended.
    #[inline]
    pub(super) fn unlock(
        &mut self,
        queues: &mut Queues<H>,
        map: &mut Map<H>,
        stripes: &Stripes<H>,
        buffer: u16,
    ) {
        let open = &mut self.groups[buffer];
        match open.folding.take() {
            Some((position, checksum)) => {
                open.members |= 1 << position;
                map.add_member(stripes, open.frame.at(position), checksum);
            }
            None => open.copiers -= 1,
        }
        queues.wake_all(&mut open.waiters);
    }
}

/// Has an operation advance again when a group is seeded or its buffer is unlocked.
pub(super) fn wait<H: Host>(cx: &mut Context<'_, H>, buffer: u16) {
    let (lane, open) = (
        cx.io.transfers.lane(cx.id),
        &mut cx.io.groups.groups[buffer],
    );
    cx.io.queues.wait_with(&mut open.waiters, lane, cx.id);
}

/// Has the operation wait if the buffer is changing.
pub(super) fn lock_to_copy<H: Host>(cx: &mut Context<'_, H>, buffer: u16) -> Option<()> {
    let open = &mut cx.io.groups.groups[buffer];
    if open.folding.is_some() {
        wait(cx, buffer);
        return None;
    }
    open.copiers += 1;
    cx.io.transfers.note_lock(cx.id, buffer);
    Some(())
}

/// The operation that seeds, holds and sends an open group's parity.
#[derive(Clone, Copy)]
pub(super) enum Keeper {
    Seed(Option<Gather>),
    /// It is woken when the last writer has left.
    Flush,
    Flushed(SlabId),
    /// Frees its buffer once no reader is copying it.
    Linger,
}

impl Keeper {
    /// Makes the idle group with this parity frame one of those that are being filled.
    pub(super) fn open<H: Host>(cx: &mut Context<'_, H>, frame: Frame, store: StoreId) -> Self {
        let (buffer, groups) = (buffer_of(cx.id), &mut cx.io.groups);
        groups.stop_filling(&mut cx.io.queues, |stripe| stripe != frame.stripe);
        let group = cx.map.group(cx.pool, frame);
        let kept = if group.live() == 0 {
            0
        } else {
            group.live_members()
        };
        groups.groups[buffer] = OpenGroup {
            frame,
            store,
            members: kept,
            is_filling: true,
            ..OpenGroup::default()
        };
        groups.on_store[store] += 1;
        groups.count += 1;
        let data = cx.pool.stripes[frame.stripe].code().data_positions();
        groups.filling.push(buffer, data & !kept);
        cx.map.open(&mut cx.pool.stripes, frame);
        if kept != 0 {
            cx.io.queues.wake(Lane::Bulk, cx.id);
            return Self::Seed(None);
        }
        groups.groups[buffer].parity = Parity::Held;
        cx.map.move_parity(&cx.pool.stripes, frame, buffer, 0);
        Self::Flush
    }

    pub(super) fn advance<H: Host>(&mut self, cx: &mut Context<'_, H>) -> Option<()> {
        let buffer = buffer_of(cx.id);
        let OpenGroup {
            frame,
            members,
            parity,
            ..
        } = cx.io.groups.groups[buffer];
        match self {
            Self::Seed(None) => *self = Self::Seed(seed(cx, frame, members)),
            Self::Seed(Some(gather)) => {
                let trouble = gather.advance(cx)?;
                seeded(cx, trouble);
                *self = Self::Flush;
            }
            Self::Flush => {
                // Whoever has pinned it may yet read the parity, even if its pages have died since.
                let group = cx.map.group(cx.pool, frame);
                if parity == Parity::Void || (group.live() == 0 && !group.is_pinned()) {
                    return self.close(cx);
                }
                let slab = cx.pool.slab_at(frame);
                cx.io.transfers.write(cx.pool, cx.id, frame, &[slab]);
                *self = Self::Flushed(slab);
            }
            Self::Flushed(slab) => {
                let is_stored = cx.io.transfers.take_trouble(cx.id) == Trouble::None
                    && *slab == cx.pool.slab_at(frame);
                match cx.pool.reach(frame) {
                    Reach::Fast | Reach::Slow if is_stored => return self.close(cx),
                    Reach::Gone if cx.pool.refreshed(frame.stripe).grade() == Grade::Bare => {
                        return self.close(cx)
                    }
                    // The buffer goes on protecting the pages until the store returns or is replaced.
                    _ => cx.io.queues.sleep(Lane::Bulk, cx.id),
                }
                *self = Self::Flush;
            }
            Self::Linger => return linger(cx),
        }
        None
    }

    fn close<H: Host>(&mut self, cx: &mut Context<'_, H>) -> Option<()> {
        let (groups, stripes) = (&mut cx.io.groups, &mut cx.pool.stripes);
        let OpenGroup {
            frame,
            store,
            members,
            parity,
            ..
        } = groups.groups[buffer_of(cx.id)];
        groups.on_store[store] -= 1;
        groups.count -= 1;
        if parity == Parity::Held && members != stripes[frame.stripe].code().data_positions() {
            stripes.note_short_group(frame.stripe);
        }
        cx.map.close(stripes, frame);
        *self = Self::Linger;
        linger(cx)
    }
}

fn seed<H: Host>(cx: &mut Context<'_, H>, frame: Frame, kept: Positions) -> Option<Gather> {
    let gone = match cx.pool.refreshed(frame.stripe).fitness().missing {
        0 => 0,
        _ => (cx.pool.lenders()).positions(&cx.pool.stripes[frame.stripe], |it| it.is_none()),
    };
    let (code, group) = (
        cx.pool.stripes[frame.stripe].code(),
        cx.map.group(cx.pool, frame),
    );
    let way = Way {
        positions: code.sources_of_sum(group.members(), kept, gone),
        buffer: None,
    };
    Gather::start(cx, frame, way, group.checksum_over(kept))
}

fn seeded<H: Host>(cx: &mut Context<'_, H>, trouble: Trouble) {
    let (buffer, groups) = (buffer_of(cx.id), &mut cx.io.groups);
    let open = &mut groups.groups[buffer];
    // Whoever has pinned the group since it was opened may be reading its dead frames.
    let untouched = !cx.map.group(cx.pool, open.frame).is_pinned()
        && cx.pool.refreshed(open.frame.stripe).grade() != Grade::Closed;
    if untouched && trouble == Trouble::None {
        open.parity = Parity::Held;
        cx.map
            .move_parity(&cx.pool.stripes, open.frame, buffer, open.members);
    } else {
        open.parity = Parity::Void;
        open.is_filling = false;
        groups.filling.remove(buffer);
    }
    cx.io.queues.wake_all(&mut open.waiters);
    groups.flush_if_complete(&mut cx.io.queues, buffer);
}

fn linger<H: Host>(cx: &mut Context<'_, H>) -> Option<()> {
    let buffer = buffer_of(cx.id);
    if cx.io.groups.groups[buffer].copiers > 0 {
        wait(cx, buffer);
        return None;
    }
    Some(())
}
