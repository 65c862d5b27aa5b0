// SPDX-License-Identifier: MIT OR GPL-2.0

use super::*;
use crate::simulated::{span, Simulated};

/// A full binary tree, with the children of page n in pages 2n and 2n + 1.
const PAGES: Page = 4096;

fn tree(machine: &Arc<Simulated>, depth: u8) -> Linked<'static, Span> {
    let reader = machine.clone();
    let references = move |object: Span, found: &mut Vec<Span>| {
        let page = object.start >> 12;
        reader.model().touch(page, 0);
        found.extend(
            [2 * page, 2 * page + 1]
                .iter()
                .filter(|&&page| page < PAGES)
                .map(|&page| span(page, 1)),
        );
    };
    Linked::on(machine.clone(), depth, Box::new(references)).unwrap()
}

fn traverse(machine: &Simulated, linked: &mut Linked<Span>, page: Page) {
    if page < PAGES {
        linked.visit(span(page, 1));
        machine.model().touch(page, 1000);
        traverse(machine, linked, 2 * page);
        traverse(machine, linked, 2 * page + 1);
    }
}

fn search(machine: &Simulated, linked: &mut Linked<Span>) {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..1000 {
        let mut page = 1;
        while page < PAGES {
            linked.visit(span(page, 1));
            machine.model().touch(page, 1000);
            page = 2 * page + rng.usize(..2);
        }
    }
}

#[test]
fn a_traversal_waits_less_the_deeper_it_fetches() {
    let times = [0, 1, 3].map(|depth| {
        let machine = Simulated::new(1000);
        let mut linked = tree(&machine, depth);
        traverse(&machine, &mut linked, 1);
        let report = linked.finish();
        assert_eq!(report.issued, report.used + report.late + report.unused);
        assert!(report.unused <= report.issued / 10, "{report:?}");
        machine.now()
    });
    assert!(
        times[1] * 3 < times[0] * 2 && times[2] * 3 < times[1] * 2,
        "{times:?}"
    );
}

#[test]
fn a_search_backs_off_and_a_new_phase_starts_afresh() {
    for depth in 1..=5 {
        let machine = Simulated::new(300);
        let mut linked = tree(&machine, depth);
        search(&machine, &mut linked);
        let wasted = linked.report().unused;
        assert!(
            wasted > 0 && wasted < machine.model().reads / 25,
            "{wasted} at depth {depth}"
        );
        linked.begin_phase(2, Priority::High).unwrap();
        traverse(&machine, &mut linked, 1);
        assert!(
            linked.depth() == 2 && linked.report().used > 1000,
            "{:?}",
            linked.report()
        );
    }
}

#[test]
fn a_rest_ends_by_itself() {
    let machine = Simulated::new(300);
    let mut linked = tree(&machine, 3);
    search(&machine, &mut linked);
    machine.model().now += 60_000_000_000;
    traverse(&machine, &mut linked, 1);
    assert_eq!(linked.depth(), 3);
}

#[test]
fn it_stops_looking_when_all_is_here() {
    let machine = Simulated::new(PAGES);
    (1..PAGES).for_each(|page| machine.model().touch(page, 0));
    let mut linked = tree(&machine, 5);
    (0..20).for_each(|_| traverse(&machine, &mut linked, 1));
    assert!(machine.model().looks < PAGES as u64 && linked.report().issued == 0);
}

#[test]
fn priority_bounds_the_fetches_and_cycles_end() {
    for (priority, issued) in [(Priority::Low, 4), (Priority::High, 20)] {
        let references =
            |_, found: &mut Vec<Span>| found.extend((0..=20).map(|page| span(page, 1)));
        let mut linked = Linked::on(Simulated::new(100), 0, Box::new(references)).unwrap();
        assert!(linked.begin_phase(MAX_DEPTH + 1, priority).is_err());
        linked.begin_phase(MAX_DEPTH, priority).unwrap();
        linked.visit(span(0, 1));
        assert_eq!(linked.report().issued, issued);
    }
}
