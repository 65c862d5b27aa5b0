// SPDX-License-Identifier: MIT OR GPL-2.0

//! Swap that follows the donors' room, beside other swap, and taking it down without harm.

use super::{disk::with_disk, SMALL};
use crate::scenario::Scenario;
use anyhow::Result;
use rmp_qemu::{Device, Donor, Guest, Lab, PageCheck, KEY_FILE};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("beside-other-swap", beside_other_swap).short(),
    Scenario::shared("down-spares-cgroups", down_spares_cgroups),
];

const SIZE_KIB: u64 = 32 << 10;

fn configure(guest: &Guest, policy: &str, donors: &[Donor]) -> Result<()> {
    let donors = Vec::from_iter(donors.iter().map(Donor::address));
    guest.run("mkdir -p /etc/rmp/devices")?;
    let text = format!(
        "size = '{SIZE_KIB}K'\nslab-size = '256K'\npolicy = '{policy}'\nstripe = 2\nencrypt = true\n\
         refresh = '1s'\nkey-file = '{KEY_FILE}'\ndonors = {donors:?}\n"
    );
    guest.write_file("/etc/rmp/devices/swap.toml", text)
}

/// The size and the use of each of the device's areas that is on, in KiB.
fn areas(guest: &Guest) -> Result<Vec<(u64, u64)>> {
    let swaps = guest.query(&["cat", "/proc/swaps"])?;
    let area = |line: &str| {
        let words = Vec::from_iter(line.split_whitespace());
        Ok((words[2].parse()?, words[3].parse()?))
    };
    let ours = swaps.lines().filter(|line| line.starts_with("/dev/rmp0"));
    ours.map(area).collect()
}

fn wait_until_whole(lab: &Lab, guest: &Guest) -> Result<()> {
    lab.wait_until("all of the device to be swap", || {
        Ok(areas(guest)?.iter().map(|(size, _)| size).sum::<u64>() == SIZE_KIB - 4)
    })
}

fn beside_other_swap(lab: &Lab, guest: &Guest) -> Result<()> {
    let mut donors = lab.donors(3, &["--memory", "2M"])?;
    donors.extend(lab.donors(3, &[])?);
    donors.iter().try_for_each(Donor::kill)?;
    configure(guest, "parity", &donors)?;
    with_disk(guest, || {
        let said = guest.run("mkswap -q /dev/ram0; swapon /dev/ram0; rmpctl up")?;
        assert!(said.contains("is not swap yet"), "{said}");
        assert_eq!(areas(guest)?, []);

        // The workload is larger than the small donors, and the rest of it goes to the other swap.
        donors[..3].iter().try_for_each(Donor::restart)?;
        let device = Device::at(guest, "swap");
        device.wait_for("three donors", |status| status.list("donors").len() == 3)?;
        lab.wait_until("some swap", || Ok(!areas(guest)?.is_empty()))?;
        let first = PageCheck::start(guest, "--size 6M --limit 1536K")?;
        first.passes(1)?;
        first.pause()?;
        let small = areas(guest)?;
        let (size, used) = (small.iter()).fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
        assert!(size < 4096 && used > size / 2, "{small:?}");

        donors[3..].iter().try_for_each(Donor::restart)?;
        wait_until_whole(lab, guest)?;
        let second = PageCheck::start(guest, SMALL)?;
        second.pause()?;
        let grown = areas(guest)?;
        assert!(grown[small.len()..].iter().any(|it| it.1 > 0), "{grown:?}");
        first.stop()?;
        second.stop()?;
        // Older kernels keep up to 64 freed slots on each CPU, until any swap is turned off.
        guest.run("swapoff /dev/ram0; swapon /dev/ram0")?;
        // Each area's frees reach its own slots.
        let status = device.wait_for("no pages", |status| status.number("pages.stored") == 0)?;
        assert_eq!(status.number("counters.failed_writes"), 0, "{status}");

        guest.refuses("swapoff /dev/rmp0; rmpctl destroy", "swapoff /dev/rmp0a1")?;
        // The first disk no longer reaches into the second's slots.
        guest.run(&format!(
            "[ $(blockdev --getsize64 /dev/rmp0) = {} ]; sleep 2; ! grep '^/dev/rmp0 ' /proc/swaps",
            (small[0].0 + 4) << 10
        ))?;
        guest.run("rmpctl up")?;
        wait_until_whole(lab, guest)?;
        guest.run("rmpctl down; swapoff /dev/ram0; rm -r /etc/rmp; ! ls /sys/block | grep rmp")?;
        Ok(())
    })
}

fn down_spares_cgroups(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(2, &[])?;
    configure(guest, "mirror", &donors)?;
    guest.run("rmpctl up")?;
    wait_until_whole(lab, guest)?;
    let load = PageCheck::start(guest, &format!("{SMALL} --paused"))?;
    guest.refuses("rmpctl down", "the cgroup /sys/fs/cgroup/pagecheck-")?;
    with_disk(guest, || {
        guest.run("mkswap -q /dev/ram0 1024; swapon /dev/ram0")?;
        guest.refuses("rmpctl down", "its memory.max is 1.5 MiB")?;
        guest.run("swapoff /dev/ram0; mkswap -q /dev/ram0; swapon /dev/ram0; rmpctl down")?;
        load.stop()?;
        guest.run("swapoff /dev/ram0; rm -r /etc/rmp").map(drop)
    })
}
