// SPDX-License-Identifier: MIT OR GPL-2.0

//! Encryption, keys, and a donor that lies.

use super::{disk::with_disk, failures::altered_memory, swapping};
use crate::scenario::Scenario;
use anyhow::Result;
use rmp_peers::{key_from, Liar, Lie};
use rmp_qemu::{Device, Guest, Lab, HOST_IP};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("only-ciphertext-leaves", only_ciphertext_leaves),
    Scenario::shared("altered-ciphertext", |lab, guest| {
        altered_memory(lab, guest, "--encrypt")
    })
    .short(),
    Scenario::shared("key-rotation", key_rotation),
    Scenario::shared("lying-donor", lying_donor),
];

fn only_ciphertext_leaves(lab: &Lab, guest: &Guest) -> Result<()> {
    const SECRET: &str = "attack-at-dawn";
    for (flag, leaks) in [("", true), ("--encrypt", false)] {
        with_disk(guest, || {
            let donor = lab.donor(&[])?;
            let device = Device::create(
                guest,
                &format!("--size 8M --policy write-through --fallback /dev/ram0 {flag}"),
                [&donor],
            )?;
            guest.run(&format!(
                "(yes {SECRET} || :) | head -c 1M >/tmp/data; dd if=/tmp/data of=/dev/rmp0 bs=1M oflag=direct
                dd if=/dev/rmp0 bs=1M count=1 iflag=direct | cmp - /tmp/data; rm /tmp/data"
            ))?;
            let mut in_donor = false;
            donor.edit_memory(|page| {
                in_donor |= page
                    .windows(SECRET.len())
                    .any(|bytes| bytes == SECRET.as_bytes());
                false
            })?;
            let on_disk = guest.run(&format!(
                "dd if=/dev/ram0 bs=1M count=4 iflag=direct | grep -ac {SECRET} || :"
            ))? != "0";
            assert_eq!((in_donor, on_disk), (leaks, leaks));
            device.destroy()
        })?;
    }
    Ok(())
}

/// Under `none`, so that any session that did not survive would show.
fn key_rotation(lab: &Lab, guest: &Guest) -> Result<()> {
    let keys = lab.scratch().join("rotating.key").display().to_string();
    lab.host(&format!("rmpctl keygen {keys} --name old"))?;
    guest.write_file("/tmp/keys", std::fs::read(&keys)?)?;
    let donors = lab.donors(2, &["--key-file", &keys])?;
    let swap = swapping(guest, "--policy none --key-file /tmp/keys", &donors)?;
    let reload = |index: usize| {
        let reloads = || donors[index].log().matches("reloaded").count();
        let before = reloads();
        donors[index].signal(libc::SIGHUP)?;
        lab.wait_until("a reload", || Ok(reloads() > before))
    };
    lab.host(&format!("rmpctl keygen {keys} --add new"))?;
    guest.write_file("/tmp/keys", std::fs::read(&keys)?)?;
    reload(0)?;
    let output = guest.try_run("rmpctl set-key --key-file /tmp/keys --key-name new")?;
    assert!(
        output.status == 0
            && output
                .stderr
                .contains(&format!("{} lacks the new key", donors[1])),
        "{output:?}"
    );
    lab.host(&format!("sed -i '/^old/d' {keys}"))?;
    reload(0)?;
    reload(1)?;
    swap.wait_for("both to have the new key", |status| {
        status
            .list("donors")
            .iter()
            .all(|donor| donor.get("previous_key") == false)
    })?;
    swap.load.passes(1)?;
    let (_, status) = swap.finish()?;
    assert!(
        status
            .list("donors")
            .iter()
            .all(|donor| donor.number("restarts") == 0),
        "{status}"
    );
    guest.run("rm /tmp/keys").map(drop)
}

/// Two honest donors keep a copy of each page, whatever the third does.
fn lying_donor(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(2, &[])?;
    let swap = swapping(guest, "--policy mirror --grace 0s", &donors)?;
    for lie in Lie::ALL {
        let liar = Liar::start(HOST_IP, key_from(lab.key_file(), None)?, lie)?;
        swap.add(liar.address)?;
        // Freeing slabs elsewhere makes the client lease new ones.
        lab.host(&format!(
            "rmpctl donor drain --listen {} --timeout 100ms || :",
            donors[0]
        ))?;
        lab.wait_until(&format!("the lie {lie:?}"), || Ok(liar.told() > 0))?;
        if lie == Lie::Urgent {
            // If its first probe meets the lie, it was never up, and so has no outage to show.
            let line = format!("lost the connection to donor {}:", liar.address);
            lab.wait_until("it to be dropped", || {
                Ok(guest.query(&["dmesg"])?.contains(&line))
            })?;
        }
        lab.host(&format!(
            "rmpctl donor drain --listen {} --cancel",
            donors[0]
        ))?;
        let shown =
            swap.rmpctl("status")? + &swap.rmpctl("status --json")? + &guest.run("dmesg | tail")?;
        assert!(
            shown.contains("forged") && !shown.contains('\x1b') && !shown.contains("\nforged"),
            "{shown}"
        );
        swap.rmpctl(&format!("remove-server --force {}", liar.address))?;
        swap.wait_until_protected()?;
    }
    swap.finish().map(drop)
}
