// SPDX-License-Identifier: MIT OR GPL-2.0

//! Stores that are neither up nor down.

use crate::*;
use rmp_proto::abi::{Ailment, StoreState};
use rmp_proto::control::SpillHealth;
use rmp_sim::{Damage, Op, Pattern, Rdma, DETECTION, MS};

/// Keeps up a light load of reads and writes, and returns the longest wait.
fn work_for(world: &mut World, time: Micros) -> Micros {
    let (mut slots, end) = (world.slots(Pattern::Uniform), world.now() + time);
    (world.tally.longest_read, world.tally.longest_write) = (0, 0);
    while world.now() < end {
        let ops = slots
            .by_ref()
            .take(8)
            .zip([Op::Read, Op::Read, Op::Read, Op::Write].iter().cycle());
        world.drive(ops.map(|(slot, op)| op(slot)), 4);
        world.run_for(20 * MS);
    }
    world.tally.longest_read.max(world.tally.longest_write)
}

#[track_caller]
fn wait_for_ailment(world: &mut World, id: StoreId, ailment: Ailment) {
    world.run_until("the status names the ailment", DETECTION, |world| {
        world.store_report(id).ailment == ailment
    });
}

/// Waits for the status to promise it, and then holds it to that.
#[track_caller]
fn assert_survives_loss_of(world: &mut World, victim: StoreId) {
    world.run_until("a loss would be survived", MINUTE, |world| {
        world.report().survives_one_loss
    });
    world.power_off(victim);
    let wait = work_for(world, 3 * SECOND);
    assert!(wait <= SECOND, "{} ms", wait / MS);
    assert_eq!((world.read_all(), world.tally.doomed), (0, 0));
}

#[test]
fn a_path_that_drops_pages_is_noticed_when_idle_and_rebuilt() {
    for (outward, has_scratch) in [(true, true), (false, true), (true, false), (false, false)] {
        let mut world = full(Policy::Parity, 6);
        let store = world.store(0);
        (store.path.drops_pages_out, store.path.drops_pages_in) = (outward, !outward);
        store.has_scratch = has_scratch;
        world.run_until("the promise is withdrawn", DETECTION, |world| {
            !world.report().survives_one_loss
        });
        wait_for_ailment(&mut world, 0, Ailment::DropsPages);
        world.run_until("it holds nothing", MINUTE, |world| {
            world.pager.store_is_empty(0)
        });
        assert_survives_loss_of(&mut world, 1);
    }
}

#[test]
fn so_it_is_when_every_path_does() {
    for donors in [1, 5] {
        let mut world = full(Policy::Parity, donors);
        for id in world.store_ids() {
            world.store(id).path.drops_pages_out = true;
        }
        world.run_until("it is stalled", DETECTION, |world| {
            world.condition().health == Health::Stalled
        });
        wait_for_ailment(&mut world, 0, Ailment::DropsPages);
        for id in world.store_ids() {
            world.store(id).path.drops_pages_out = false;
        }
        assert_intact(&mut world);
    }
}

#[test]
fn a_donor_that_is_mostly_away_is_rebuilt() {
    let mut world = full(Policy::Parity, 6);
    for _ in 0..3 {
        world.cut(0);
        world.run_for(8 * SECOND);
        world.mend(0);
        world.run_for(2 * SECOND);
    }
    assert!(world.pager.store_is_empty(0));
    assert_eq!(world.store_report(0).ailment, Ailment::Flapping);
    world.cut(0);
    assert_survives_loss_of(&mut world, 1);
}

#[test]
fn a_disk_that_fails_or_hangs_is_done_without_and_taken_back() {
    for (ailment, busy) in [Ailment::Errors, Ailment::Hung]
        .into_iter()
        .flat_map(|it| [(it, false), (it, true)])
    {
        let mut world = cluster(settings(Policy::WriteThrough, 4096), &[200; 3]);
        let disk = world.add(Store::disk(100));
        world.run_for(SECOND);
        fill(&mut world);
        match ailment {
            Ailment::Hung => world.cut(disk),
            _ => world.store(disk).error_percent = 100,
        }
        assert!(!busy || work_for(&mut world, 3 * SECOND) <= SECOND);
        wait_for_ailment(&mut world, disk, ailment);
        assert_eq!(world.store_condition(disk).state, StoreState::Unreachable);
        assert_survives_loss_of(&mut world, 0);
        world.mend(disk);
        world.store(disk).error_percent = 0;
        world.run_until("the disk has every page again", 2 * MINUTE, |world| {
            world.condition().pages_on_disk == 4096 && world.condition().health == Health::Healthy
        });
        assert_eq!(world.tally.no_room, 0);
        assert_intact(&mut world);
    }
}

#[test]
fn a_disk_whose_errors_stop_because_it_hangs_is_not_taken_back() {
    let mut world = cluster(settings(Policy::Parity, 256), &[]);
    let disk = world.add(Store::disk(20));
    fill(&mut world);
    world.store(disk).error_percent = 100;
    wait_for_ailment(&mut world, disk, Ailment::Errors);
    world.cut(disk);
    for _ in 0..100 {
        world.run_for(100 * MS);
        assert!(!world.counts(disk));
    }
}

#[test]
fn nobody_waits_over_a_second_for_a_slow_donor_or_one_on_probation() {
    for (policy, donors) in [(Policy::Mirror, 2), (Policy::Parity, 5)] {
        for state in [StoreState::Slow, StoreState::Probation] {
            let mut world = full(policy, donors);
            if state == StoreState::Slow {
                world.store(0).latency = 13 * MS;
                world.run_for(5 * SECOND);
            }
            // On probation, all of them are.
            for _ in (0..4).filter(|_| state == StoreState::Probation) {
                world.store_ids().into_iter().for_each(|id| world.reset(id));
                world.run_for(500 * MS);
            }
            assert_eq!(world.store_condition(0).state, state);
            world.cut(0);
            let wait = work_for(&mut world, 3 * SECOND);
            assert!(wait <= SECOND, "{policy:?}, {state:?}: {} ms", wait / MS);
        }
    }
}

#[test]
fn reconnecting_for_a_new_key_is_no_offence() {
    let mut world = full(Policy::Mirror, 2);
    for _ in 0..4 {
        world.pager.store_paused(0);
        world.reset(0);
        world.run_for(500 * MS);
    }
    let condition = world.store_condition(0);
    assert_eq!((condition.state, condition.outages), (StoreState::Up, 0));
}

#[test]
fn reads_go_round_a_donor_that_is_far_lossy_or_sluggish() {
    type Burden = fn(&mut Store);
    let burdens: [(Ailment, Burden); 3] = [
        (Ailment::Far, |donor| donor.latency = 7 * MS),
        (Ailment::LosesPackets, |donor| donor.path.loss_percent = 10),
        (Ailment::Sluggish, |donor| donor.page_time = 15 * MS),
    ];
    for (ailment, burden) in burdens {
        let mut world = full(Policy::Parity, 5);
        burden(world.store(0));
        let mut slots = world.slots(Pattern::Uniform);
        world.run_until("the status says why", 5 * SECOND, |world| {
            world.drive(slots.by_ref().take(20).map(Op::Read), 1);
            world.store_report(0).ailment == ailment
        });
        world.tally = Default::default();
        world.drive(slots.take(500).map(Op::Read), 1);
        assert!(
            world.tally.longest_read < 2 * MS,
            "{ailment:?}: {:?}",
            world.tally
        );
        assert_eq!(world.store_condition(0).state, StoreState::Slow);

        let donor = world.store(0);
        (donor.latency, donor.path.loss_percent, donor.page_time) = (50, 0, 4);
        world.run_until("it is up again", MINUTE, |world| {
            world.store_condition(0).state == StoreState::Up
        });
    }
}

#[test]
fn no_connection_is_idle_for_long_enough_to_be_forgotten() {
    let mut world = full(Policy::Parity, 5);
    for id in 0..5 {
        let store = world.store(id);
        store.path.forgets_after = Some(3 * SECOND);
        (store.has_scratch, store.path.rdma) =
            (id != 0, [Rdma::Off, Rdma::Works][usize::from(id % 2)]);
    }
    world.run_for(5 * MINUTE);
    assert!(work_for(&mut world, SECOND) < 10 * MS);
    assert_eq!(world.tally.disconnects, 0);
}

#[test]
fn queue_pairs_that_move_nothing_fail_alone() {
    for busy in [false, true] {
        let mut world = full(Policy::Parity, 5);
        world.store(0).path.rdma = Rdma::Stuck;
        assert!(!busy || work_for(&mut world, 2 * SECOND) <= SECOND);
        world.run_until("it takes TCP", DETECTION, |world| {
            world.store(0).path.rdma == Rdma::Off
        });
        assert_intact(&mut world);
        assert_eq!(world.tally.disconnects, 0);
    }
}

#[test]
fn the_client_s_own_delay_is_not_held_against_a_donor() {
    for policy in [Policy::None, Policy::Parity] {
        let mut world = full(policy, 5);
        world.store(0).path.client_stalled_until = world.now() + 3 * SECOND;
        work_for(&mut world, 4 * SECOND);
        match policy {
            Policy::None => assert!(world.tally.longest_read > 2 * SECOND),
            _ => assert!(world.report().hedges.won > 0),
        }
        assert_eq!(
            (world.tally.disconnects, world.store_condition(0).state),
            (0, StoreState::Up)
        );
    }
}

#[test]
fn writes_wait_as_reads_do_while_every_donor_is_cut_off() {
    let mut world = full(Policy::Parity, 5);
    (0..5).for_each(|id| world.cut(id));
    world.run_for(MINUTE);
    (0..100).for_each(|slot| world.submit(Op::Write(slot)).unwrap());
    world.run_for(5 * MINUTE);
    assert_eq!(
        (world.condition().waiting, world.report().overdue),
        (100, 100)
    );
    (0..5).for_each(|id| world.mend(id));
    world.wait_for_requests(0);
    assert_eq!(world.tally.no_room, 0);
    assert_intact(&mut world);
}

#[test]
fn but_on_an_empty_device_they_fail_slowly() {
    let mut world = cluster(settings(Policy::Parity, 4096), &[50; 5]);
    (0..5).for_each(|id| world.cut(id));
    world.run_for(MINUTE);
    let start = world.now();
    world.write(0..400);
    assert_eq!(world.tally.no_room, 400);
    assert!(world.now() - start >= 9 * SECOND);
}

#[test]
fn reads_that_must_wait_hold_up_no_others() {
    let mut world = full(Policy::Mirror, 4);
    let is_on = |world: &World, slot: u32| {
        let at = world.pager.locate(slot).unwrap();
        at.sources()
            .chain(at.frame)
            .map(|frame| frame.store)
            .collect::<Vec<_>>()
    };
    let victims = is_on(&world, 0);
    let (lost, kept): (Vec<u32>, Vec<u32>) =
        (0..4096).partition(|&slot| is_on(&world, slot).iter().all(|id| victims.contains(id)));
    victims.iter().for_each(|&id| world.cut(id));
    for &slot in lost.iter().cycle().take(3000) {
        while world.submit(Op::Read(slot)).is_err() {
            world.run_for(10 * MS);
        }
    }
    world.run_for(SECOND);
    kept[..500]
        .iter()
        .for_each(|&slot| world.submit(Op::Read(slot)).unwrap());
    world.run_for(100 * MS);
    assert_eq!((world.tally.reads, world.open_requests()), (500, 3000));
    assert!(world.tally.postponed < 3000);
    world.mend(victims[0]);
    world.wait_for_requests(0);
    assert_eq!((world.tally.reads, world.tally.failed_reads), (3500, 0));
}

#[test]
fn a_read_that_may_not_wait_is_handed_back_and_is_no_failure() {
    let mut world = full(Policy::Mirror, 2);
    world.cut(0);
    (0..8).for_each(|slot| world.try_read(slot).unwrap());
    world.wait_for_requests(0);
    assert_eq!((world.tally.reads, world.tally.postponed), (8, 0));

    // These are under way before the pager knows that the other copy is out of reach too.
    world.cut(1);
    (8..16).for_each(|slot| world.try_read(slot).unwrap());
    (16..20).for_each(|slot| world.submit(Op::Read(slot)).unwrap());
    world.run_for(DETECTION);
    assert_eq!((world.tally.postponed, world.open_requests()), (8, 12));
    world.mend(1);
    world.wait_for_requests(0);
    assert_eq!((world.tally.reads, world.tally.failed_reads), (20, 0));
    assert_eq!(world.condition().counters.failed_reads, 0);
}

#[test]
fn a_donor_whose_spill_disk_fails_is_no_protection() {
    let mut world = full(Policy::Parity, 6);
    (world.store(0).spilled, world.store(0).spill) = (true, SpillHealth::Hung);
    wait_for_ailment(&mut world, 0, Ailment::SpillDisk);
    assert!(world.store_report(0).failing && !world.report().survives_one_loss);
    assert_survives_loss_of(&mut world, 1);
}

#[test]
fn a_donor_that_keeps_returning_wrong_bytes_is_emptied() {
    for (policy, donors) in [
        (Policy::Parity, 6),
        (Policy::Parity, 5),
        (Policy::Mirror, 3),
    ] {
        let mut world = full(policy, donors);
        let mut slots = world.slots(Pattern::Uniform);
        for _ in 0..3 {
            let on_it = |slot| {
                Some((
                    slot,
                    world.pager.locate(slot)?.frame.filter(|it| it.store == 0)?,
                ))
            };
            let (slot, frame) = slots.find_map(on_it).unwrap();
            world.spoil(frame, Damage::Flipped);
            world.drive([Op::Read(slot)], 1);
            world.run_for(5 * SECOND);
        }
        assert_eq!(
            (world.store_report(0).ailment, world.store(0).held()),
            (Ailment::Corrupt, 0)
        );
        assert_survives_loss_of(&mut world, 1);
    }
}

#[test]
fn old_damage_is_healed_when_a_corrupt_donor_is_taken_back() {
    let mut world = full(Policy::Mirror, 2);
    let on_it = |slot| {
        Some((
            slot,
            world.pager.locate(slot)?.frame.filter(|it| it.store == 0)?,
        ))
    };
    let frames: Vec<_> = (0..4096).filter_map(on_it).step_by(64).collect();
    for (index, &(slot, frame)) in frames.iter().enumerate() {
        world.spoil(frame, Damage::Flipped);
        if index < 3 {
            world.drive([Op::Read(slot)], 1);
            world.run_for(2 * SECOND);
        }
    }
    assert_eq!(world.store_report(0).ailment, Ailment::Corrupt);
    (0..2).for_each(|id| world.store(id).page_time = 200);
    world.run_until("it is healed", 2 * MINUTE, |world| {
        world.report().survives_one_loss
    });
    assert_eq!(world.pages_on_damage(), 0);
}

#[test]
fn memory_that_has_all_gone_bad_is_found_though_nobody_reads() {
    let mut world = cluster(settings(Policy::Mirror, 256), &[20; 3]);
    fill(&mut world);
    for at in (0..256)
        .map(|slot| world.pager.locate(slot).unwrap())
        .collect::<Vec<_>>()
    {
        let on_it = at
            .sources()
            .chain(at.frame)
            .filter(|frame| frame.store == 0);
        on_it.for_each(|frame| world.spoil(frame, Damage::Flipped));
    }
    assert!(world.pages_on_damage() > 0);
    world.run_until("it is mended", DETECTION, |world| {
        world.pages_on_damage() == 0
    });
    assert_survives_loss_of(&mut world, 1);
}

#[test]
fn pages_on_the_disk_alone_would_not_survive_and_no_donor_is_degraded() {
    let mut world = cluster(settings(Policy::Parity, 256), &[]);
    world.add(Store::disk(20));
    fill(&mut world);
    assert_eq!(world.condition().census.disk_only, 256);
    assert_eq!(
        (world.condition().health, world.report().survives_one_loss),
        (Health::Degraded, false)
    );
}

#[test]
fn a_strict_device_promises_only_if_it_could_go_on_writing() {
    let settings = Settings {
        strict: true,
        ..settings(Policy::Mirror, 256)
    };
    let mut world = cluster(settings, &[20, 20]);
    fill(&mut world);
    assert!(!world.report().survives_one_loss);
    world.add(Store::donor(2, 20));
    assert_survives_loss_of(&mut world, 0);
}

#[test]
fn a_slow_or_busy_donor_costs_a_device_that_is_sized_by_the_manual_no_room() {
    type Burden = fn(&mut Store);
    let burdens: [Burden; 2] = [
        |donor| donor.latency = 7 * MS,
        |donor| donor.cpu_percent = 100,
    ];
    for (overflow_percent, burden) in [0, 10, 25]
        .into_iter()
        .flat_map(|it| burdens.map(|burden| (it, burden)))
    {
        let settings = Settings {
            overflow_percent,
            ..settings(Policy::Parity, 8192)
        };
        let each = (32 * (100 + u32::from(overflow_percent))).div_ceil(100) + 2;
        let mut world = cluster(settings, &[each; 5]);
        burden(world.store(0));
        world.run_for(3 * SECOND);
        fill(&mut world);
        wait_until_healthy(&mut world);
        assert!(work_for(&mut world, 3 * SECOND) <= SECOND);
        assert_eq!(world.tally.no_room, 0);
    }
}

#[test]
fn a_donor_that_answers_all_but_leases_holds_up_no_write() {
    let mut world = cluster(settings(Policy::Parity, 4096), &[50; 6]);
    world.store(0).ignores_leases = true;
    fill(&mut world);
    assert!(world.tally.longest_write <= SECOND, "{:?}", world.tally);
    world.store(0).ignores_leases = false;
    assert_intact(&mut world);
    world.check_nothing_leaked();
}

#[test]
fn a_link_that_is_lossy_or_thin_ends_the_promise_though_it_is_idle() {
    type Burden = fn(&mut Store);
    let burdens: [(Ailment, Burden); 3] = [
        (Ailment::LosesPackets, |donor| donor.path.loss_percent = 20),
        (Ailment::Sluggish, |donor| donor.write_time = 33 * MS),
        (Ailment::Sluggish, |donor| donor.page_time = 33 * MS),
    ];
    for (ailment, burden) in burdens {
        let mut world = full(Policy::Parity, 5);
        burden(world.store(0));
        wait_for_ailment(&mut world, 0, ailment);
        assert_eq!(
            (world.condition().health, world.report().survives_one_loss),
            (Health::Degraded, false)
        );
    }
}

#[test]
fn so_does_loss_on_every_link() {
    let mut world = full(Policy::Parity, 5);
    (0..5).for_each(|id| world.store(id).path.loss_percent = 20);
    world.run_until("the promise ends", DETECTION, |world| {
        !world.report().survives_one_loss
    });
}

#[test]
fn a_store_that_drops_writes_is_found_out() {
    for victim in [0, 3] {
        let mut world = cluster(settings(Policy::WriteThrough, 4096), &[200; 3]);
        world.add(Store::disk(200));
        world.run_for(SECOND);
        fill(&mut world);
        world.store(victim).drops_writes = true;
        world.write(0..256);
        world.run_until("it does not count", DETECTION, |world| {
            !world.counts(victim)
        });
        assert_survives_loss_of(&mut world, 1);
    }
}

#[test]
fn write_through_goes_round_a_very_slow_disk() {
    let mut world = cluster(settings(Policy::WriteThrough, 4096), &[200; 3]);
    let disk = world.add(Store::disk(100));
    world.run_for(SECOND);
    fill(&mut world);
    world.store(disk).latency = 150 * MS;
    wait_for_ailment(&mut world, disk, Ailment::Sluggish);
    assert!(!world.report().survives_one_loss);
    assert!(work_for(&mut world, 5 * SECOND) < 10 * MS);
    world.store(disk).latency = 400;
    world.run_until("the disk has every page again", MINUTE, |world| {
        world.condition().pages_on_disk == 4096 && world.condition().health == Health::Healthy
    });
}

#[test]
fn no_promise_rests_on_a_slow_disk_though_it_is_empty() {
    for (latency, write_time) in [(150, 0), (300, 0), (450, 0), (1, 200)] {
        let mut world = cluster(settings(Policy::Mirror, 4096), &[200; 2]);
        let disk = world.add(Store::disk(100));
        world.run_for(SECOND);
        fill(&mut world);
        world.run_for(10 * SECOND);
        (world.store(disk).latency, world.store(disk).write_time) = (latency * MS, write_time * MS);
        wait_for_ailment(&mut world, disk, Ailment::Sluggish);
        assert_eq!(world.condition().pages_on_disk, 0);
        assert!(!(world.counts(disk) && world.report().survives_one_loss));
    }
}

#[test]
fn pages_that_move_before_their_scrub_count_as_checked() {
    let mut world = full(Policy::Parity, 5);
    world.kill(0);
    world.run_for(SECOND);
    world.pager.scrub();
    world.run_until("the scrub ends", MINUTE, |world| {
        world.condition().scrub_left == 0
    });
    assert!(world.condition().counters.scrubbed >= 4096);
}
