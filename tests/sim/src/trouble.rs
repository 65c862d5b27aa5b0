// SPDX-License-Identifier: MIT OR GPL-2.0

//! Draws a seeded run's faults, and sets them off.

use crate::checks::DETECTION;
use crate::clock::{MS, SECOND};
use crate::faults::Remedy;
use crate::plan::{pick, Fault, Plan};
use crate::site::{Damage, Rdma};
use crate::world::World;
use fastrand::Rng;
use rmp_pager::{Kind, Micros, StoreId};
use rmp_proto::abi::Policy;
use rmp_proto::control::SpillHealth;

pub(crate) struct Trouble<'a> {
    plan: &'a Plan,
    rng: Rng,
    donors_added: u32,
    pub faults: u64,
    /// When the last fault that can be seen at all must have shown, or be over.
    pub shown_at: Micros,
}

/// Whether the last fault is over and done with, so that the policy must bear another.
fn is_whole(world: &mut World) -> bool {
    let condition = world.condition();
    let census = condition.census;
    world.remedies.are_done()
        && world.truth.sites.are_all_up()
        && census.unprotected + census.unreachable == 0
        && condition.parity_width > 0
        && world.pages_on_damage() == 0
}

impl<'a> Trouble<'a> {
    pub fn new(plan: &'a Plan, rng: Rng) -> Self {
        Self {
            plan,
            rng,
            donors_added: 0,
            faults: 0,
            shown_at: 0,
        }
    }

    pub fn add_donor(&mut self, world: &mut World) -> StoreId {
        let donor = self.plan.donor(self.donors_added, &mut self.rng);
        self.donors_added += 1;
        world.add(donor)
    }

    pub fn inject(&mut self, world: &mut World) {
        let fault = pick(&mut self.rng, &self.plan.faults);
        let gentle = matches!(fault, Fault::AddDonor | Fault::Scrub | Fault::BusyCpu);
        let one_at_a_time = !self.plan.overlapping && self.plan.settings.policy != Policy::None;
        if one_at_a_time && !gentle && !is_whole(world) {
            return;
        }
        let stores = world.store_ids();
        let mut donors = stores.clone();
        donors.retain(|id| world.store(*id).kind == Kind::Donor);
        if donors.is_empty() {
            self.add_donor(world);
            return;
        }
        // Most donors of a large pool hold nothing.
        let candidates = [(); 3].map(|_| pick(&mut self.rng, &donors));
        let id = candidates
            .into_iter()
            .find(|id| world.store(*id).held() > 0)
            .unwrap_or(candidates[0]);
        let longest = pick(
            &mut self.rng,
            &[
                10 * MS,
                500 * MS,
                2 * SECOND,
                2 * SECOND,
                15 * SECOND,
                60 * SECOND,
            ],
        );
        let duration = self.rng.u64(..=longest);
        world.note(format_args!("{fault:?} at store {id} for {duration} µs"));
        self.faults += 1;
        self.shown_at = world.now() + DETECTION;
        match fault {
            Fault::Crash | Fault::Partition => {
                self.strike_domain(world, fault, id, &donors, duration)
            }
            Fault::FlipBit => self.spoil(world, Damage::Flipped),
            Fault::BadSector => self.spoil(world, Damage::Unreadable),
            Fault::Errors => {
                let id = if self.plan.disk_slabs.is_some() && self.rng.bool() {
                    stores[0]
                } else {
                    id
                };
                world.store(id).error_percent = pick(&mut self.rng, &[2, 30, 100]);
                world.remedy_after(duration, id, Remedy::StopErrors);
            }
            Fault::Remove => {
                let empty = donors.iter().find(|id| world.pager.store_is_empty(**id));
                world.remove(empty.copied().filter(|_| self.rng.bool()).unwrap_or(id));
            }
            Fault::AddDonor => drop(self.add_donor(world)),
            Fault::Scrub => world.pager.scrub(),
            Fault::HangDisk if self.plan.disk_slabs.is_some() => {
                world.cut(stores[0]);
                world.remedy_after(duration, stores[0], Remedy::Mend);
            }
            Fault::Blip => {
                for &id in &donors {
                    world.cut(id);
                    world.remedy_after(duration + self.rng.u64(..2 * SECOND), id, Remedy::Mend);
                }
            }
            Fault::Flap | Fault::Delay | Fault::Shrink | Fault::BusyCpu | Fault::Drain => {
                self.burden(world, fault, id, duration)
            }
            _ => self.half_break(world, fault, id, duration),
        }
        world.after_call();
    }

    fn strike_domain(
        &mut self,
        world: &mut World,
        fault: Fault,
        victim: StoreId,
        donors: &[StoreId],
        duration: Micros,
    ) {
        let domain = world.store(victim).domain;
        let silent = self.rng.bool();
        for &id in donors {
            if world.store(id).domain != domain {
                continue;
            }
            match fault {
                Fault::Partition => world.cut(id),
                _ if silent => world.power_off(id),
                _ => world.kill(id),
            }
            let remedy = if fault == Fault::Partition {
                Remedy::Mend
            } else {
                Remedy::Restart
            };
            world.remedy_after(duration, id, remedy);
        }
    }

    /// Spoils a frame that some page depends on.
    fn spoil(&mut self, world: &mut World, damage: Damage) {
        let start = self.rng.u32(..world.pages());
        let mut slots = (start..world.pages()).chain(0..start);
        let Some(location) = slots.find_map(|slot| world.pager.locate(slot)) else {
            return;
        };
        let frames: Vec<_> = location
            .frame
            .into_iter()
            .chain(location.sources())
            .collect();
        // The only copy of a page on the disk has nothing to repair it from.
        if frames.len() > 1 || (frames.len() == 1 && self.plan.overlapping) {
            world.spoil(pick(&mut self.rng, &frames), damage);
        }
    }

    fn burden(&mut self, world: &mut World, fault: Fault, id: StoreId, duration: Micros) {
        let now = world.now();
        world.site(id).record.unfit_at = now;
        let store = world.store(id);
        let remedy = match fault {
            Fault::Flap => {
                for _ in 0..self.rng.u8(..5) {
                    world.remedy_after(self.rng.u64(..=duration), id, Remedy::Reconnect);
                }
                world.reset(id);
                Remedy::Reconnect
            }
            Fault::Delay => {
                store.latency = pick(&mut self.rng, &[5 * MS, 40 * MS, 400 * MS]);
                Remedy::Latency(self.plan.latency)
            }
            Fault::Shrink => {
                let capacity = store.capacity;
                store.capacity = self.rng.u32(..=store.held());
                Remedy::Capacity(capacity)
            }
            Fault::BusyCpu => {
                store.cpu_percent = 100;
                Remedy::IdleCpu
            }
            _ => {
                store.draining = self.rng.bool();
                let by_operator = !store.draining;
                world.pager.drain_store(id, by_operator);
                Remedy::StopDraining
            }
        };
        world.remedy_after(duration, id, remedy);
    }

    fn half_break(&mut self, world: &mut World, fault: Fault, id: StoreId, duration: Micros) {
        let now = world.now();
        world.site(id).record.unfit_at = now + duration;
        let store = world.store(id);
        let remedy = match fault {
            Fault::DropPages => {
                (store.path.drops_pages_out, store.path.drops_pages_in) =
                    pick(&mut self.rng, &[(true, true), (true, false), (false, true)]);
                Remedy::ClearPath
            }
            Fault::LosePackets => {
                store.path.loss_percent = pick(&mut self.rng, &[2, 20]);
                Remedy::ClearPath
            }
            Fault::FailSpill => {
                (store.spilled, store.spill) = (true, SpillHealth::Failing);
                Remedy::MendSpill
            }
            Fault::StickRdma => return store.path.rdma = Rdma::Stuck,
            Fault::Ignore => return store.ignores = 1,
            Fault::StallClient => {
                return store.path.client_stalled_until = now + duration.min(2 * SECOND)
            }
            Fault::Rot => {
                (0..8).for_each(|_| world.remedy_after(self.rng.u64(..=duration), id, Remedy::Rot));
                Remedy::Rot
            }
            _ => {
                let period = duration / 3 + 1;
                for round in 0..3 {
                    world.remedy_after(round * period, id, Remedy::Cut);
                    world.remedy_after(round * period + period * 4 / 5, id, Remedy::Mend);
                }
                Remedy::Mend
            }
        };
        world.remedy_after(duration + 3, id, remedy);
    }
}
