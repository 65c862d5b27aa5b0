// SPDX-License-Identifier: MIT OR GPL-2.0

//! Fetches a late read's page by its other way as well.
//!
//! A hedge reads into buffers. If it is first it takes over the caller's page, and leaves the read
//! behind as a stray, which keeps its frames pinned until its transfers have ended.

use super::fetch::Gather;
use super::queues::buffer_of;
use super::transfer::Mix;
use super::Context;
use crate::map::Way;
use crate::stores::Trouble;
use crate::stripes::Frame;
use crate::{Completion, Host, Lane, Seal};

#[derive(Clone, Copy)]
enum Step {
    /// `None` if an open group's buffer was in use.
    Gather(Option<Gather>),
    Recall,
    Copy,
}

#[derive(Clone, Copy)]
pub(super) struct Hedge {
    frame: Frame,
    seal: Seal,
    step: Step,
}

impl Hedge {
    pub(super) fn start<H: Host>(
        cx: &mut Context<'_, H>,
        frame: Frame,
        way: Way,
        seal: Seal,
    ) -> Self {
        cx.map.pin(&mut cx.pool.stripes, frame);
        let checksum = cx.map.group(cx.pool, frame).checksum();
        let gather = Gather::start(cx, frame, way, checksum);
        if gather.is_some() {
            cx.io.queues.wake(Lane::Fault, cx.id);
        }
        Self {
            frame,
            seal,
            step: Step::Gather(gather),
        }
    }

    /// It ends with the read's completion if it has taken that over.
    pub(super) fn advance<H: Host>(
        &mut self,
        cx: &mut Context<'_, H>,
    ) -> Option<Option<Completion>> {
        match &mut self.step {
            Step::Gather(gather) => {
                let trouble = match gather {
                    Some(gather) => gather.advance(cx)?,
                    None => Trouble::Interrupted,
                };
                cx.map.unpin(&mut cx.pool.stripes, self.frame);
                if take_over(cx, trouble).is_none() {
                    return Some(None);
                }
                self.step = Step::Recall;
            }
            Step::Recall => {
                let transfers = &mut cx.io.transfers;
                transfers.combine(cx.id, Mix::CopyFrom, buffer_of(cx.id), None);
                self.step = Step::Copy;
            }
            Step::Copy => return Some(Some(Completion::Read(self.seal))),
        }
        None
    }
}

/// Fails unless the hedge has the page, and its read has not.
fn take_over<H: Host>(cx: &mut Context<'_, H>, trouble: Trouble) -> Option<()> {
    let io = &mut *cx.io;
    let read = io.transfers.partner(cx.id);
    io.transfers.unpair(cx.id);
    // After a bad frame the read stays paired, so that it is not hedged again.
    let read = read.filter(|_| trouble <= Trouble::Interrupted)?;
    io.transfers.unpair(read);
    if trouble != Trouble::None || !io.transfers.awaits_only_stores(read) {
        return None;
    }
    io.queues.add_stray(Lane::Fault)?;
    io.transfers.take_over(cx.id, read);
    io.hedges_won += 1;
    Some(())
}
