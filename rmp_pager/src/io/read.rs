// SPDX-License-Identifier: MIT OR GPL-2.0

//! Callers' reads.

use super::fetch::{Fetch, Miss};
use super::queues::{buffer_of, FIRST_LINE};
use super::transfer::Mix;
use super::Context;
use crate::limits::{MOST_STALLED, REFUSAL_PATIENCE};
use crate::{Completion, Host, Lane, Micros, Seal};

/// How a read waits for stores that are away.
#[derive(Clone, Copy)]
pub(crate) enum Patience {
    /// It is handed back instead.
    Never,
    /// It has waited for so long already.
    After(Micros),
}

#[derive(Clone, Copy)]
enum Step {
    LookUp,
    Fetch(Fetch),
    /// From this line of the prefetch cache.
    Copy(u16),
}

#[derive(Clone, Copy)]
pub(super) struct Read {
    slot: u32,
    step: Step,
    seal: Seal,
    began_at: Micros,
    may_wait: bool,
    has_stalled: bool,
}

impl Read {
    #[inline]
    pub(super) fn new(slot: u32, patience: Patience, now: Micros) -> Self {
        let (may_wait, waited) = match patience {
            Patience::Never => (false, 0),
            Patience::After(waited) => (true, waited),
        };
        Self {
            slot,
            step: Step::LookUp,
            seal: Seal::default(),
            began_at: now.wrapping_sub(waited),
            may_wait,
            has_stalled: false,
        }
    }

    pub(super) fn waited(&self, now: Micros) -> Micros {
        now.wrapping_sub(self.began_at)
    }

    pub(super) fn has_stalled(&self) -> bool {
        self.has_stalled
    }

    /// Its fetch, while that waits for stores, and the seal of the page that it will bring.
    pub(super) fn fetching(&self) -> Option<(&Fetch, &Seal)> {
        match &self.step {
            Step::Fetch(fetch) if fetch.is_under_way() => Some((fetch, &self.seal)),
            _ => None,
        }
    }

    /// Ends one whose page its hedge has taken.
    #[cold]
    pub(super) fn end_as_stray<H: Host>(&mut self, cx: &mut Context<'_, H>) {
        if let Step::Fetch(fetch) = &mut self.step {
            fetch.drop_attempt(cx);
        }
        self.go_to(cx, Step::LookUp);
        cx.io.stalled_reads -= u32::from(self.has_stalled);
    }

    pub(super) fn advance<H: Host>(&mut self, cx: &mut Context<'_, H>) -> Option<Completion> {
        let completion = self.step(cx)?;
        cx.io.stalled_reads -= u32::from(self.has_stalled);
        Some(completion)
    }

    fn step<H: Host>(&mut self, cx: &mut Context<'_, H>) -> Option<Completion> {
        match self.step {
            Step::Copy(line) => {
                cx.map.cache_mut().copied(line);
                return Some(Completion::Read(self.seal));
            }
            Step::Fetch(ref fetch) if fetch.is_under_way() => {}
            _ => self.look_up(cx),
        }
        let result = match &mut self.step {
            Step::Copy(_) => return None,
            Step::LookUp if cx.map.is_lost(self.slot) => return Some(Completion::Failed),
            Step::LookUp => return Some(Completion::Unwritten),
            Step::Fetch(fetch) => fetch.advance(cx, false)?,
        };
        self.go_to(cx, Step::LookUp);
        match result {
            Ok(()) => Some(Completion::Read(self.seal)),
            Err(miss) => self.missed(cx, miss),
        }
    }

    /// Each attempt starts here, as the page may have moved since the last.
    fn look_up<H: Host>(&mut self, cx: &mut Context<'_, H>) {
        self.seal = cx.map.seal(self.slot);
        if let Some(line) = cx.map.cache_mut().claim(self.slot) {
            let buffer = buffer_of(FIRST_LINE + line);
            cx.io.transfers.combine(cx.id, Mix::CopyFrom, buffer, None);
            return self.go_to(cx, Step::Copy(line));
        }
        let step = match (cx.map.home(&cx.pool.stripes, self.slot), &self.step) {
            (Some(home), Step::Fetch(fetch)) if fetch.frame() == home => return,
            (Some(home), _) => Step::Fetch(Fetch::new(cx, home)),
            (None, _) => Step::LookUp,
        };
        self.go_to(cx, step);
    }

    fn go_to<H: Host>(&mut self, cx: &mut Context<'_, H>, step: Step) {
        if let Step::Fetch(fetch) = core::mem::replace(&mut self.step, step) {
            fetch.end(cx);
        }
    }

    #[cold]
    fn missed<H: Host>(&mut self, cx: &mut Context<'_, H>, miss: Miss) -> Option<Completion> {
        let waited = self.waited(cx.pool.now());
        let worth_waiting = match miss {
            Miss::Away => true,
            Miss::Refused { by_disk } => !by_disk && waited < REFUSAL_PATIENCE,
            Miss::Lost => false,
        };
        if !worth_waiting || cx.pool.stores.is_too_long(waited) {
            return Some(Completion::Failed);
        }
        if !self.may_wait || (!self.has_stalled && cx.io.stalled_reads >= MOST_STALLED) {
            return Some(Completion::Postponed);
        }
        cx.io.stalled_reads += u32::from(!self.has_stalled);
        self.has_stalled = true;
        cx.io.queues.sleep(Lane::Fault, cx.id);
        None
    }
}
