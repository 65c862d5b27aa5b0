// SPDX-License-Identifier: MIT OR GPL-2.0

//! Runs drawn from seeds.

use rmp_sim::{run_seeds, Options};
use std::ops::Range;

fn passes(seeds: Range<u64>) {
    let (coverage, failed) = run_seeds(seeds, Options::default());
    assert_eq!(failed, [0; 0], "these seeds failed");
    println!("{coverage:?}");
    // Runs that pass without meeting trouble would show nothing.
    assert!(coverage.runs_with_100_donors > 0);
    assert!(coverage.faults > 3 * coverage.runs);
    assert!(coverage.reconstructed > 0 && coverage.healed > 0 && coverage.no_room > 0);
    assert!(coverage.whole_page_runs > coverage.runs && coverage.disbanded_page_runs > 100);
    assert!(coverage.prefetched > coverage.runs);
    assert!(coverage.promises_tested > coverage.runs / 10);
    assert!(coverage.sizings_tested > coverage.runs / 100 && coverage.most_pages > 10_000);
    assert!(coverage.doomed > 0 && coverage.doomed < coverage.requests / 20);
}

#[test]
fn the_first_thousand() {
    passes(0..1000);
}

#[test]
fn the_second_thousand() {
    passes(1000..2000);
}

#[test]
fn two_in_which_a_late_lender_was_the_only_one_with_room() {
    for seed in [100_619, 200_037] {
        assert_eq!(run_seeds(seed..seed + 1, Options::default()).1, [0; 0]);
    }
}

#[test]
fn one_in_which_a_flipped_page_lost_its_mirror_unseen() {
    let seed = 1_798_630_000_000_326;
    assert_eq!(run_seeds(seed..seed + 1, Options::default()).1, [0; 0]);
}

#[test]
fn one_in_which_an_old_donor_had_only_a_wrong_page_to_prove_itself_with() {
    let seed = 1_798_630_000_005_433;
    assert_eq!(run_seeds(seed..seed + 1, Options::default()).1, [0; 0]);
}

#[test]
fn one_in_which_a_repair_looked_round_a_slow_donor_beyond_its_budget() {
    let seed = 1_798_873_842_335_628;
    assert_eq!(run_seeds(seed..seed + 1, Options::default()).1, [0; 0]);
}

#[test]
fn some_in_which_a_donor_was_well_or_ill_for_less_than_a_tick() {
    for seed in [69_186, 70_564, 70_792, 70_800].map(|it| 1_798_907_568_700_000 + it) {
        assert_eq!(run_seeds(seed..seed + 1, Options::default()).1, [0; 0]);
    }
}

#[test]
fn some_with_every_page_checked_after_every_step() {
    let (_, failed) = run_seeds(
        2000..2005,
        Options {
            trace: false,
            thorough: true,
        },
    );
    assert_eq!(failed, [0; 0], "these seeds failed");
}

#[test]
fn a_seed_gives_the_same_run_every_time() {
    let run = || format!("{:?}", run_seeds(0..10, Options::default()));
    assert_eq!(run(), run());
}
