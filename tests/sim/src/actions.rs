// SPDX-License-Identifier: MIT OR GPL-2.0

//! The host's side of the pager's actions. Each is polled, performed and finished in separate
//! steps, with other work in between.

use crate::callers::Caller;
use crate::link::Message;
use crate::memory::{Access, Cell};
use crate::page::{checksum, Page};
use crate::world::{Event, World};
use rmp_pager::{Action, Combine, Data, Lane, Micros, Outcome, SlabId, StoreId, Ticket, Transfer};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Work {
    Transfer(Transfer<Caller>),
    Combine(Combine<Caller>),
}

/// An action that has been polled and not finished.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Flight {
    work: Work,
    pub lane: Lane,
    /// Tells it from other actions that have had its ticket.
    serial: u64,
    /// It has read a frame that a fault had spoilt.
    damaged: bool,
    pub sent_at: Micros,
}

impl Work {
    fn pages(self) -> impl Iterator<Item = (Data<Caller>, Access)> {
        let (first, second) = match self {
            Self::Transfer(transfer) if transfer.write => ((transfer.data, Access::Look), None),
            Self::Transfer(transfer) => ((transfer.data, Access::Change), None),
            Self::Combine(Combine { into, from, .. }) => {
                ((into, Access::Change), Some((from, Access::Look)))
            }
        };
        let pages = std::iter::once(first).chain(second);
        pages.filter(|(data, _)| *data != Data::Scratch)
    }

    fn is_check(self) -> bool {
        matches!(self, Self::Transfer(transfer) if transfer.is_check)
    }
}

impl World {
    pub(crate) fn poll(&mut self, lane: Lane) {
        self.poll_due[lane as usize] = false;
        // A thread may take only some of what is there; it is then woken again.
        for _ in 0..self.rng.u32(1..200) {
            let Some(action) = self.pager.poll(lane) else {
                return;
            };
            self.note(format_args!("  {action:?}"));
            match action {
                Action::Transfer(transfer) => {
                    self.launch(transfer.ticket, Work::Transfer(transfer), lane)
                }
                Action::Combine(combine) => {
                    self.launch(combine.ticket, Work::Combine(combine), lane)
                }
                Action::Complete(caller, completion) => self.complete(caller, completion, lane),
            }
        }
    }

    fn launch(&mut self, ticket: Ticket, work: Work, lane: Lane) {
        for (data, access) in work.pages() {
            if let (Data::Caller(caller), Access::Change) = (data, access) {
                assert!(
                    !self.request(caller).is_write(),
                    "an action changes a writer's page"
                );
            }
            self.cell(data).acquire(access);
        }
        let serial = self.fresh();
        let previous = self.flights[usize::from(ticket)].replace(Flight {
            work,
            lane,
            serial,
            damaged: false,
            sent_at: self.agenda.now(),
        });
        assert!(previous.is_none(), "ticket {ticket} names two actions");
        self.flying += usize::from(!work.is_check());
        if let Work::Transfer(transfer) = work {
            if !transfer.is_check {
                self.busy_at = self.now();
                self.tally.transfers[lane as usize] += 1;
            }
            match self.live_link(transfer.store) {
                Some(link) => link.unanswered.push((ticket, serial)),
                None => return self.soon(Event::Finish(ticket, serial, Outcome::Interrupted)),
            }
        }
        self.soon(Event::Perform(ticket, serial));
    }

    pub(crate) fn flight(&self, ticket: Ticket, serial: u64) -> Option<Flight> {
        self.flights[usize::from(ticket)].filter(|flight| flight.serial == serial)
    }

    pub(crate) fn perform(&mut self, ticket: Ticket, serial: u64) {
        let Some(flight) = self.flight(ticket, serial) else {
            return;
        };
        match flight.work {
            Work::Transfer(transfer) => {
                let bytes = self.cell(transfer.data).bytes;
                self.send_transfer(
                    flight.lane,
                    Message::Transfer {
                        transfer,
                        serial,
                        bytes,
                    },
                );
            }
            Work::Combine(combine) => {
                let base = if combine.xor {
                    self.cell(combine.into).bytes
                } else {
                    0
                };
                let bytes = base ^ self.cell(combine.from).bytes;
                self.fill(combine.into, bytes);
                if combine.xor {
                    self.cell(combine.into).unreported_xor = base ^ bytes;
                }
                let sum = if combine.verify {
                    checksum(bytes)
                } else {
                    self.rng.u32(..)
                };
                self.soon(Event::Finish(ticket, serial, Outcome::Done(sum)));
            }
        }
    }

    /// Takes in a store's answer to a transfer: the frame's bytes, or `None` for a refusal.
    pub(crate) fn receive(
        &mut self,
        transfer: Transfer<Caller>,
        serial: u64,
        answer: Option<Page>,
        damaged: bool,
    ) {
        if let Some(flight) = &mut self.flights[usize::from(transfer.ticket)] {
            flight.damaged = damaged;
        }
        let outcome = match answer {
            None => Outcome::Refused,
            Some(_) if transfer.write => Outcome::Done(self.rng.u32(..)),
            Some(bytes) => {
                self.fill(transfer.data, bytes);
                Outcome::Done(checksum(bytes))
            }
        };
        self.soon(Event::Finish(transfer.ticket, serial, outcome));
    }

    pub(crate) fn finish(&mut self, ticket: Ticket, serial: u64, outcome: Outcome) {
        let flight = self
            .flight(ticket, serial)
            .expect("the simulator finishes an action once");
        for (data, access) in flight.work.pages() {
            if access == Access::Change && !matches!(outcome, Outcome::Done(_)) {
                // Part of a page may have arrived.
                let rubbish = self.rng.u64(..);
                self.fill(data, rubbish);
            }
            if access == Access::Change {
                let watchers = std::mem::take(&mut self.cell(data).watchers);
                self.affected.extend(watchers);
            }
            self.cell(data).release(access);
        }
        let is_probe = flight.work.pages().next().is_none();
        if !is_probe && (flight.damaged || !matches!(outcome, Outcome::Done(_))) {
            self.trouble_at = self.now();
        }
        self.flights[usize::from(ticket)] = None;
        self.flying -= usize::from(!flight.work.is_check());
        self.pager.finish(ticket, outcome);
    }

    pub(crate) fn is_in_flight(&mut self, store: StoreId, slab: SlabId) -> bool {
        let unanswered = self.link(store).unanswered.clone();
        let mut flights = unanswered
            .into_iter()
            .filter_map(|(ticket, serial)| self.flight(ticket, serial));
        flights
            .any(|flight| matches!(flight.work, Work::Transfer(transfer) if transfer.slab == slab))
    }

    fn fill(&mut self, data: Data<Caller>, bytes: Page) {
        let cell = self.cell(data);
        cell.bytes = bytes;
        let mut watchers = std::mem::take(&mut cell.watchers);
        self.affected.append(&mut watchers);
    }

    pub(crate) fn cell(&mut self, data: Data<Caller>) -> &mut Cell {
        match data {
            Data::Caller(caller) => &mut self.request(caller).page,
            Data::Buffer(index) => &mut self.buffers[usize::from(index)],
            Data::Scratch => &mut self.scratch,
        }
    }
}
