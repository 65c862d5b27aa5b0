// SPDX-License-Identifier: MIT OR GPL-2.0

//! Gets a frame's contents: from its store, or as the XOR of the rest of its group.

use crate::map::Spot;
use crate::slab::Reach;
use crate::task::{buffer_of, Role, Step, TaskId, Trouble};
use crate::{bits, Action, Data, Host, Pager};

/// Times that both ways are tried again before damage is believed. It may have come from the wire.
const RETRIES: u8 = 2;

/// Frames of one group, and perhaps its buffer, to XOR together.
#[derive(Clone, Copy)]
pub(crate) struct Way {
    pub(crate) positions: u32,
    pub(crate) buffer: Option<u16>,
}

/// Why a frame could not be had.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Miss {
    /// It can be once a store returns.
    Away,
    /// A store that has it answers with errors.
    Refused {
        by_disk: bool,
    },
    Lost,
}

impl<H: Host> Pager<H> {
    /// The frame itself, for which an open group's buffer stands in if it is parity.
    pub(crate) fn direct_way(&self, spot: Spot) -> Way {
        let buffer = if self.is_parity(spot) {
            self.parity_buffer(spot)
        } else {
            None
        };
        Way {
            positions: if buffer.is_some() { 0 } else { spot.bit() },
            buffer,
        }
    }

    pub(crate) fn way_around(&self, spot: Spot) -> Option<Way> {
        let stripe = &self.stripes[spot.stripe];
        (stripe.parities > 0).then_some(())?;
        let others = self.members(spot) & !spot.bit();
        if self.is_parity(spot) {
            return Some(Way {
                positions: others,
                buffer: None,
            });
        }
        let parity = self.direct_way(spot.at(stripe.width));
        Some(Way {
            positions: others | parity.positions,
            ..parity
        })
    }

    fn reach_of(&self, spot: Spot, way: Way) -> Reach {
        let reaches =
            bits(way.positions).map(|position| self.reach(self.slab_at(spot.at(position))));
        reaches.max().unwrap_or(Reach::Fast)
    }

    /// Takes the best way that has not failed to the frame that a task has pinned.
    pub(crate) fn fetch(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        let (spot, failed) = (self.tasks[id].from, self.tasks[id].failed);
        let direct = self.direct_way(spot);
        let direct_reach = self.reach_of(spot, direct);
        let untried =
            |way: usize, reach: Reach| failed[way] == Trouble::None && reach <= Reach::Failing;
        self.tasks[id].checksum = self.checksum_at(spot);
        self.tasks[id].around = false;
        // A scrub is there to look at the frame itself.
        if untried(0, direct_reach) && (direct_reach == Reach::Fast || self.is_scrubbing(id)) {
            return self.gather(id, direct);
        }
        let around = self.way_around(spot);
        let around_reach = around.map_or(Reach::Gone, |way| self.reach_of(spot, way));
        if let Some(way) = around.filter(|_| untried(1, around_reach)) {
            if around_reach < direct_reach || !untried(0, direct_reach) {
                self.tasks[id].around = true;
                return self.gather(id, way);
            }
        }
        if untried(0, direct_reach) {
            return self.gather(id, direct);
        }

        let task = &mut self.tasks[id];
        if failed != [Trouble::None; 2] && task.retries < RETRIES {
            task.retries += 1;
            task.failed = Default::default();
            self.wake_to(id, Step::Fetch);
            return None;
        }
        let hopeless =
            |way: usize, reach: Reach| reach == Reach::Gone || failed[way] == Trouble::Corrupt;
        let away = |way: usize, reach: Reach| !hopeless(way, reach) && reach == Reach::Away;
        let miss = if hopeless(0, direct_reach) && hopeless(1, around_reach) {
            self.lose(spot);
            Miss::Lost
        } else if away(0, direct_reach) || away(1, around_reach) {
            Miss::Away
        } else {
            let refused = |way: usize| failed[way] == Trouble::Refused;
            let ways = [
                Some(direct).filter(|_| refused(0)),
                around.filter(|_| refused(1)),
            ];
            let positions = ways
                .into_iter()
                .flatten()
                .fold(0, |all, way| all | way.positions);
            Miss::Refused {
                by_disk: positions == self.slabs_where(spot.stripe, |slab| self.is_on_disk(slab)),
            }
        };
        self.fetched(id, Err(miss))
    }

    /// Starts to read a way's frames, all at once: one into the task's page and the rest by helpers.
    pub(crate) fn gather(&mut self, id: TaskId, way: Way) -> Option<Action<H::Page>> {
        let task = &self.tasks[id];
        let (spot, lane, repair, data) = (task.from, task.lane, task.repair, task.data);
        let own = if way.buffer.is_some() {
            0
        } else {
            way.positions & way.positions.wrapping_neg()
        };
        let helped = way.positions & !own;
        if !self.has_buffers(lane, helped.count_ones()) {
            self.wait_for_buffers(id);
            return None;
        }
        if way
            .buffer
            .is_some_and(|buffer| !self.lock_to_copy(id, buffer))
        {
            return None;
        }
        let task = &mut self.tasks[id];
        (task.trouble, task.pending, task.step) = (Trouble::None, 1, Step::Merge);
        for position in bits(helped) {
            let helper = self.take_buffer(Role::Helper, Step::Receive, lane, repair)?;
            let next = self.tasks[id].helper.replace(helper);
            self.tasks[id].pending += 1;
            let task = &mut self.tasks[helper];
            (task.parent, task.helper, task.from, task.pending) = (id, next, spot, 1);
            self.aim(helper, spot.at(position));
            self.wake(helper);
        }
        if let Some(buffer) = way.buffer {
            let task = &mut self.tasks[id];
            task.expected = (helped == 0).then_some(task.checksum);
            return Some(self.combine(id, data, Data::Buffer(buffer), false));
        }
        self.aim(id, spot.at(own.trailing_zeros() as u8));
        self.transfer(id, 0, false)
    }

    pub(crate) fn aim(&mut self, id: TaskId, spot: Spot) {
        let slab = self.slab_at(spot);
        self.hold_slab(slab);
        self.tasks[id].slabs[0] = slab;
        self.tasks[id].expected = Some(self.checksum_at(spot));
    }

    pub(crate) fn receive(&mut self, helper: TaskId) -> Option<Action<H::Page>> {
        self.tasks[helper].step = Step::Merge;
        self.transfer(helper, 0, false)
    }

    pub(crate) fn merge(&mut self, id: TaskId) -> Option<Action<H::Page>> {
        while let Some(helper) = self.tasks[id].helper {
            let (next, merged) = (
                self.tasks[helper].helper,
                self.tasks[helper].step == Step::Idle,
            );
            let task = &mut self.tasks[id];
            if merged || task.trouble != Trouble::None {
                task.helper = next;
                self.free_buffer(helper);
                continue;
            }
            // Each part was checked as it came. Checking the whole guards against the client's own faults.
            (task.pending, task.expected) = (1, next.is_none().then_some(task.checksum));
            let into = task.data;
            self.tasks[helper].step = Step::Idle;
            return Some(self.combine(id, into, Data::Buffer(buffer_of(helper)), true));
        }
        let task = &mut self.tasks[id];
        match task.trouble {
            _ if task.role == Role::Group => return self.seeded(id),
            Trouble::None => {
                self.counters.reconstructed += u64::from(task.around);
                return self.fetched(id, Ok(()));
            }
            Trouble::Interrupted => {}
            trouble => task.failed[usize::from(task.around)] = trouble,
        }
        self.wake_to(id, Step::Fetch);
        None
    }

    fn fetched(&mut self, id: TaskId, result: Result<(), Miss>) -> Option<Action<H::Page>> {
        match self.tasks[id].role {
            Role::Read => self.read_fetched(id, result),
            Role::Lift => self.lift_fetched(id, result),
            _ => self.worker_fetched(id, result),
        }
    }

    /// Pins the frame that a task is to fetch, in place of any other.
    pub(crate) fn target(&mut self, id: TaskId, spot: Option<Spot>) {
        let task = &mut self.tasks[id];
        let old = task.pinned.then_some(task.from);
        if old == spot {
            return;
        }
        (task.pinned, task.failed, task.retries) = (spot.is_some(), Default::default(), 0);
        if let Some(spot) = spot {
            task.from = spot;
            self.pin(spot);
        }
        if let Some(old) = old {
            self.unpin(old);
        }
    }
}
