// SPDX-License-Identifier: MIT OR GPL-2.0

//! Donors that die, freeze, vanish or go wrong, under live swap.

use super::{longest_wait_ms, swapping, SMALL};
use crate::scenario::Scenario;
use anyhow::Result;
use rmp_qemu::{Device, Donor, Guest, Lab, LiveSwap, Machine, Status};
use std::collections::HashSet;

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("mirror-loses-either", mirror_loses_either),
    Scenario::shared("each-in-turn", each_in_turn),
    Scenario::shared("second-during-grace", second_during_grace),
    Scenario::shared("freeze-when-full", freeze_when_full),
    Scenario::shared("loss-when-full", loss_when_full),
    Scenario::shared("cut-and-restore", cut_and_restore),
    Scenario::shared("blip", blip),
    Scenario::shared("slow-link", slow_link),
    Scenario::shared("power-off", power_off),
    Scenario::shared("altered-memory", |lab, guest| {
        altered_memory(lab, guest, "")
    }),
    Scenario::shared("two-at-once", two_at_once),
    Scenario::shared("strict-and-give-up", strict_and_give_up),
];

fn mirror_loses_either(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(2, &[])?;
    let swap = swapping(guest, "--policy mirror", &donors)?;
    for donor in &donors {
        donor.kill()?;
        swap.wait_for_health("degraded")?;
        swap.load.passes(1)?;
        donor.restart()?;
        swap.wait_for("the donor to return empty", |status| {
            status.donor(donor).number("restarts") == 1
        })?;
        swap.wait_until_protected()?;
    }
    swap.finish().map(drop)
}

/// The first loss is rebuilt on the spare donor, and the others by narrowing.
fn each_in_turn(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(6, &[])?;
    let swap = swapping(guest, "--grace 500ms", &donors)?;
    for (index, donor) in donors.iter().enumerate() {
        if index == 4 {
            donors[..4].iter().try_for_each(Donor::restart)?;
            swap.wait_for("stripes to be wide again", |status| {
                status.number("layout.data") == 4
            })?;
        }
        donor.kill()?;
        swap.wait_for_donor(donor, "unreachable")?;
        swap.wait_until_protected()?;
        let width = [4, 3, 2, 1, 4, 3][index];
        swap.wait_for(&format!("{width}+1"), |status| {
            status.number("layout.data") == width && status.get("survives_one_loss") == true
        })?;
    }
    let (_, status) = swap.finish()?;
    assert!(status.number("counters.reconstructed") > 0, "{status}");
    report!("longest wait {} ms", longest_wait_ms(&status));
    Ok(())
}

fn second_during_grace(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    let swap = swapping(guest, "--grace 10m", &donors)?;
    swap.load.pause()?;
    donors[0].cut_link()?;
    swap.wait_for_donor(&donors[0], "unreachable")?;
    donors[1].kill()?;
    swap.load.resume()?;
    let stalled = swap.wait_for("reads to wait", |status| status.number("waiting") > 0)?;
    assert_eq!(
        (
            stalled.text("health"),
            stalled.number("pages.lost"),
            swap.check()?
        ),
        ("stalled", 0, 2)
    );
    donors[0].restore_link()?;
    swap.load.passes(2)?;
    swap.finish().map(drop)
}

fn freeze_when_full(lab: &Lab, guest: &Guest) -> Result<()> {
    // Six stripes for the pages, and three for the overflow and the reserve.
    let donors = lab.donors(5, &["--memory", "2304K"])?;
    // Every page must fit: with fewer than 64 slots free, the kernel reclaims no anonymous memory.
    let swap = LiveSwap::on(
        Device::create(guest, "--size 6M", &donors)?,
        "--size 5760K --limit 1280K --rewrite 100",
    )?;
    swap.load.passes(1)?;
    donors[2].signal(libc::SIGSTOP)?;
    swap.wait_for_donor(&donors[2], "unreachable")?;
    swap.load.passes(2)?;
    let frozen = swap.status()?;
    donors[2].signal(libc::SIGCONT)?;
    swap.wait_until_protected()?;
    assert_eq!(swap.finish()?.1.number("counters.failed_writes"), 0);
    report!("longest wait {} ms", longest_wait_ms(&frozen));
    Ok(())
}

/// The donors have just what the manual asks for, and so no room to protect all pages without one.
fn loss_when_full(lab: &Lab, guest: &Guest) -> Result<()> {
    for (overflow, memory) in [(25, "10752K"), (0, "8704K")] {
        let donors = lab.donors(5, &["--memory", memory])?;
        let options = format!("--size 32M --overflow {overflow} --grace 2s");
        let device = Device::create(guest, &options, &donors)?;
        let fio = |options: &str| {
            guest.run(&format!(
                "fio --name=x --filename={device} --direct=1 --ioengine=libaio --iodepth=8 --verify=crc32c --verify_state_save=0 {options}"
            ))
        };
        fio("--rw=write --bs=256k --do_verify=0")?;
        donors[2].kill()?;
        fio("--rw=randwrite --bs=32k")?;
        donors[2].restart()?;
        let status = device.wait_for_health("healthy")?;
        assert_eq!(status.number("counters.failed_writes"), 0);
        donors[0].kill()?;
        fio("--rw=randwrite --bs=32k --verify_only")?;
        report!(
            "overflow {overflow}: longest wait {} ms",
            longest_wait_ms(&status)
        );
        device.destroy()?;
    }
    Ok(())
}

/// As when a switch restarts, and its ports return one by one.
fn blip(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    let swap = swapping(guest, "", &donors)?;
    donors.iter().try_for_each(Donor::cut_link)?;
    swap.wait_for_health("stalled")?;
    for donor in &donors {
        donor.restore_link()?;
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    swap.wait_for_health("healthy")?;
    swap.load.passes(2)?;
    let (_, status) = swap.finish()?;
    assert_eq!(status.number("counters.failed_writes"), 0);
    report!(
        "{} repair transfers",
        status.number("counters.repair_transfers")
    );
    Ok(())
}

fn cut_and_restore(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    let swap = swapping(guest, "", &donors)?;
    donors[3].cut_link()?;
    swap.wait_for_donor(&donors[3], "unreachable")?;
    swap.load.passes(1)?;
    donors[3].restore_link()?;
    let back = swap.wait_for_donor(&donors[3], "up")?;
    assert_eq!(back.donor(&donors[3]).number("restarts"), 0);
    swap.wait_until_protected()?;
    report!("longest wait {} ms", longest_wait_ms(&swap.finish()?.1));
    Ok(())
}

/// The longest message takes longer than a donor is given to answer.
fn slow_link(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(1, &[])?;
    let device = Device::create(guest, "--policy none --slab-size 1M", &donors)?;
    guest.run(&format!(
        "head -c 512K /dev/urandom >/tmp/pages
        tc qdisc add dev eth0 root netem rate 400kbit
        dd if=/tmp/pages of={device} bs=512K oflag=direct status=none
        tc qdisc del dev eth0 root
        dd if={device} bs=512K count=1 iflag=direct status=none | cmp - /tmp/pages"
    ))?;
    report!("longest wait {} ms", longest_wait_ms(&device.status()?));
    device.destroy()
}

fn power_off(lab: &Lab, guest: &Guest) -> Result<()> {
    let (donors, machine) = (
        lab.donors(4, &[])?,
        lab.boot(Machine::new("doomed").without_module())?,
    );
    machine.start_donor("")?;
    let swap = swapping(
        guest,
        "--grace 1s",
        donors
            .iter()
            .map(Donor::address)
            .chain([machine.donor_address()]),
    )?;
    swap.wait_for("the guest to hold pages", |status| {
        status.donor(machine.donor_address()).number("writes") > 100
    })?;
    machine.power_off();
    swap.wait_for_donor(machine.donor_address(), "unreachable")?;
    swap.wait_until_protected()?;
    report!("longest wait {} ms", longest_wait_ms(&swap.finish()?.1));
    Ok(())
}

/// Swapped pages are as good as random, and nothing of the daemon's own is.
pub fn is_swapped_page(page: &[u8]) -> bool {
    page.chunks(512)
        .all(|part| part.iter().collect::<HashSet<_>>().len() > 180)
}

pub fn altered_memory(lab: &Lab, guest: &Guest, options: &str) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    let swap = swapping(guest, options, &donors)?;
    let mut earlier = Vec::new();
    // The first donor's pages get a bit flipped. The second's are replaced by others of its own.
    for (donor, replay) in [(&donors[1], false), (&donors[2], true)] {
        swap.load.pause()?;
        let altered = donor.edit_memory(|page| {
            let chosen = is_swapped_page(page);
            if chosen && replay {
                earlier.resize(page.len(), 0);
                page.swap_with_slice(&mut earlier);
            } else if chosen {
                page[1000] ^= 4;
            }
            chosen
        })?;
        assert!(altered > 100, "{altered}");
        if replay {
            swap.rmpctl("scrub")?;
        }
        swap.load.resume()?;
        swap.wait_for("the damage to be seen", |status| {
            status.donor(donor).number("corrupt") > 0
        })?;
        swap.rmpctl("scrub")?;
        swap.wait_until_protected()?;
    }
    donors[0].kill()?;
    let (_, status) = swap.finish()?;
    assert!(
        status.number("counters.healed") > 0 && status.donor(&donors[3]).number("corrupt") == 0,
        "{status}"
    );
    Ok(())
}

fn two_at_once(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    // A read fails as a whole, so with readahead a lost page would take its neighbours along.
    guest.run("echo 0 >/proc/sys/vm/page-cluster")?;
    let swap = LiveSwap::on(
        Device::create(guest, "", &donors)?,
        &format!("{SMALL} --paused"),
    )?;
    donors[..2].iter().try_for_each(Donor::kill)?;
    let is_down =
        |status: &Status, donor: &Donor| status.donor(donor).text("state") == "unreachable";
    let stalled = swap.wait_for("both to be gone", |status| {
        donors[..2].iter().all(|donor| is_down(status, donor))
    })?;
    let (gone, stored) = (
        stalled.number("pages.unreachable"),
        stalled.number("pages.stored"),
    );
    assert!(gone > stored / 5 && gone <= stored * 3 / 5, "{stalled}");
    assert!(swap
        .rmpctl(&format!("remove-server --force {}", donors[0]))?
        .contains("lose 0 pages"));
    let warning = swap.rmpctl(&format!("remove-server --force {}", donors[1]))?;
    assert!(
        warning
            .replace(',', "")
            .contains(&format!("lose {gone} pages")),
        "{warning}"
    );
    let status = swap.status()?;
    assert_eq!(
        (
            status.text("health"),
            status.number("pages.lost"),
            swap.check()?
        ),
        ("data_lost", gone, 2)
    );
    let lost = swap.load.stop_and_count_losses()?.number("lost");
    // Some of the slots were of pages that were in RAM as well.
    assert!(lost <= gone && lost > gone / 2, "{lost} of {gone}");
    report!("{gone} of {stored} pages were reported lost, and the program missed {lost}");
    guest.run("echo 3 >/proc/sys/vm/page-cluster")?;
    swap.destroy()
}

fn strict_and_give_up(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(2, &[])?;
    let device = Device::create(
        guest,
        "--policy mirror --strict --grace 0s --give-up-after 1s",
        &donors,
    )?;
    let (write, read) = (
        "dd if=/dev/urandom of=/dev/rmp0 bs=4k seek=1 count=8 oflag=direct",
        "dd if=/dev/rmp0 bs=4k skip=1 count=8 iflag=direct | cksum",
    );
    let contents = guest.run(&format!("{write}; {read}"))?;
    donors[0].kill()?;
    device.wait_for_health("degraded")?;
    guest.refuses(write, "error writing")?;
    donors[1].cut_link()?;
    guest.refuses(read, "Input/output error")?;
    donors[1].restore_link()?;
    device.wait_for_health("degraded")?;
    assert_eq!(guest.run(read)?, contents);
    device.destroy()
}
