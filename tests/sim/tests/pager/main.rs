// SPDX-License-Identifier: MIT OR GPL-2.0

//! The pager's promises, in simulated time. Every test also runs under all of the simulator's checks.

mod announce;
mod blips;
mod bounds;
mod disk;
mod health;
mod hedging;
mod migration;
mod placement;
mod prefetch;
mod repair;
mod runs;
mod seeds;
mod shards;
mod silence;
mod sizes;
mod sizing;
mod traffic;

use rmp_pager::{Micros, StoreId};
use rmp_proto::abi::{Health, Policy, Settings};
use rmp_sim::{settings, Options, Store, World, SECOND};

/// Longer than any background work should take at these sizes.
const MINUTE: Micros = 60 * SECOND;

/// A device whose donors, numbered from 0, offer these many slabs and are in separate domains.
fn cluster(settings: Settings, capacities: &[u32]) -> World {
    seeded_cluster(settings, capacities, 1)
}

/// The same, with other random draws.
fn seeded_cluster(settings: Settings, capacities: &[u32], seed: u64) -> World {
    let trace = std::env::var_os("RMP_SIM_TRACE").is_some();
    let mut world = World::new(
        settings,
        seed,
        Options {
            trace,
            thorough: false,
        },
    );
    for (domain, capacity) in (0..).zip(capacities) {
        world.add(Store::donor(domain, *capacity));
    }
    world.run_for(2 * SECOND);
    world
}

/// A full device of 4,096 pages, or 64 slabs, on donors with room to spare.
fn full(policy: Policy, donors: usize) -> World {
    let mut world = cluster(settings(policy, 4096), &vec![200; donors]);
    fill(&mut world);
    world
}

/// Writes every slot, and requires that all succeed.
#[track_caller]
fn fill(world: &mut World) {
    let before = world.tally.writes;
    world.write(0..world.pages());
    assert_eq!(world.tally.writes - before, world.pages().into());
    world.run_for(SECOND);
}

/// The slabs that each store holds.
fn holdings(world: &mut World) -> Vec<u32> {
    world
        .store_ids()
        .into_iter()
        .map(|id| world.store(id).held())
        .collect()
}

fn fullest(world: &mut World) -> StoreId {
    let ids = world.store_ids().into_iter();
    ids.max_by_key(|id| world.store(*id).held()).unwrap()
}

#[track_caller]
fn wait_until_healthy(world: &mut World) -> Micros {
    world.run_until("the device is healthy", MINUTE, |world| {
        world.condition().health == Health::Healthy
    })
}

/// Every page is there and right, and nothing is left over.
#[track_caller]
fn assert_intact(world: &mut World) {
    assert_eq!(world.read_all(), 0);
    assert_eq!(
        (world.tally.failed_reads, world.tally.failed_writes),
        (0, 0)
    );
    world.run_until_quiet(3 * SECOND, MINUTE);
    world.check_all();
}
