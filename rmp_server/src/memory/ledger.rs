// SPDX-License-Identifier: MIT OR GPL-2.0

//! How much is lent, and how much more may be, or must come back.

use crate::limits::PRESSURE_PERCENT;
use crate::operator::machine::Sample;
use crate::operator::memlock::Lock;
use rmp_proto::control::SpillHealth;

#[derive(Clone, Copy, Debug, Default)]
pub struct Ledger {
    /// The most to lend.
    pub limit: u64,
    pub lent: u64,
    /// The part of that which is in memory.
    pub resident: u64,
    /// The slabs that are lent, and the most that may be.
    pub slabs: u64,
    pub most_slabs: u64,
    /// The last sample, brought up to date with our own pinning since.
    pub machine: Sample,
    pub lock: Lock,
    /// As at its last review.
    pub spill: SpillHealth,
    /// The operator wants everything back; the daemon is about to stop.
    pub drained: bool,
    pub stopping: bool,
}

impl Ledger {
    pub fn is_draining(&self) -> bool {
        self.drained || self.stopping
    }

    /// What could be pinned now. It stops short of the reserve, so that what has just been asked
    /// back is not offered again.
    pub fn headroom(&self) -> u64 {
        let Sample {
            spare,
            reserve,
            pressure_percent,
            ..
        } = self.machine;
        let margin = if pressure_percent >= PRESSURE_PERCENT {
            reserve
        } else {
            reserve / 4
        };
        let pinnable = self.lock.for_slabs().unwrap_or(u64::MAX);
        let spare = u64::try_from(spare).unwrap_or(0).saturating_sub(margin);
        spare.min(pinnable.saturating_sub(self.resident))
    }

    /// Whether the memlock limit has room for this many clients. If so, they keep it.
    pub fn admit(&mut self, clients: usize) -> bool {
        (self.lock.budget()).is_none_or(|budget| budget.admit(clients as u64, self.resident))
    }

    /// Whether the daemon's own memory counts against the limit for slabs.
    pub fn shares_memlock(&self) -> bool {
        matches!(self.lock, Lock::Shared(_))
    }

    /// Whether that limit has room for a spill disk. If so, it keeps that.
    pub fn admit_spill(&mut self) -> bool {
        (self.lock.budget()).is_none_or(|budget| budget.admit_spill(self.resident))
    }

    pub fn offer(&self) -> u64 {
        match self.is_draining() {
            true => 0,
            // Spilled slabs have the first claim on memory.
            false => self
                .headroom()
                .saturating_sub(self.lent - self.resident)
                .min(self.limit.saturating_sub(self.lent)),
        }
    }

    /// The offer to a client whose slabs are of this size.
    pub fn offer_in(&self, slab_bytes: u64) -> u64 {
        let slabs = self.most_slabs.saturating_sub(self.slabs);
        self.offer().min(slabs.saturating_mul(slab_bytes))
    }

    /// What the machine's own programs are short of, as far as we have it.
    pub fn shortfall(&self) -> u64 {
        self.machine.spare.min(0).unsigned_abs().min(self.resident)
    }

    /// What is wanted back whichever slabs it is.
    fn excess(&self) -> u64 {
        match self.is_draining() {
            true => self.lent,
            false => self.shortfall().max(self.lent.saturating_sub(self.limit)),
        }
    }

    pub fn wanted(&self) -> u64 {
        self.wanted_of(self.lent, self.lent - self.resident)
    }

    /// One client's part of what is wanted back. That includes all that it has on a bad disk.
    pub fn wanted_of(&self, held: u64, spilled: u64) -> u64 {
        let share =
            (u128::from(self.excess()) * u128::from(held)).div_ceil(self.lent.max(1).into());
        let stranded = if self.spill == SpillHealth::Working {
            0
        } else {
            spilled
        };
        (share as u64 + stranded).min(held)
    }

    pub fn pin(&mut self, bytes: u64) {
        self.resident += bytes;
        self.machine.spare -= bytes as i64;
    }

    pub fn unpin(&mut self, bytes: u64) {
        self.resident -= bytes;
        self.machine.spare += bytes as i64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ledger(spare: i64, pressure_percent: u8) -> Ledger {
        let machine = Sample {
            spare,
            reserve: 400,
            pressure_percent,
            ..Sample::default()
        };
        Ledger {
            limit: 1000,
            lent: 600,
            resident: 600,
            machine,
            ..Ledger::default()
        }
    }

    #[test]
    fn the_offer_is_the_least_of_the_limit_and_what_can_be_spared() {
        assert_eq!(ledger(5000, 0).offer(), 400);
        assert_eq!(ledger(300, 0).offer(), 200);
        assert_eq!(ledger(300, 50).offer(), 0);
    }

    #[test]
    fn small_slabs_cannot_use_up_the_mappings() {
        let ledger = Ledger {
            slabs: 60,
            most_slabs: 63,
            ..ledger(5000, 0)
        };
        assert_eq!((ledger.offer_in(10), ledger.offer_in(200)), (30, 400));
    }

    #[test]
    fn nothing_is_offered_or_wanted_just_above_the_reserve() {
        assert_eq!((ledger(50, 0).offer(), ledger(50, 0).wanted()), (0, 0));
    }

    #[test]
    fn what_is_on_a_bad_disk_is_wanted_back_besides() {
        let mut ledger = Ledger {
            resident: 400,
            ..ledger(-60, 0)
        };
        assert_eq!((ledger.wanted(), ledger.wanted_of(300, 200)), (60, 30));
        ledger.spill = SpillHealth::Hung;
        assert_eq!((ledger.wanted(), ledger.wanted_of(300, 200)), (260, 230));
        assert_eq!(
            (ledger.wanted_of(300, 0), ledger.wanted_of(200, 200)),
            (30, 200)
        );
    }

    #[test]
    fn a_shortfall_is_shared_among_clients() {
        assert_eq!(
            (
                ledger(-300, 0).wanted_of(400, 0),
                ledger(-300, 0).wanted_of(200, 0)
            ),
            (200, 100)
        );
        assert_eq!(ledger(-9000, 0).wanted(), 600);
    }
}
