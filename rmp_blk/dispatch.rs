// SPDX-License-Identifier: GPL-2.0

//! Carries out the pager's actions. Whichever thread has given the pager news does this next, so a
//! fault is sent from its own context and completed from the one that received the page.

use crate::bios::{PageId, RequestPage};
use crate::device::{Device, Locked};
use crate::limits::{
    MOST_ROUNDS, MOST_ROUNDS_IF_CONTESTED, MOST_ROUNDS_IN_SOFTIRQ, POLLS_IN_ROUND, ROUND,
};
use crate::sys::{block::Bio, page::Page, stack, task::now, task::CpuHold};
use crate::{state::State, transport::Transport};
use kernel::{prelude::*, sync::Arc};
use rmp_link::{Carrier, LANES};
use rmp_pager::{Action, Combine, Completion, Lane, Outcome, Ticket, RUN};

/// Does a lane's work until there is none. The caller must be a task that holds no other spinlock,
/// and no lock of a transport's.
pub(crate) fn run<'a>(device: &'a Device, state: Locked<'a>, lane: Lane) {
    Dispatcher { device, lane }.run_rounds(state, Some(&CpuHold::new()));
}

pub(crate) fn run_both(device: &Device) {
    for lane in LANES {
        run(device, device.lock(), lane);
    }
}

/// The same for a task that is not the driver's own, unless its stack is deep already. Reclaim can
/// begin at any depth, and every tunnel, bond or filter on the way to the wire adds to it.
pub(crate) fn run_or_hand_off<'a>(device: &'a Device, state: Locked<'a>, lane: Lane) {
    match stack::is_deep() {
        true => device.hand_off(state),
        false => run(device, state, lane),
    }
}

/// Does a little of it, and leaves all sending to the device's own thread.
pub(crate) fn run_in_softirq(device: &Device, lane: Lane) {
    Dispatcher { device, lane }.run_rounds(device.lock(), None);
}

/// Something to do once the lock is dropped.
enum Deferred {
    Combine {
        /// Of a run's, only the last has one.
        ticket: Option<Ticket>,
        into: Page,
        from: Page,
        xor: bool,
        verify: bool,
    },
    Deliver(RequestPage, Completion),
    End(Bio, Result),
    Flush(Arc<dyn Transport>),
    /// What is left of a flush for when the round's other stores have been sent to as well.
    Poll(Arc<dyn Transport>),
    /// What is left of others for when the lock is held again.
    Combined(Ticket, u32),
    Delivered(RequestPage, Result),
}

/// What a round has to do outside the lock.
struct Round {
    /// The last action may add an entry for each page of a run.
    entries: [Option<Deferred>; ROUND + RUN - 1],
    len: usize,
}

impl Round {
    fn has_room(&self) -> bool {
        self.len < ROUND
    }

    #[inline(always)]
    fn add(&mut self, entry: Option<Deferred>) {
        if let (Some(entry), Some(place)) = (entry, self.entries.get_mut(self.len)) {
            // The place is empty, and looking at it would take a call.
            core::mem::forget(place.replace(entry));
            self.len += 1;
        }
    }
}

#[derive(Clone, Copy)]
struct Dispatcher<'a> {
    device: &'a Device,
    lane: Lane,
}

impl<'a> Dispatcher<'a> {
    // Its frame must be taken only if it runs.
    #[inline(never)]
    fn run_rounds(self, mut state: Locked<'a>, task: Option<&CpuHold>) {
        let most = task.map_or(MOST_ROUNDS_IN_SOFTIRQ, |_| MOST_ROUNDS);
        let list = &mut Round {
            entries: Default::default(),
            len: 0,
        };
        for round in 0.. {
            let must_yield =
                round >= MOST_ROUNDS_IF_CONTESTED && task.is_some_and(CpuHold::is_contested);
            let drained =
                round >= most || must_yield || self.collect(&mut state, task.is_some(), list);
            if list.len == 0 && drained {
                break;
            }
            drop(state);
            list.entries[..list.len]
                .iter_mut()
                .for_each(|it| self.perform(it));
            self.poll_posted(&mut list.entries[..list.len], drained);
            state = self.device.lock();
            for index in 0..core::mem::take(&mut list.len) {
                if list.entries[index].is_some() {
                    let ended = self.conclude(&mut state, &mut list.entries[index]);
                    list.add(ended.map(|(bio, result)| Deferred::End(bio, result)));
                }
            }
        }
        self.device.hand_off(state);
    }

    /// Polls the stores that a round has posted faults to. They share one spell of spinning, and get
    /// none unless all is sent, so that no store's request waits for another's answer.
    fn poll_posted(self, list: &mut [Option<Deferred>], all_is_sent: bool) {
        let mut since = (!all_is_sent).then_some(0);
        for place in list {
            if let Some(Deferred::Poll(transport)) = place {
                transport.poll_faults(self.device, *since.get_or_insert_with(now));
                *place = None;
            }
        }
    }

    /// Adds to the list, and returns whether there is nothing more.
    fn collect(self, state: &mut State, may_send: bool, list: &mut Round) -> bool {
        for polls in 0.. {
            if !list.has_room() || polls >= POLLS_IN_ROUND {
                return false;
            }
            match &state.pager.poll(self.lane) {
                Some(action) => self.accept(state, action, list),
                None => break,
            }
        }
        // Sends wait until now, so that each message carries as much as it can.
        while may_send && state.links.transfers().has_due(self.lane) {
            if !list.has_room() {
                return false;
            }
            let due = state.links.transfers_mut().next_due(self.lane);
            list.add(
                due.and_then(|id| state.stores.transport(id))
                    .map(Deferred::Flush),
            );
        }
        // The pager also stops when a call has used its budget, so that the lock is dropped.
        !state.pager.has_actions(self.lane)
    }

    // Out of line, like `conclude`, so that its copies of an entry are not on the stack under the pager.
    #[inline(never)]
    fn accept(self, state: &mut State, action: &Action<PageId>, list: &mut Round) {
        let number = self.device.number;
        match action {
            Action::Transfer(transfer) => state.enqueue(number, self.lane, transfer),
            Action::Combine(combine) => list.add(defer_combine(state, combine, true)),
            Action::Recall(tickets) => state.recall(self.device, self.lane, *tickets),
            Action::Complete(id, completion) => list.add(self.deliver(state, *id, completion)),
            Action::SendRun(run) => {
                (run.transfers()).for_each(|transfer| state.enqueue(number, self.lane, &transfer));
            }
            Action::FoldRun(run) => {
                let mut combines = run.combines();
                while let Some(combine) = combines.next() {
                    list.add(defer_combine(state, &combine, combines.len() == 0));
                }
            }
            Action::CompleteRun(run) => {
                (run.pages())
                    .for_each(|id| list.add(self.deliver(state, id, &Completion::Written)));
            }
        }
    }

    /// Does so at once unless there are bytes to move.
    #[inline(always)]
    fn deliver(self, state: &mut State, id: PageId, completion: &Completion) -> Option<Deferred> {
        let page = state.requests.take_page(id)?;
        let cipher = self.device.cipher.as_ref();
        if page.needs_delivery(completion, cipher.is_some()) {
            return Some(Deferred::Deliver(page, *completion));
        }
        let result = page.deliver(completion, cipher);
        let (bio, result) = self.complete(state, page, result)?;
        Some(Deferred::End(bio, result))
    }

    /// Replaces an entry by what is left of it. It is too large to pass around.
    fn perform(self, place: &mut Option<Deferred>) {
        let Self { device, lane } = self;
        match place.take() {
            Some(Deferred::Combine {
                ticket,
                into,
                from,
                xor,
                verify,
            }) => {
                match xor {
                    true => into.xor_from(&from),
                    false => into.copy_from(&from),
                }
                let checksum = if verify { device.checksum(&into) } else { 0 };
                *place = ticket.map(|ticket| Deferred::Combined(ticket, checksum));
            }
            Some(Deferred::Deliver(page, completion)) => {
                let result = page.deliver(&completion, device.cipher.as_ref());
                *place = Some(Deferred::Delivered(page, result));
            }
            Some(Deferred::End(bio, result)) => bio.end(result),
            Some(Deferred::Flush(transport)) => {
                if transport.flush(device, lane) {
                    *place = Some(Deferred::Poll(transport));
                }
            }
            // A round leaves none of these to the next.
            Some(Deferred::Poll(_) | Deferred::Combined(..) | Deferred::Delivered(..)) | None => {}
        }
    }

    /// Takes what is left of an entry, and returns the bio that ends with it.
    #[inline(never)]
    fn conclude(self, state: &mut State, place: &mut Option<Deferred>) -> Option<(Bio, Result)> {
        match place.take()? {
            Deferred::Combined(ticket, checksum) => {
                state.pager.finish(ticket, Outcome::Done(checksum));
                None
            }
            Deferred::Delivered(page, result) => self.complete(state, page, result),
            // `perform` and `poll_posted` leave no other.
            _ => None,
        }
    }

    fn complete(
        self,
        state: &mut State,
        page: RequestPage,
        result: Result,
    ) -> Option<(Bio, Result)> {
        if state.requests.take_wanted() {
            self.device.events.room.signal();
        }
        state.requests.complete(self.lane, page, result)
    }
}

#[inline(always)]
fn defer_combine(state: &State, combine: &Combine<PageId>, is_last: bool) -> Option<Deferred> {
    Some(Deferred::Combine {
        ticket: is_last.then_some(combine.ticket),
        into: state.page(combine.into)?.clone(),
        from: state.page(combine.from)?.clone(),
        xor: combine.xor,
        verify: combine.verify,
    })
}
