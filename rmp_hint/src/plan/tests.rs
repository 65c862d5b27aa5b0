// SPDX-License-Identifier: MIT OR GPL-2.0

use super::*;
use crate::simulated::{span, Simulated, LATENCY};

fn planned(machine: &Arc<Simulated>, order: &[Page], room: usize) -> Plan {
    let mut plan = Plan::on(machine.clone(), order.iter().map(|&page| span(page, 1))).unwrap();
    plan.set_memory(room << 12);
    plan
}

fn run(machine: &Arc<Simulated>, order: &[Page], room: usize, work: Nanos) -> Report {
    let mut plan = planned(machine, order, room);
    for (step, &page) in order.iter().enumerate() {
        plan.reach(step);
        machine.model().touch(page, work);
    }
    plan.finish()
}

fn shuffled(pages: usize) -> Vec<Page> {
    let mut order: Vec<_> = (0..pages).map(|page| 3 * page).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    order
}

#[test]
fn pages_come_in_time_but_not_long_before() {
    for (work, longest_lead) in [(LATENCY / 8, 40), (5 * LATENCY, 3)] {
        let (machine, order) = (Simulated::new(1000), shuffled(3000));
        let mut plan = planned(&machine, &order, 1000);
        for (step, &page) in order.iter().enumerate() {
            plan.reach(step);
            let lead = plan.report().issued as usize - step - 1;
            assert!(
                step < 1000 || lead <= longest_lead,
                "{lead} ahead at {step}"
            );
            machine.model().touch(page, work);
        }
        let report = plan.finish();
        assert!(
            report.late < 30 && report.used + report.late == 3000,
            "{report:?}"
        );
        assert!(machine.model().stalled < 10 * LATENCY);
    }
}

#[test]
fn a_program_that_outruns_the_link_keeps_it_busy() {
    let machine = Simulated::new(1000);
    run(&machine, &shuffled(3000), 1000, 1000);
    assert!(machine.now() < 3300 * crate::simulated::TRANSFER);
}

#[test]
fn a_loop_keeps_most_of_what_fits_where_lru_keeps_nothing() {
    let machine = Simulated::new(1000);
    let report = run(&machine, &shuffled(2000).repeat(5), 1000, LATENCY / 4);
    assert!(machine.model().reads < 2000 + 4 * 1100, "{report:?}");
    assert_eq!((report.harmful, report.unused), (0, 0));
}

#[test]
fn nothing_is_fetched_or_paged_out_when_all_is_here() {
    let (machine, order) = (Simulated::new(1000), shuffled(900));
    order
        .iter()
        .for_each(|&page| machine.model().touch(page, 0));
    assert_eq!(
        run(&machine, &order.repeat(2), 200, 1000),
        Report::default()
    );
}

#[test]
fn prefetches_that_push_out_sooner_pages_are_counted() {
    let (machine, order) = (Simulated::new(500), shuffled(1000));
    order
        .iter()
        .step_by(2)
        .for_each(|&page| machine.model().touch(page, 0));
    let report = run(&machine, &order, 1000, 1000);
    assert!(report.harmful > 100, "{report:?}");
}

#[test]
fn any_ranges_and_any_progress_keep_the_books_right() {
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let machine = Simulated::new(rng.usize(50..400));
        let longest = [2, 10, 300][rng.usize(..3)];
        let ranges: Vec<_> = (0..100)
            .map(|_| span(rng.usize(..500), rng.usize(..longest)))
            .collect();
        let mut plan = Plan::on(machine.clone(), ranges.iter().copied()).unwrap();
        let mut step = 0;
        while step < ranges.len() {
            plan.set_memory(rng.usize(..400) << 12);
            plan.reach(step);
            ranges[step]
                .pages(12)
                .for_each(|page| machine.model().touch(page, 20_000));
            for entry in &plan.pages {
                let is_kept = !matches!(entry.state, State::Away | State::Wanted);
                assert_eq!(plan.kept.contains(entry.next), is_kept, "seed {seed}");
            }
            step = step.saturating_add_signed([1, 1, 1, 1, 0, -2, 5][rng.usize(..7)]);
        }
        plan.reach(usize::MAX);
        let report = plan.report();
        assert_eq!(
            report.issued,
            report.used + report.late + report.unused,
            "seed {seed}"
        );
    }
}

#[test]
fn a_plan_that_is_too_long_is_refused() {
    let error = Plan::new([span(1, MAX_ACCESSES + 1)]).err().unwrap();
    assert_eq!(
        error.to_string(),
        "a plan's pages must be from 0 to 268435456"
    );
}
