// SPDX-License-Identifier: MIT OR GPL-2.0

//! A virtual machine goes back to a snapshot, while its stores stay as they are.

use super::failures::is_swapped_page;
use crate::scenario::{Scenario, Suite};
use anyhow::Result;
use rmp_qemu::{Device, Guest, Lab, Machine};
use std::{collections::HashSet, fs};

pub const SCENARIOS: &[Scenario] = &[Scenario::alone("restored", restored).only_in(Suite::Stock)];

const PAGE: usize = 4096;
/// It is encrypted, and has only a disk, on which the host sees its ciphertext.
const SEALED: &str = "/dev/rmp0";
/// It has a donor, and only its checksums to tell a frame that has been reused.
const PLAIN: &str = "/dev/rmp1";

/// Writes the same 16 pages as ever, and returns for how many the disk has new ciphertext.
fn seal_again(guest: &Guest, seen: &mut HashSet<Vec<u8>>) -> Result<usize> {
    guest.run(&format!(
        "dd if=/dev/zero of={SEALED} bs=64K seek=2 count=1 oflag=direct"
    ))?;
    let (before, disk) = (seen.len(), fs::read(guest.disk_file(0))?);
    let pages = disk.chunks(PAGE).filter(|page| is_swapped_page(page));
    seen.extend(pages.map(<[u8]>::to_vec));
    Ok(seen.len() - before)
}

fn restored(lab: &Lab) -> Result<()> {
    let donors = lab.donors(1, &[])?;
    let machine = Machine::new("client").memory_mib(192).disk_mib(8);
    let mut guest = lab.boot(machine.generation(1))?;
    let options = "--size 1M --policy none";
    Device::create(
        &guest,
        &format!("{options} --encrypt --fallback /dev/vdd"),
        &donors[..0],
    )?;
    Device::create(&guest, options, &donors)?;
    guest.run(&format!(
        "head -c 64K /dev/urandom >/tmp/old
        for device in {SEALED} {PLAIN}; do dd if=/tmp/old of=$device bs=64K seek=1 oflag=direct; done"
    ))?;
    let mut seen = HashSet::new();
    assert_eq!(seal_again(&guest, &mut seen)?, 32);
    guest.take_snapshot()?;

    // The frames of half of the old pages get other contents.
    guest.run(&format!(
        "dd if=/dev/urandom of={PLAIN} bs=32K seek=3 count=1 oflag=direct
        dd if=/dev/urandom of={PLAIN} bs=256K seek=1 count=2 oflag=direct"
    ))?;
    assert_eq!(seal_again(&guest, &mut seen)?, 16);
    // A machine that is not told repeats its nonces, which shows that this test would see it.
    guest = guest.restore(lab, 1)?;
    assert_eq!(seal_again(&guest, &mut seen)?, 0);

    for generation in [2, 3] {
        guest = guest.restore(lab, generation)?;
        lab.wait_until("the restore to be noticed", || {
            Ok(guest.query(&["dmesg"])?.matches("was restored").count() == 2)
        })?;
        assert_eq!(seal_again(&guest, &mut seen)?, 16);
        guest.run(&format!(
            "dd if={SEALED} bs=64K skip=1 count=2 iflag=direct |
            cmp - <(cat /tmp/old; head -c 64K /dev/zero)"
        ))?;
        // Nothing has read them yet.
        Device::at(&guest, PLAIN).wait_for("the reused frames to be found", |status| {
            status.number("pages.lost") == 8
        })?;
    }
    let read = |half| format!("dd if={PLAIN} bs=32K skip={half} count=1 iflag=direct");
    guest.run(&format!("{} | cmp - <(head -c 32K /tmp/old)", read(2)))?;
    guest.refuses(&read(3), "Input/output error")?;
    Device::at(&guest, SEALED).destroy()
}
