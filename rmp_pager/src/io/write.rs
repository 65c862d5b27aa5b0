// SPDX-License-Identifier: MIT OR GPL-2.0

//! Takes a page from its claim on a frame to its place in the map.

use super::group::{self, Parity};
use super::transfer::Mix;
use super::Context;
use crate::stores::{Reach, Store, Trouble};
use crate::stripes::{Frame, Grade};
use crate::{Completion, Host, Lane, Micros, Seal};

/// A frame that one page has to itself.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    pub(super) frame: Frame,
    /// The open group that it is in. Without one, the frame is pinned.
    pub(super) group: Option<u16>,
    /// Its stripe's, when it was claimed.
    pub(super) grade: Grade,
}

impl Claim {
    fn is_bare(self) -> bool {
        self.grade == Grade::Bare
    }
}

#[derive(Clone, Copy)]
enum Step {
    Unplaced,
    Send(Claim),
    /// XORs the page into its group's buffer.
    Fold(Claim, u16),
    Commit(Claim),
    /// Its page is with a stray.
    Recall,
}

/// Writes an operation's page to frames that it is given, until it is safe in one.
#[derive(Clone, Copy)]
pub(super) struct Put {
    step: Step,
    checksum: u32,
    refusals: u8,
}

impl Put {
    #[inline]
    pub(super) fn new(checksum: u32) -> Self {
        Self {
            step: Step::Unplaced,
            checksum,
            refusals: 0,
        }
    }

    pub(super) fn refusals(&self) -> u8 {
        self.refusals
    }

    /// It, or its run, is to be woken next.
    #[inline]
    pub(super) fn claim<H: Host>(&mut self, cx: &mut Context<'_, H>, claim: Claim) {
        cx.pool.stripes.claim(claim.frame.stripe);
        self.step = Step::Send(claim);
    }

    /// Returns the frame that now has the page. [`Self::end`] follows.
    pub(super) fn advance<H: Host>(&mut self, cx: &mut Context<'_, H>) -> Option<Frame> {
        match self.step {
            Step::Unplaced => {}
            Step::Send(claim) => self.send(cx, claim),
            Step::Fold(claim, buffer) => self.fold(cx, claim, buffer),
            Step::Commit(claim) if has_landed(cx, claim) => return Some(claim.frame),
            Step::Commit(_) | Step::Recall => self.try_elsewhere(cx),
        }
        None
    }

    fn send<H: Host>(&mut self, cx: &mut Context<'_, H>, claim: Claim) {
        let (frame, stripe) = (claim.frame, &cx.pool.stripes[claim.frame.stripe]);
        let slab = stripe.slab(frame.position);
        let is_gap = claim.is_bare() && cx.pool.lenders().reach(slab) == Reach::Gone;
        let Some(buffer) = claim.group else {
            // The parity of one page is that page, so both go out at once.
            let slabs = [slab, stripe.slab(1)];
            let slabs = match (stripe.code().parity(), claim.is_bare()) {
                (0, _) => &slabs[..1],
                (_, true) => &slabs[is_gap.into()..][..1],
                (_, false) => &slabs,
            };
            self.step = Step::Commit(claim);
            return cx.io.transfers.write(cx.pool, cx.id, frame, slabs);
        };
        match cx.io.groups.parity(buffer) {
            Parity::Seeding if !is_passed_over(cx, claim) => group::wait(cx, buffer),
            Parity::Seeding | Parity::Void => self.try_elsewhere(cx),
            // The page goes into the parity alone.
            Parity::Held if is_gap => self.fold(cx, claim, buffer),
            Parity::Held => {
                self.step = Step::Fold(claim, buffer);
                cx.io.transfers.write(cx.pool, cx.id, frame, &[slab]);
            }
        }
    }

    fn fold<H: Host>(&mut self, cx: &mut Context<'_, H>, claim: Claim, buffer: u16) {
        self.step = Step::Fold(claim, buffer);
        if !has_landed(cx, claim) {
            self.try_elsewhere(cx);
        } else if cx.io.groups.is_locked(buffer) {
            group::wait(cx, buffer);
        } else {
            let mix = match (cx.io.groups).lock_to_fold(buffer, claim.frame.position, self.checksum)
            {
                true => Mix::XorInto,
                false => Mix::CopyInto,
            };
            cx.io.transfers.note_lock(cx.id, buffer);
            self.step = Step::Commit(claim);
            cx.io.transfers.combine(cx.id, mix, buffer, None);
        }
    }

    #[cold]
    fn try_elsewhere<H: Host>(&mut self, cx: &mut Context<'_, H>) {
        let refused = cx.io.transfers.take_trouble(cx.id) == Trouble::Refused;
        self.refusals = self.refusals.saturating_add(refused.into());
        self.end(cx, None);
        cx.io.queues.wait_for_frame(cx.id, true);
    }

    /// Gives up the claim, having made the frame a slot's home if one is given.
    pub(super) fn end<H: Host>(&mut self, cx: &mut Context<'_, H>, slot: Option<u32>) {
        let step = core::mem::replace(&mut self.step, Step::Unplaced);
        let (Step::Send(claim) | Step::Fold(claim, _) | Step::Commit(claim)) = step else {
            return;
        };
        let stripes = &mut cx.pool.stripes;
        if let Some(slot) = slot {
            cx.map.assign(stripes, slot, claim.frame, self.checksum);
        }
        stripes.drop_claim(claim.frame.stripe);
        match claim.group {
            Some(buffer) => cx.io.groups.leave(&mut cx.io.queues, buffer),
            None => cx.map.unpin(stripes, claim.frame),
        }
    }
}

/// Whether a stripe has lost its grade since a frame was claimed in it, for a donor that is behind.
fn is_passed_over<H: Host>(cx: &mut Context<'_, H>, claim: Claim) -> bool {
    let is_behind = |it: Option<&Store>| it.is_some_and(|it| it.is_behind(Lane::Bulk));
    let stripe = &cx.pool.stripes[claim.frame.stripe];
    cx.pool.lenders().positions(stripe, is_behind) != 0
        && cx.pool.refreshed(claim.frame.stripe).grade() != claim.grade
}

/// A store may have failed since it acknowledged the page, and then the page is not protected.
fn has_landed<H: Host>(cx: &mut Context<'_, H>, claim: Claim) -> bool {
    let stripe = cx.pool.refreshed(claim.frame.stripe);
    !cx.io.transfers.is_troubled(cx.id)
        && (stripe.is_sound() || (claim.is_bare() && stripe.grade() == Grade::Bare))
}

/// A caller's write.
#[derive(Clone, Copy)]
pub(super) struct Write {
    slot: u32,
    put: Put,
    /// The frame of the page that it replaces, if it has pinned that.
    old: Option<Frame>,
    seal: Seal,
    began_at: Micros,
}

impl Write {
    #[inline]
    pub(super) fn new(slot: u32, checksum: u32, seal: &Seal, now: Micros) -> Self {
        Self {
            slot,
            put: Put::new(checksum),
            old: None,
            seal: *seal,
            began_at: now,
        }
    }

    pub(super) fn slot(&self) -> u32 {
        self.slot
    }

    pub(super) fn began_at(&self) -> Micros {
        self.began_at
    }

    pub(super) fn waited(&self, now: Micros) -> Micros {
        now - self.began_at
    }

    pub(super) fn refusals(&self) -> u8 {
        self.put.refusals()
    }

    pub(super) fn checksum(&self) -> u32 {
        self.put.checksum
    }

    /// As [`Put::claim`].
    #[inline]
    pub(super) fn claim<H: Host>(&mut self, cx: &mut Context<'_, H>, claim: Claim) {
        // The old page's group is about to be emptier, and reopening it now would waste a read.
        self.old = cx.map.home(&cx.pool.stripes, self.slot).filter(|&old| {
            cx.pool.stripes[old.stripe].width() > 1 && !cx.map.group(cx.pool, old).is_open()
        });
        if let Some(old) = self.old {
            cx.map.pin(&mut cx.pool.stripes, old);
        }
        self.put.claim(cx, claim);
    }

    /// Its run has sent its page, or after that has folded it in.
    #[inline]
    pub(super) fn follow_run(&mut self) {
        self.put.step = match self.put.step {
            Step::Send(
                claim @ Claim {
                    group: Some(buffer),
                    ..
                },
            ) => Step::Fold(claim, buffer),
            Step::Fold(claim, _) => Step::Commit(claim),
            step => step,
        };
    }

    /// The open group in which it has a frame that it has yet to send to.
    pub(super) fn awaited_group(&self) -> Option<u16> {
        match self.put.step {
            Step::Send(claim) => claim.group,
            _ => None,
        }
    }

    /// Whether it is with a donor that is behind, and would now be given a frame elsewhere.
    pub(super) fn is_held_up<H: Host>(&self, cx: &mut Context<'_, H>) -> bool {
        let (Step::Fold(claim, _) | Step::Commit(claim)) = self.put.step else {
            return false;
        };
        let lenders = cx.pool.lenders();
        let is_behind = |slab| (lenders.owner(slab)).is_some_and(|it| it.1.is_behind(Lane::Bulk));
        cx.io.transfers.awaits_only_stores(cx.id)
            && cx.io.transfers.slabs_awaited(cx.id).any(is_behind)
            && is_passed_over(cx, claim)
    }

    /// Gives up its claim to the stray that is returned, and starts again once it has its page.
    pub(super) fn leave_stray<H: Host>(&mut self, cx: &mut Context<'_, H>) -> Put {
        let stray = self.put;
        self.put.step = Step::Recall;
        self.unpin_old(cx);
        stray
    }

    pub(super) fn advance<H: Host>(&mut self, cx: &mut Context<'_, H>) -> Option<Completion> {
        let landed = self.put.advance(cx);
        if landed.is_some() {
            self.commit(cx);
        } else if matches!(self.put.step, Step::Unplaced) {
            self.unpin_old(cx);
        }
        landed.map(|_| Completion::Written)
    }

    /// Makes the frame that has its page the slot's home.
    #[inline]
    pub(super) fn commit<H: Host>(&mut self, cx: &mut Context<'_, H>) {
        cx.map.set_seal(self.slot, &self.seal);
        self.put.end(cx, Some(self.slot));
        self.unpin_old(cx);
    }

    #[inline]
    fn unpin_old<H: Host>(&mut self, cx: &mut Context<'_, H>) {
        if let Some(old) = self.old.take() {
            cx.map.unpin(&mut cx.pool.stripes, old);
        }
    }
}
