// SPDX-License-Identifier: MIT OR GPL-2.0

//! The device and swap, while nothing fails.

use super::donor_status;
use crate::scenario::{Scenario, Suite};
use anyhow::Result;
use rmp_qemu::{Device, Guest, Lab, LiveSwap, Machine, Status};
use std::time::{Duration, Instant};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("fio-verify", fio_verify),
    Scenario::shared("changing-buffers", changing_buffers).short(),
    Scenario::shared("zeros-and-discard", zeros_and_discard).short(),
    Scenario::shared("small-pages", |lab, guest| in_cgroups(lab, guest, false)).short(),
    Scenario::shared("huge-pages", |lab, guest| in_cgroups(lab, guest, true)),
    Scenario::shared("several-devices", several_devices),
    // Under lockdep an open socket pins its module, and KASAN holds on to freed memory.
    Scenario::shared("twenty-rounds", twenty_rounds).only_in(Suite::Stock),
    Scenario::alone("terabyte", terabyte).only_in(Suite::Named),
];

fn fio_verify(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    for options in [
        "--policy none",
        "--policy mirror",
        "--policy parity",
        "--policy parity --stripe 2 --overflow 0 --encrypt",
    ] {
        let device = Device::create(guest, &format!("--size 4M {options}"), &donors)?;
        guest.run(&format!(
            "cd /tmp; fio --filename {device} --direct 1 --ioengine libaio --verify crc32c --verify_fatal 1 --stonewall --output /dev/null \
            --name large --rw write --bs 2M --iodepth 2 \
            --name mixed --rw randrw --bsrange 4k-256k --iodepth 16 \
            --name deep --rw randwrite --bs 4k --iodepth 256 --io_size 2M \
            --name single --rw randwrite --bsrange 4k-16k --iodepth 1 --io_size 512K \
            --name cached --rw randwrite --bsrange 4k-64k --direct 0 --ioengine psync --io_size 1M --end_fsync 1"
        ))?;
        let status = device.status()?;
        assert!(
            status.number("counters.reads") > 2048 && status.number("pages.stored") == 1023,
            "{status}"
        );
        assert!(
            status
                .list("donors")
                .iter()
                .all(|donor| donor.number("corrupt") == 0),
            "{status}"
        );
        device.destroy()?;
    }
    Ok(())
}

/// A page that changed between its checksum, its parity and its transfer would look corrupt.
fn changing_buffers(lab: &Lab, guest: &Guest) -> Result<()> {
    for options in [
        "--policy mirror",
        "--policy parity --stripe 2",
        "--policy parity --stripe 2 --encrypt",
    ] {
        changing_buffers_with(lab, guest, options)?;
    }
    Ok(())
}

pub fn changing_buffers_with(lab: &Lab, guest: &Guest, options: &str) -> Result<()> {
    let donors = lab.donors(3, &[])?;
    let device = Device::create(guest, &format!("--size 2M {options}"), &donors)?;
    let read_all = format!("dd if={device} bs=1M iflag=direct status=none | cksum");
    let scrub = device.command("scrub");
    let contents = guest.run(&format!("scribble {device} >&2; {scrub} >&2; {read_all}"))?;
    donors[0].kill()?;
    assert_eq!(guest.run(&read_all)?, contents);
    let status = device.status()?;
    let corrupt = |donor: &Status| donor.number("corrupt");
    let corrupt: u64 = status.list("donors").iter().map(corrupt).sum();
    assert_eq!(corrupt + status.number("counters.healed"), 0, "{status}");
    device.destroy()
}

fn zeros_and_discard(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(2, &[])?;
    let device = Device::create(guest, "--size 2M --policy mirror", &donors)?;
    let holds = |file: &str| {
        guest.run(&format!(
            "dd if={device} bs=1M iflag=direct status=none | cmp -n 2M - {file}"
        ))
    };
    holds("/dev/zero")?;
    guest.run(&format!("head -c 2M /dev/urandom >/tmp/data; dd if=/tmp/data of={device} bs=1M oflag=direct status=none"))?;
    holds("/tmp/data")?;
    assert_eq!(
        guest.run("awk '{ print $7 }' /sys/block/rmp0/stat")?,
        "4096",
        "sectors written"
    );
    guest.run(&format!("blkdiscard -f -l 1M {device}; dd if=/dev/zero of=/tmp/data bs=1M count=1 conv=notrunc status=none"))?;
    holds("/tmp/data")?;
    assert_eq!(device.status()?.number("pages.stored"), 256);
    assert_eq!(
        guest.run("rm /tmp/data; cat /sys/block/rmp0/queue/stable_writes")?,
        "1"
    );
    device.destroy()
}

fn in_cgroups(lab: &Lab, guest: &Guest, huge: bool) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    // A kernel with this little RAM starts with them off.
    guest.run("echo madvise >/sys/kernel/mm/transparent_hugepage/enabled")?;
    let huge_swap_outs = || guest.run("awk '$1 == \"thp_swpout\" { print $2 }' /proc/vmstat");
    let (before, size_kib, flag) = (
        huge_swap_outs()?,
        if huge { 12 << 10 } else { 6 << 10 },
        if huge { "--huge-pages" } else { "" },
    );
    for (policy, percent) in [("none", 50), ("parity", 25), ("mirror", 10)] {
        let device = Device::create(guest, &format!("--policy {policy}"), &donors)?;
        let swap = LiveSwap::on(
            device,
            &format!(
                "--size {size_kib}K --limit {}K {flag}",
                size_kib * percent / 100
            ),
        )?;
        swap.load.passes(usize::from(!huge))?;
        let (_, status) = swap.finish()?;
        // Only the slot-free hook can have told the driver.
        assert!(status.number("pages.stored") < 256, "{status}");
    }
    assert_eq!(huge_swap_outs()? != before, huge);
    Ok(())
}

fn several_devices(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(3, &[])?;
    let devices = ["none", "mirror", "parity"]
        .map(|policy| Device::create(guest, &format!("--size 4M --policy {policy}"), &donors));
    let devices = devices.into_iter().collect::<Result<Vec<_>>>()?;
    guest.run("for n in 0 1 2; do mkswap -q /dev/rmp$n; swapon -p 5 /dev/rmp$n; done; pagecheck --size 4M --limit 1536K --passes 1")?;
    guest.refuses("rmpctl scrub", "several devices")?;
    for device in devices {
        assert!(device.status()?.number("counters.reads") > 0);
        device.destroy()?;
    }
    Ok(())
}

fn twenty_rounds(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(2, &[])?;
    let round = format!(
        "modprobe rmp_blk; rmpctl create --size 16M --slab-size 256K --policy mirror --encrypt --key-file {}
        rmpctl add-server {} {}; mkswap -q /dev/rmp0; swapon /dev/rmp0
        pagecheck --size 1M --limit 768K --passes 0; swapoff /dev/rmp0; rmmod rmp_blk",
        rmp_qemu::KEY_FILE,
        donors[0],
        donors[1]
    );
    // All that is neither free nor anyone's pages, in KiB. One round that leaked its buffers would add 8,192.
    let kernel_memory = || -> Result<i64> {
        let used = "echo 3 >/proc/sys/vm/drop_caches; awk '/^MemTotal/ { n += $2 } /^(MemFree|Cached|Buffers|AnonPages|SReclaimable):/ { n -= $2 }
            /^ +count:/ { n -= 4 * $2 } END { print n }' /proc/meminfo /proc/zoneinfo";
        Ok(guest.run(used)?.parse()?)
    };
    guest.run(&round)?;
    let before = kernel_memory()?;
    (1..20).try_for_each(|_| guest.run(&round).map(drop))?;
    let mut growth = 0;
    // Some of it is freed only after a grace period.
    lab.wait_until("the kernel's memory to come back", || {
        growth = kernel_memory()? - before;
        Ok(growth < 2048)
    })?;
    report!("the kernel's memory grew by {growth} KiB");
    assert_eq!(
        guest.run("ps -eo comm | grep -c ^rmp || :; ss -Htan | grep -c :19960 || :")?,
        "0\n0"
    );
    for donor in &donors {
        lab.wait_until("the donor to be empty", || {
            Ok(donor_status(lab, donor)?.list("clients").is_empty())
        })?;
    }
    guest.run("modprobe rmp_blk").map(drop)
}

fn terabyte(lab: &Lab) -> Result<()> {
    let (donors, guest) = (
        lab.donors(5, &[])?,
        lab.boot(Machine::new("large").memory_mib(8192))?,
    );
    let start = Instant::now();
    let create = format!("rmpctl create --size 1T --key-file {}", rmp_qemu::KEY_FILE);
    let device = Device::at(
        &guest,
        &guest
            .start(&create)?
            .wait_within(Duration::from_secs(300))?,
    );
    let took = start.elapsed();
    donors.iter().try_for_each(|donor| device.add(donor))?;
    guest.run("cd /tmp; fio --name all --filename /dev/rmp0 --direct 1 --ioengine libaio --iodepth 16 --rw randwrite --bs 64k --io_size 32M --norandommap --verify crc32c --verify_fatal 1")?;
    let swap = LiveSwap::on(device, super::SMALL)?;
    let (_, status) = swap.finish()?;
    report!(
        "created in {took:.0?}, with {:.2} bytes of tables for each page",
        status.number("memory.table_bytes") as f64 / f64::from(1 << 28)
    );
    Ok(())
}
