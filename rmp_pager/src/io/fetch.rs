// SPDX-License-Identifier: MIT OR GPL-2.0

//! Gets a frame's contents: from its store, or as the XOR of the rest of its group.

use super::queues::{buffer_of, OpId};
use super::transfer::Mix;
use super::Context;
use crate::limits::READ_RETRIES;
use crate::map::Way;
use crate::stores::{Reach, Store, Trouble};
use crate::stripes::Frame;
use crate::{Host, Lane};
use parity::positions;

/// Why a frame could not be had.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Miss {
    /// It can be once a store returns.
    Away,
    /// A store that has it answers with errors.
    Refused {
        by_disk: bool,
    },
    Lost,
}

/// Reads a way's frames all at once, one into the operation's page and the rest into buffers, and
/// XORs them together.
#[derive(Clone, Copy)]
pub(super) struct Gather {
    checksum: u32,
    /// The first buffer that has not been freed, and whether it has been XORed in.
    part: Option<OpId>,
    merged: bool,
}

impl Gather {
    /// `None` if the operation has to wait, and try again.
    pub(super) fn start<H: Host>(
        cx: &mut Context<'_, H>,
        frame: Frame,
        way: Way,
        checksum: u32,
    ) -> Option<Self> {
        let own = positions(way.positions)
            .next()
            .filter(|_| way.buffer.is_none());
        let parts = way.positions & !own.map_or(0, |position| 1 << position);
        let lane = cx.io.transfers.lane(cx.id);
        if !cx.io.queues.has_buffers(lane, parts.count_ones()) {
            cx.io.queues.wait_for_buffers(lane, cx.id);
            return None;
        }
        if let Some(buffer) = way.buffer {
            super::group::lock_to_copy(cx, buffer)?;
            let expected = (parts == 0).then_some(checksum);
            cx.io
                .transfers
                .combine(cx.id, Mix::CopyFrom, buffer, expected);
        }
        let mut part = None;
        for position in positions(way.positions) {
            let mut id = cx.id;
            if Some(position) != own {
                id = cx.io.queues.take_buffer(lane)?;
                cx.io.transfers.begin_part(id, cx.id, part.replace(id));
                cx.io.queues.wake(lane, id);
            }
            let expected = cx.map.group(cx.pool, frame.at(position)).checksum();
            cx.io
                .transfers
                .read(cx.pool, id, frame.at(position), expected);
        }
        Some(Self {
            checksum,
            part,
            merged: false,
        })
    }

    pub(super) fn advance<H: Host>(&mut self, cx: &mut Context<'_, H>) -> Option<Trouble> {
        while let Some(part) = self.part {
            let next = cx.io.transfers.next_part(part);
            if !core::mem::take(&mut self.merged) && !cx.io.transfers.is_troubled(cx.id) {
                // Each part was checked as it came. Checking the whole guards against our own faults.
                let expected = next.is_none().then_some(self.checksum);
                cx.io
                    .transfers
                    .combine(cx.id, Mix::XorFrom, buffer_of(part), expected);
                self.merged = true;
                return None;
            }
            self.part = next;
            cx.io.queues.free_buffer(part);
        }
        Some(cx.io.transfers.take_trouble(cx.id))
    }
}

/// Tries the ways to a frame, which it keeps pinned, until one works.
#[derive(Clone, Copy)]
pub(super) struct Fetch {
    frame: Frame,
    attempt: Option<Gather>,
    /// Whether the last attempt went round the frame, and how the direct way and that one have failed.
    around: bool,
    failed: [Trouble; 2],
    retries: u8,
}

impl Fetch {
    pub(super) fn new<H: Host>(cx: &mut Context<'_, H>, frame: Frame) -> Self {
        cx.map.pin(&mut cx.pool.stripes, frame);
        Self {
            frame,
            attempt: None,
            around: false,
            failed: [Trouble::None; 2],
            retries: 0,
        }
    }

    pub(super) fn end<H: Host>(&self, cx: &mut Context<'_, H>) {
        cx.map.unpin(&mut cx.pool.stripes, self.frame);
    }

    #[inline]
    pub(super) fn frame(&self) -> Frame {
        self.frame
    }

    #[inline]
    pub(super) fn is_under_way(&self) -> bool {
        self.attempt.is_some()
    }

    pub(super) fn went_around(&self) -> bool {
        self.around
    }

    /// The way that it is not trying, if a donor on this one is behind and none on that one is.
    pub(super) fn better_way<H: Host>(&self, cx: &Context<'_, H>) -> Option<Way> {
        let group = cx.map.group(cx.pool, self.frame);
        let stripe = &cx.pool.stripes[self.frame.stripe];
        let is_behind = |it: Option<&Store>| it.is_some_and(|it| it.is_behind(Lane::Fault));
        let behind = cx.pool.lenders().positions(stripe, is_behind);
        let ways = [group.direct_way(), group.way_around()?];
        let (own, other) = (usize::from(self.around), usize::from(!self.around));
        let is_better = group.is_kept_up()
            && ways[own].positions & behind != 0
            && ways[other].positions & behind == 0
            && self.failed[other] == Trouble::None
            && group.reach_of(ways[other]) <= Reach::Slow;
        is_better.then_some(ways[other])
    }

    /// Frees the buffers of an attempt that has had trouble, and has ended.
    pub(super) fn drop_attempt<H: Host>(&mut self, cx: &mut Context<'_, H>) {
        if let Some(mut attempt) = self.attempt.take() {
            attempt.advance(cx);
        }
    }

    /// With `direct_first` it reads the frame itself even from a slow store, as a scrub must.
    pub(super) fn advance<H: Host>(
        &mut self,
        cx: &mut Context<'_, H>,
        direct_first: bool,
    ) -> Option<Result<(), Miss>> {
        let Some(attempt) = &mut self.attempt else {
            return self.try_a_way(cx, direct_first).map(Err);
        };
        let trouble = attempt.advance(cx)?;
        self.attempt = None;
        match trouble {
            Trouble::None => {
                cx.io.counters.reconstructed += u64::from(self.around);
                return Some(Ok(()));
            }
            Trouble::Interrupted => {}
            trouble => self.failed[usize::from(self.around)] = trouble,
        }
        cx.io.queues.wake(cx.io.transfers.lane(cx.id), cx.id);
        None
    }

    /// Takes the best way that has not failed, or says why there is none.
    fn try_a_way<H: Host>(&mut self, cx: &mut Context<'_, H>, direct_first: bool) -> Option<Miss> {
        let group = cx.map.group(cx.pool, self.frame);
        if !group.is_kept_up() {
            return Some(Miss::Lost);
        }
        let is_open =
            |way: usize, reach| self.failed[way] == Trouble::None && reach <= Reach::Failing;
        let direct = group.direct_way();
        let mut reaches = [group.reach_of(direct), Reach::Gone];
        let mut around = None;
        if !is_open(0, reaches[0]) || (reaches[0] != Reach::Fast && !direct_first) {
            around = group.way_around();
            reaches[1] = around.map_or(Reach::Gone, |way| group.reach_of(way));
        }
        let open = [is_open(0, reaches[0]), is_open(1, reaches[1])];
        self.around = open[1] && (reaches[1] < reaches[0] || !open[0]);
        if let Some(way) = if self.around {
            around
        } else {
            open[0].then_some(direct)
        } {
            self.attempt = Gather::start(cx, self.frame, way, group.checksum());
            return None;
        }
        self.give_up(cx, [Some(direct), around], reaches)
    }

    #[cold]
    fn give_up<H: Host>(
        &mut self,
        cx: &mut Context<'_, H>,
        ways: [Option<Way>; 2],
        reaches: [Reach; 2],
    ) -> Option<Miss> {
        let failed = self.failed;
        if failed != [Trouble::None; 2] && self.retries < READ_RETRIES {
            self.retries += 1;
            self.failed = Default::default();
            cx.io.queues.wake(cx.io.transfers.lane(cx.id), cx.id);
            return None;
        }
        let is_hopeless =
            |&way: &usize| reaches[way] == Reach::Gone || failed[way] == Trouble::Corrupt;
        if [0, 1].iter().all(is_hopeless) {
            cx.map.lose(cx.pool, self.frame);
            return Some(Miss::Lost);
        }
        if (0..2).any(|way| !is_hopeless(&way) && reaches[way] == Reach::Away) {
            return Some(Miss::Away);
        }
        let refused = (0..2).filter(|&way| failed[way] == Trouble::Refused);
        let refused = refused
            .filter_map(|way| ways[way])
            .fold(0, |all, way| all | way.positions);
        let stripe = &cx.pool.stripes[self.frame.stripe];
        let on_disk = (cx.pool.lenders()).positions(stripe, |it| it.is_some_and(|it| it.is_disk()));
        Some(Miss::Refused {
            by_disk: refused == on_disk,
        })
    }
}
