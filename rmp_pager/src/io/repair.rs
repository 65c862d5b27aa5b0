// SPDX-License-Identifier: MIT OR GPL-2.0

//! The operations that repair one frame. Each ends with whether it has.

use super::fetch::{Fetch, Miss};
use super::write::{Claim, Put};
use super::Context;
use crate::stores::Trouble;
use crate::stripes::Frame;
use crate::{Host, SlabId};

/// What is to be done with a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Work {
    /// Check it, and rewrite it if it is wrong.
    Scrub,
    /// Copy or reconstruct it into the same row of another slab.
    CopyTo(SlabId),
    /// Write its page again, as if it were new.
    Relog,
    /// The same for an announced page on the disk, which is no part of a repair.
    Lift,
}

/// A frame that could not be had leaves nothing to protect if its group has no page.
fn is_moot<H: Host>(cx: &Context<'_, H>, frame: Frame) -> bool {
    cx.map.group(cx.pool, frame).live() == 0
}

/// Writes a frame again in its own row.
#[derive(Clone, Copy)]
pub(super) struct Rewrite {
    fetch: Fetch,
    /// `None` for a scrub.
    onto: Option<SlabId>,
    is_writing: bool,
}

impl Rewrite {
    pub(super) fn new(fetch: Fetch, onto: Option<SlabId>) -> Self {
        Self {
            fetch,
            onto,
            is_writing: false,
        }
    }

    pub(super) fn advance<H: Host>(&mut self, cx: &mut Context<'_, H>) -> Option<bool> {
        let done = self.step(cx)?;
        self.fetch.end(cx);
        Some(done)
    }

    fn step<H: Host>(&mut self, cx: &mut Context<'_, H>) -> Option<bool> {
        let (frame, is_scrub) = (self.fetch.frame(), self.onto.is_none());
        if self.is_writing {
            let done = cx.io.transfers.take_trouble(cx.id) == Trouble::None;
            cx.io.counters.healed += u64::from(done && is_scrub);
            return Some(done);
        }
        if self.fetch.advance(cx, is_scrub)?.is_err() {
            return Some(is_moot(cx, frame));
        }
        cx.io.counters.scrubbed += u64::from(is_scrub);
        if is_scrub && !self.fetch.went_around() {
            return Some(true);
        }
        let slab = self.onto.unwrap_or(cx.pool.slab_at(frame));
        cx.io.transfers.write(cx.pool, cx.id, frame, &[slab]);
        self.is_writing = true;
        None
    }
}

#[derive(Clone, Copy)]
enum Step {
    Fetch,
    Put(Put),
    NoRoom,
}

/// Moves a frame's page to wherever it is placed.
#[derive(Clone, Copy)]
pub(super) struct Move {
    fetch: Fetch,
    step: Step,
    is_lift: bool,
}

impl Move {
    pub(super) fn new(fetch: Fetch, is_lift: bool) -> Self {
        Self {
            fetch,
            step: Step::Fetch,
            is_lift,
        }
    }

    pub(super) fn is_lift(&self) -> bool {
        self.is_lift
    }

    pub(super) fn origin(&self) -> Frame {
        self.fetch.frame()
    }

    pub(super) fn claim<H: Host>(&mut self, cx: &mut Context<'_, H>, claim: Claim) {
        if let Step::Put(put) = &mut self.step {
            put.claim(cx, claim);
        }
    }

    pub(super) fn refuse(&mut self) {
        self.step = Step::NoRoom;
    }

    pub(super) fn advance<H: Host>(&mut self, cx: &mut Context<'_, H>) -> Option<bool> {
        let origin = self.origin();
        let done = match &mut self.step {
            Step::NoRoom => false,
            Step::Fetch => match self.fetch.advance(cx, false)? {
                Ok(()) => self.seek_frame(cx)?,
                Err(_) if self.is_lift => false,
                // A page that is lost leaves nothing to move.
                Err(miss) => miss == Miss::Lost || is_moot(cx, origin),
            },
            Step::Put(put) => {
                let frame = put.advance(cx)?;
                let mut is_safe = |frame: Frame| cx.pool.refreshed(frame.stripe).fitness().is_safe;
                let no_less_safe = is_safe(frame) || !is_safe(origin);
                // The old frame is pinned, so it is live only if no caller has written or freed the slot.
                let slot = cx.map.group(cx.pool, origin).slot();
                put.end(cx, slot.filter(|_| no_less_safe));
                no_less_safe
            }
        };
        self.fetch.end(cx);
        Some(done)
    }

    /// It is done at once if the page has died meanwhile.
    fn seek_frame<H: Host>(&mut self, cx: &mut Context<'_, H>) -> Option<bool> {
        let group = cx.map.group(cx.pool, self.origin());
        if group.slot().is_none() {
            return Some(true);
        }
        // It has been checked, and is about to get new redundancy.
        let is_scrubbed = !self.is_lift && cx.pool.stripes[self.origin().stripe].wants_scrub();
        cx.io.counters.scrubbed += u64::from(is_scrubbed);
        self.step = Step::Put(Put::new(group.checksum()));
        cx.io.queues.wait_for_frame(cx.id, false);
        None
    }
}
