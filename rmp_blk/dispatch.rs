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
use rmp_pager::{Action, Completion, Lane, Outcome, Ticket};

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
        ticket: Ticket,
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
        let mut list: [Option<Deferred>; ROUND] = Default::default();
        let mut len = 0;
        for round in 0.. {
            let must_yield =
                round >= MOST_ROUNDS_IF_CONTESTED && task.is_some_and(CpuHold::is_contested);
            let drained = round >= most
                || must_yield
                || self.collect(&mut state, task.is_some(), &mut list, &mut len);
            if len == 0 && drained {
                break;
            }
            drop(state);
            list[..len].iter_mut().for_each(|it| self.perform(it));
            self.poll_posted(&mut list[..len], drained);
            state = self.device.lock();
            for index in 0..core::mem::take(&mut len) {
                if let Some((bio, result)) = self.conclude(&mut state, &mut list[index]) {
                    list[len] = Some(Deferred::End(bio, result));
                    len += 1;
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
    fn collect(
        self,
        state: &mut State,
        may_send: bool,
        list: &mut [Option<Deferred>],
        len: &mut usize,
    ) -> bool {
        for polls in 0.. {
            let Some(free) = list.get_mut(*len).filter(|_| polls < POLLS_IN_ROUND) else {
                return false;
            };
            let Some(action) = state.pager.poll(self.lane) else {
                break;
            };
            *free = self.accept(state, action);
            *len += usize::from(free.is_some());
        }
        // Sends wait until now, so that each message carries as much as it can.
        while may_send && state.links.transfers().has_due(self.lane) {
            let Some(free) = list.get_mut(*len) else {
                return false;
            };
            let due = state.links.transfers_mut().next_due(self.lane);
            *free = due
                .and_then(|id| state.stores.transport(id))
                .map(Deferred::Flush);
            *len += usize::from(free.is_some());
        }
        // The pager also stops when a call has used its budget, so that the lock is dropped.
        !state.pager.has_actions(self.lane)
    }

    // Out of line, like `conclude`, so that its copies of an entry are not on the stack under the pager.
    #[inline(never)]
    fn accept(self, state: &mut State, action: Action<PageId>) -> Option<Deferred> {
        match action {
            Action::Transfer(transfer) => {
                state.enqueue(self.device.number, self.lane, &transfer);
                None
            }
            Action::Combine(combine) => Some(Deferred::Combine {
                ticket: combine.ticket,
                into: state.page(combine.into)?.clone(),
                from: state.page(combine.from)?.clone(),
                xor: combine.xor,
                verify: combine.verify,
            }),
            Action::Recall(tickets) => {
                state.recall(self.device, self.lane, tickets);
                None
            }
            Action::Complete(id, completion) => {
                let page = state.requests.take_page(id)?;
                let cipher = self.device.cipher.as_ref();
                if page.needs_delivery(&completion, cipher.is_some()) {
                    return Some(Deferred::Deliver(page, completion));
                }
                let result = page.deliver(&completion, cipher);
                let (bio, result) = self.complete(state, page, result)?;
                Some(Deferred::End(bio, result))
            }
        }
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
                *place = Some(Deferred::Combined(ticket, checksum));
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
