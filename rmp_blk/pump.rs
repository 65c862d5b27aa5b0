// SPDX-License-Identifier: GPL-2.0

//! Carries out the pager's actions. Whichever thread has given the pager news does this next, so a
//! fault is sent from its own context and completed from the one that received the page.

use crate::device::{Device, Locked};
use crate::flights::Chain;
use crate::request::{PageId, RequestPage};
use crate::state::{State, LANES};
use crate::sys::{block::Bio, page::Page, stack, task::now, task::CpuHold, verbs::BATCH_PAGES};
use crate::transport::Transport;
use kernel::{prelude::*, sync::Arc};
use rmp_pager::{Action, Completion, Lane, Outcome, StoreId, Ticket};

/// Things to do in one round, outside the lock, and actions to poll for them.
const ROUND: usize = 16;
const POLLS_IN_ROUND: usize = 256;
/// After this many rounds the device's own thread takes over, so that no caller is kept for long.
const MOST_ROUNDS: usize = 64;
const MOST_ROUNDS_IN_SOFTIRQ: usize = 8;
/// The same if another task wants the CPU. These are enough to see one request on its way.
const MOST_ROUNDS_IF_CONTESTED: usize = 3;

enum Chore {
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
    /// What is left of a chore for when the lock is held again.
    Combined(Ticket, u32),
    Delivered(RequestPage, Result),
}

impl Device {
    /// Drops the lock after a call to the pager, and wakes the threads that now have work.
    pub(crate) fn hand_off(&self, mut state: Locked<'_>) {
        while let Some(id) = state.pager.next_ordered() {
            if let Some(transport) = &state.port(id).transport {
                transport.wake();
            }
        }
        if LANES
            .into_iter()
            .any(|lane| state.pager.has_actions(lane) || !state.due[lane as usize].is_empty())
        {
            self.worker_event.signal();
        }
    }

    /// Does a lane's work until there is none. The caller must be a task that holds no other spinlock,
    /// and no lock of a transport's.
    pub(crate) fn pump<'a>(&'a self, state: Locked<'a>, lane: Lane) {
        self.run_rounds(state, lane, Some(&CpuHold::new()));
    }

    /// The same for a task that is not the driver's own, unless its stack is deep already. Reclaim can
    /// begin at any depth, and every tunnel, bond or filter on the way to the wire adds to it.
    pub(crate) fn pump_or_hand_off<'a>(&'a self, state: Locked<'a>, lane: Lane) {
        match stack::is_deep() {
            true => self.hand_off(state),
            false => self.pump(state, lane),
        }
    }

    /// Does a little of it, and leaves all sending to the device's own thread.
    pub(crate) fn pump_in_softirq(&self, lane: Lane) {
        self.run_rounds(self.lock(), lane, None);
    }

    // Its frame must be taken only if it runs.
    #[inline(never)]
    fn run_rounds<'a>(&'a self, mut state: Locked<'a>, lane: Lane, task: Option<&CpuHold>) {
        let most = if task.is_some() {
            MOST_ROUNDS
        } else {
            MOST_ROUNDS_IN_SOFTIRQ
        };
        let mut chores: [Option<Chore>; ROUND] = Default::default();
        let (mut len, mut rounds) = (0, 0);
        loop {
            let must_yield =
                rounds >= MOST_ROUNDS_IF_CONTESTED && task.is_some_and(CpuHold::is_contested);
            let drained = rounds >= most
                || must_yield
                || self.collect(&mut state, lane, task.is_some(), &mut chores, &mut len);
            if len == 0 && drained {
                return self.hand_off(state);
            }
            drop(state);
            for chore in &mut chores[..len] {
                *chore = chore.take().and_then(|chore| self.perform(chore, lane));
            }
            self.poll_posted(&mut chores[..len], drained);
            state = self.lock();
            let done = core::mem::take(&mut len);
            for index in 0..done {
                if let Some(chore) = chores[index]
                    .take()
                    .and_then(|chore| self.conclude(&mut state, chore, lane))
                {
                    chores[len] = Some(chore);
                    len += 1;
                }
            }
            rounds += 1;
        }
    }

    /// Polls the stores that a round has posted faults to. They share one spell of spinning, and get
    /// none unless all is sent, so that no store's request waits for another's answer.
    fn poll_posted(&self, chores: &mut [Option<Chore>], all_is_sent: bool) {
        let mut since = (!all_is_sent).then_some(0);
        for chore in chores {
            if let Some(Chore::Poll(transport)) = chore {
                transport.poll_faults(self, *since.get_or_insert_with(now));
                *chore = None;
            }
        }
    }

    /// Adds chores, and returns whether the pager has nothing more.
    fn collect(
        &self,
        state: &mut State,
        lane: Lane,
        may_send: bool,
        chores: &mut [Option<Chore>],
        len: &mut usize,
    ) -> bool {
        let mut polls = 0;
        while let Some(free) = chores.get_mut(*len).filter(|_| polls < POLLS_IN_ROUND) {
            polls += 1;
            *free = match state.pager.poll(lane) {
                Some(action) => self.accept(state, action, lane),
                None if !may_send => return true,
                // Sends wait until now, so that each message carries as much as it can.
                None => match state.due[lane as usize].pop() {
                    None => return true,
                    Some(id) => state.port(id).transport.clone().map(Chore::Flush),
                },
            };
            *len += usize::from(free.is_some());
        }
        false
    }

    // Out of line, like `conclude`, so that its copies of a chore are not on the stack under the pager.
    #[inline(never)]
    fn accept(&self, state: &mut State, action: Action<PageId>, lane: Lane) -> Option<Chore> {
        match action {
            Action::Transfer(transfer) => {
                state.enqueue(lane, &transfer);
                None
            }
            Action::Combine(combine) => Some(Chore::Combine {
                ticket: combine.ticket,
                into: state.page(combine.into)?.clone(),
                from: state.page(combine.from)?.clone(),
                xor: combine.xor,
                verify: combine.verify,
            }),
            Action::Complete(id, completion) => {
                let page = state.requests.take_page(id)?;
                if page.needs_delivery(&completion, self.cipher.is_some()) {
                    return Some(Chore::Deliver(page, completion));
                }
                let result = self.deliver(&page, &completion);
                self.conclude(state, Chore::Delivered(page, result), lane)
            }
        }
    }

    fn perform(&self, chore: Chore, lane: Lane) -> Option<Chore> {
        match chore {
            Chore::Combine {
                ticket,
                into,
                from,
                xor,
                verify,
            } => {
                match xor {
                    true => into.xor_from(&from),
                    false => into.copy_from(&from),
                }
                let checksum = if verify { self.checksum(&into) } else { 0 };
                return Some(Chore::Combined(ticket, checksum));
            }
            Chore::Deliver(page, completion) => {
                let result = self.deliver(&page, &completion);
                return Some(Chore::Delivered(page, result));
            }
            Chore::End(bio, result) => bio.end(result),
            Chore::Flush(transport) => {
                return transport
                    .flush(self, lane)
                    .then_some(Chore::Poll(transport));
            }
            Chore::Poll(_) | Chore::Combined(..) | Chore::Delivered(..) => return Some(chore),
        }
        None
    }

    #[inline(never)]
    fn conclude(&self, state: &mut State, chore: Chore, lane: Lane) -> Option<Chore> {
        match chore {
            Chore::Combined(ticket, checksum) => {
                state.pager.finish(ticket, Outcome::Done(checksum));
                None
            }
            Chore::Delivered(page, result) => {
                if core::mem::take(&mut state.requests.wanted) {
                    self.room_event.signal();
                }
                let (bio, result) = state.requests.lanes[lane as usize].complete(page, result)?;
                Some(Chore::End(bio, result))
            }
            other => Some(other),
        }
    }

    /// Ends flights as [`State::interrupt`] does, and sees to what follows from that.
    pub(crate) fn interrupt(&self, id: StoreId, halted: bool) {
        self.lock().interrupt(id, halted);
        LANES
            .into_iter()
            .for_each(|lane| self.pump(self.lock(), lane));
    }

    /// Ends up to [`BATCH_PAGES`] flights that the disk or an adapter is done with. The caller must
    /// keep anything else from ending them while their checksums are taken.
    pub(crate) fn finish_direct<'a>(
        &'a self,
        mut state: Locked<'a>,
        chain: Chain,
        succeeded: bool,
    ) {
        let mut reads = [const { None }; BATCH_PAGES];
        let mut checksums = [0; BATCH_PAGES];
        for (read, (_, flight)) in reads.iter_mut().zip(state.flights.iter(chain)) {
            if succeeded && !flight.write {
                *read = state.page_of(flight).cloned();
            }
        }
        if reads.iter().any(Option::is_some) {
            drop(state);
            for (checksum, read) in checksums.iter_mut().zip(&mut reads) {
                *checksum = read.take().map_or(0, |page| self.checksum(&page));
            }
            state = self.lock();
        }
        state.finish_all(chain, |index| {
            if succeeded {
                Outcome::Done(checksums[index])
            } else {
                Outcome::Refused
            }
        });
    }
}
