// SPDX-License-Identifier: MIT OR GPL-2.0

use super::*;
use crate::machine::Page;
use crate::simulated::{span, Simulated};
use std::ops::Range;

/// Has each thread scan its pages, as phase 0.
fn scan(team: &Team, shares: &[Range<Page>], touch: impl Fn(Page) + Sync) {
    std::thread::scope(|scope| {
        for (thread, pages) in shares.iter().enumerate() {
            let phase = team.phase(thread, 0, pages.len()).unwrap();
            let pages = pages.clone().sliced(phase, |&page| [span(page, 1)]);
            scope.spawn(|| pages.for_each(&touch));
        }
    });
}

fn profile_of(shares: &[Range<Page>]) -> Profile {
    let team = Team::profiling(&[span(0, 1000)], shares.len(), 10).unwrap();
    scan(&team, shares, drop);
    team.profile()
}

#[test]
fn threads_cluster_from_four_fifths_of_their_pages() {
    let profile = profile_of(&[
        0..100,
        21..121,
        20..120,
        0..0,
        0..50,
        500..600,
        10..110,
        2000..2100,
    ]);
    assert_eq!(
        profile.clusters(0),
        [vec![0, 2, 6], vec![1], vec![4], vec![5]]
    );
    assert_eq!(profile.pages(0, 5, 3), Vec::from_iter(530..540));
    assert!(profile.clusters(1).is_empty());
}

#[test]
fn a_helper_fetches_each_missing_page_once_wherever_the_region_is() {
    let profile = profile_of(&[0..200, 0..200, 0..200, 0..200, 300..400]);
    let machine = Simulated::new(1000);
    let team = Team::on(
        machine.clone(),
        &[span(5000, 1000)],
        profile,
        Helpers::Clustered,
    )
    .unwrap();
    (5000..5050).for_each(|page| machine.model().touch(page, 0));
    for _ in 0..2 {
        scan(&team, &[0..200, 0..200, 0..200, 0..200, 300..400], |page| {
            machine.model().touch(5000 + page, 1000)
        });
    }
    let report = team.report();
    assert_eq!(
        (report.issued, report.used + report.late, report.harmful),
        (250, 250, 0)
    );
    assert_eq!(machine.model().reads, 300);
}

#[test]
fn threads_that_run_one_after_another_are_not_held_for_ever() {
    let machine = Simulated::new(50);
    let profile = profile_of(&[0..100, 0..100, 0..100]);
    let team = Team::on(
        machine.clone(),
        &[span(0, 1000)],
        profile,
        Helpers::Clustered,
    )
    .unwrap();
    for thread in 0..3 {
        let pages = (0..100).sliced(team.phase(thread, 0, 100).unwrap(), |_| []);
        pages.for_each(|page| machine.model().touch(page, 100_000));
    }
    assert_eq!(team.finish().issued, 300);
}

#[test]
fn a_slice_that_pushes_out_the_one_before_is_harmful() {
    let harm_with = |capacity| {
        let (machine, shares) = (Simulated::new(capacity), [0..1000, 0..0]);
        let team = Team::on(
            machine.clone(),
            &[span(0, 1000)],
            profile_of(&shares),
            Helpers::Independent,
        )
        .unwrap();
        (0..100).for_each(|page| machine.model().touch(page, 0));
        scan(&team, &shares, |page| machine.model().touch(page, 100_000));
        team.finish().harmful
    };
    assert!(harm_with(150) >= 50 && harm_with(400) == 0);
}

#[test]
fn a_profile_survives_a_file_and_a_bad_one_is_refused() {
    let profile = profile_of(&[0..20, 990..1000]);
    let text = profile.to_string();
    assert_eq!(format!("\u{feff}{text}\r\n").parse(), Ok(profile));
    for (from, to, why) in [
        ("\"schema\":1", "\"schema\":2", "its schema is 2"),
        ("\"slices\":10", "\"slices\":0", "slices must be from 1"),
        ("\"threads\":2", "\"threads\":1", "threads in a phase"),
        ("4096000", "4096001", "regions of [4096001] bytes"),
        ("999", "9999", "page 9999 lies outside"),
        ("}", "", "EOF"),
    ] {
        let team = text
            .replace(from, to)
            .parse()
            .and_then(|profile| Team::guided(&[span(0, 1000)], profile, Helpers::Clustered));
        let error = team.err().unwrap().to_string();
        assert!(error.contains(why), "{error}");
    }
}
