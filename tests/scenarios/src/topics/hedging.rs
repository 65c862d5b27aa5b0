// SPDX-License-Identifier: MIT OR GPL-2.0

//! A donor falls behind, its pages take another way, and then its late answers come after all.

use super::health::{drop_packets, MEND};
use super::swapping;
use crate::scenario::Scenario;
use anyhow::Result;
use rmp_qemu::{Fabric, Guest, Lab, LiveSwap, Machine, Status};
use std::{thread::sleep, time::Duration};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("late-answers", late_answers).short(),
    Scenario::alone("late-answers-by-rdma", late_answers_by_rdma),
];

/// Has a donor fall behind again and again, until the status shows all that it should. The
/// workload would notice a late answer that touched one of its pages.
fn until_hedged(
    swap: LiveSwap,
    fall_behind: impl Fn() -> Result<()>,
    is_enough: impl Fn(&Status) -> bool,
) -> Result<()> {
    let mut rounds = 0;
    while rounds < 3 || !is_enough(&swap.status()?) {
        rounds += 1;
        assert!(rounds < 40, "{}", swap.status()?);
        fall_behind()?;
        swap.load.passes(1)?;
    }
    let (_, status) = swap.finish()?;
    report!("after {rounds} rounds: {}", status.get("hedges"));
    Ok(())
}

fn late_answers(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    for options in ["--policy parity --encrypt", "--policy mirror"] {
        let turn = std::cell::Cell::new(0);
        let freeze = || {
            let donor = &donors[turn.replace(turn.get() + 1) % donors.len()];
            donor.signal(libc::SIGSTOP)?;
            sleep(Duration::from_millis(350));
            donor.signal(libc::SIGCONT)
        };
        until_hedged(swapping(guest, options, &donors)?, freeze, |status| {
            status.number("hedges.won") > 0 && status.number("hedges.writes") > 0
        })?;
    }
    Ok(())
}

/// One copy is reached by RDMA, whose reads cannot be called back, and the other by TCP.
fn late_answers_by_rdma(lab: &Lab) -> Result<()> {
    let fabric = Fabric::new(lab, Machine::new("client"), Machine::new("lender"), 2, "")?;
    let donors = [
        &fabric.addresses[0],
        &fabric.addresses[1]["rdma://".len()..],
    ];
    let client = &fabric.client;
    let swap = swapping(client, "--policy mirror", donors)?;
    let delay = || {
        drop_packets(client, "input", "udp dport 4791")?;
        sleep(Duration::from_millis(200));
        client.run(MEND).map(drop)
    };
    let before = swap.status()?.number("hedges.won");
    until_hedged(swap, delay, |status| {
        status.number("hedges.won") > before && status.donor(donors[0]).text("transport") == "rdma"
    })
}
