// SPDX-License-Identifier: MIT OR GPL-2.0

//! Fetches a late read's page by its other way as well, and limits the traffic that this adds.
//!
//! A hedge reads into buffers. If it is first it takes over the caller's page, and leaves the read
//! behind as a stray, which keeps its frames pinned until its transfers have ended.

use super::fetch::Gather;
use super::queues::buffer_of;
use super::transfer::Mix;
use super::Context;
use crate::limits::{MOST_EXTRA, REQUESTS_FOR_EXTRA, TIME_FOR_EXTRA};
use crate::map::Way;
use crate::stores::Trouble;
use crate::stripes::Frame;
use crate::{Completion, Host, Lane, Micros, Seal};

/// The transfers that may still be spent on late requests, in parts of one.
pub(super) struct Allowance {
    parts: u64,
    requests: u64,
}

const PARTS: u64 = REQUESTS_FOR_EXTRA * TIME_FOR_EXTRA;

impl Allowance {
    pub(super) fn full() -> Self {
        Self {
            parts: MOST_EXTRA * PARTS,
            requests: 0,
        }
    }

    /// Takes in the time that has passed, and the requests that there have been in all.
    pub(super) fn earn(&mut self, elapsed: Micros, requests: u64) {
        let requests = requests - core::mem::replace(&mut self.requests, requests);
        let earned = (requests.saturating_mul(PARTS / REQUESTS_FOR_EXTRA))
            .saturating_add(elapsed.saturating_mul(PARTS / TIME_FOR_EXTRA));
        self.parts = self.parts.saturating_add(earned).min(MOST_EXTRA * PARTS);
    }

    pub(super) fn spend(&mut self, transfers: u32) -> Option<()> {
        self.parts = self.parts.checked_sub(u64::from(transfers) * PARTS)?;
        Some(())
    }
}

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
    io.hedges.won += 1;
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_allowance_grows_with_requests_and_time_up_to_its_limit() {
        let mut allowance = Allowance::full();
        let drain = |it: &mut Allowance| core::iter::from_fn(|| it.spend(1)).count() as u64;
        allowance.earn(Micros::MAX, 50);
        assert_eq!(drain(&mut allowance), MOST_EXTRA);
        allowance.earn(7 * TIME_FOR_EXTRA, 50 + 3 * REQUESTS_FOR_EXTRA);
        assert_eq!(allowance.spend(11), None);
        assert_eq!(drain(&mut allowance), 10);
    }
}
