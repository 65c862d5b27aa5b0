// SPDX-License-Identifier: MIT OR GPL-2.0

//! Each CPU's own way to the donors.

use super::wait_for_connections;
use crate::scenario::Scenario;
use anyhow::Result;
use rmp_qemu::{Device, Guest, Lab, Machine};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::alone("a-queue-for-each-cpu", a_queue_for_each_cpu),
    Scenario::shared("partly-prefetched", partly_prefetched),
];

/// Those of one run of fio, which moves them one at a time.
const PAGES: u64 = 128;

fn a_queue_for_each_cpu(lab: &Lab) -> Result<()> {
    let (guest, donors) = (
        lab.boot(Machine::new("client").cpus(2))?,
        lab.donors(3, &[])?,
    );
    let device = Device::create(&guest, "--encrypt --stripe 2", &donors)?;
    // It verifies what it has written, in the same scattered order.
    let fio = |cpu| {
        guest.run(&format!(
            "taskset -c {cpu} fio --name=a --filename={device} --direct=1 --offset=4k --size=2M --rw=randwrite \
             --io_size={}k --verify=crc32c --verify_state_save=0 --randseed={cpu}",
            4 * PAGES
        ))
    };
    assert_eq!(wait_for_connections(lab, &guest, donors[0].ip())?, 5);
    for _ in 0..2 {
        device.wait_for_donor(&donors[0], "up")?;
        for cpu in 0..2 {
            let before = device.status()?.number("shard_reads");
            // A donor is left to the pager for as long as it is slow.
            lab.wait_until("the shard to read", || {
                fio(cpu)?;
                Ok(device.status()?.number("shard_reads") > before + PAGES / 2)
            })?;
        }
        // A queue shares its epoch's fate, and comes back with the next.
        let outages = device.status()?.donor(&donors[0]).number("outages");
        donors[0].cut_link()?;
        device.wait_for_donor(&donors[0], "unreachable")?;
        fio(0)?;
        donors[0].restore_link()?;
        // It is not `up` at once the second time, but on probation for up to twice the grace.
        let status = device.wait_for("the donor to return", |status| {
            status.donor(&donors[0]).text("state") != "unreachable"
        })?;
        assert!(status.donor(&donors[0]).number("outages") > outages);
        assert_eq!(wait_for_connections(lab, &guest, donors[0].ip())?, 5);
    }
    let status = device.status()?;
    assert_eq!(status.number("counters.failed_reads"), 0);
    assert!(
        (status.list("donors").iter()).all(|it| it.number("corrupt") + it.number("errors") == 0)
    );
    Ok(())
}

/// A read of pages 61 to 68 follows a stream, but page 64 has changed since it was prefetched.
/// That one is the shard's if it has been written, and the pager's if it has been discarded.
fn partly_prefetched(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(1, &[])?;
    let device = Device::create(guest, "--size 1M --policy none --encrypt", &donors)?;
    let counts = || {
        let status = device.status()?;
        anyhow::Ok(["counters.reads", "prefetch.used", "shard_reads"].map(|it| status.number(it)))
    };
    let write = format!("dd if=/tmp/pages of={device} bs=4k oflag=direct");
    for (source, change, of_shard) in [
        ("urandom", format!("{write} skip=64 seek=64 count=1"), 1),
        ("zero", format!("blkdiscard -f -o 256K -l 4K {device}"), 0),
    ] {
        // Prefetches may be late, and a donor is left to the pager for as long as it is slow.
        lab.wait_until("seven pages to come from the cache", || {
            guest.run(&format!(
                "head -c 512K /dev/urandom >/tmp/pages; {write}
                dd if={device} of=/dev/null bs=4k iflag=direct skip=1 count=60
                dd if=/dev/{source} of=/tmp/pages bs=4k seek=64 count=1 conv=notrunc; {change}"
            ))?;
            let before = counts()?;
            guest.run(&format!(
                "dd if={device} of=/tmp/read bs=32k iflag=direct,skip_bytes skip=244k count=1
                cmp -n 32K -i 0:244K /tmp/read /tmp/pages"
            ))?;
            let after = counts()?;
            let [reads, used, shard_reads] = [0, 1, 2].map(|it| after[it] - before[it]);
            assert_eq!(reads, 8);
            Ok(used == 7 && shard_reads == of_shard)
        })?;
    }
    device.destroy()
}
