// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the modules ask of the kernel that they run in.

use super::swapping;
use crate::scenario::Scenario;
use anyhow::Result;
use rmp_qemu::{project, Guest, Lab, KEY_FILE};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("control-pins-module", control_pins_module).short(),
    Scenario::shared("tcp-without-rdma", tcp_without_rdma).short(),
];

/// Were it to go, closing the file would run freed code.
fn control_pins_module(_: &Lab, guest: &Guest) -> Result<()> {
    guest.refuses("exec 3</dev/rmp-control; rmmod rmp_blk", "in use")?;
    guest.run("rmmod rmp_blk; [ ! -e /dev/rmp-control ]; modprobe rmp_blk")?;
    let version = guest.run("cat /sys/module/rmp_blk/version")?;
    assert_eq!(version, env!("CARGO_PKG_VERSION"));
    Ok(())
}

fn tcp_without_rdma(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(3, &[])?;
    let swap = swapping(guest, "--policy mirror", &donors[..2])?;
    let loaded = guest.run("cut -d' ' -f1 /proc/modules")?;
    let is_rdma = |name: &str| name.contains("rdma") || name.starts_with("ib_");
    assert!(
        loaded.contains("rmp_blk") && !loaded.lines().any(is_rdma),
        "{loaded}"
    );

    let add = swap.command(&format!("add-server rdma://{}", donors[2]));
    let module = "/usr/lib/modules/$(uname -r)/extra/rmp_rdma.ko";
    guest.run(&format!("mv {module} /tmp"))?;
    guest.refuses(&add, "rmp_rdma is missing")?;
    let file = format!(
        "size = '8M'\npolicy = 'none'\nkey-file = '{KEY_FILE}'\ndonors = ['rdma://{}']\n",
        donors[2]
    );
    guest.run("mkdir -p /etc/rmp/devices")?;
    guest.write_file("/etc/rmp/devices/far.toml", file)?;
    let misses_it = || {
        let said = guest.run("rmpctl doctor || :");
        said.map(|said| said.contains("rmp_rdma is not installed"))
    };
    // Guests have rules for modprobe in place of an index.
    guest.run("sed -i.all /rmp_rdma/d /etc/modprobe.d/rmp_blk.conf")?;
    assert!(misses_it()?);
    guest.run("mv /etc/modprobe.d/rmp_blk.conf{.all,}")?;
    assert!(!misses_it()?);
    guest.run("rm /etc/rmp/devices/far.toml")?;

    // Another release's table may have other calls in the same places.
    let header = project().join("rmp_blk/shim/verbs.h");
    let abi = lab.host(&format!("cksum <'{}' | cut -d' ' -f1", header.display()))?;
    guest.run(&format!(
        "perl -0777 -pe '$abi = pack V, {abi}; s/\\Q$abi/RMP!/ or die' /tmp/rmp_rdma.ko >{module}"
    ))?;
    guest.refuses(&add, "not of the loaded rmp_blk's version")?;
    guest.run(&format!(
        "dmesg | grep 'rmp_rdma is of another release'; rmmod rmp_rdma; mv /tmp/rmp_rdma.ko {module}"
    ))?;

    // The right one is loaded when it is wanted, and let go of when the donor is refused.
    guest.refuses(&add, "--rdma")?;
    guest.run("rmmod rmp_rdma")?;
    assert_eq!(swap.finish()?.1.list("donors").len(), 2);
    Ok(())
}
