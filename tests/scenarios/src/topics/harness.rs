// SPDX-License-Identifier: MIT OR GPL-2.0

//! The instruments themselves: a check that cannot fail proves nothing.

use super::swapping;
use crate::scenario::{Scenario, Suite};
use anyhow::Result;
use rmp_qemu::{Guest, Kernel, Lab, Machine, PageCheck};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("pagecheck-sees-damage", pagecheck_sees_damage).only_in(Suite::Stock),
    Scenario::shared("kernel-warning", kernel_warning),
    Scenario::alone("frozen-guest", frozen_guest).only_in(Suite::Test),
    Scenario::alone("qemu-run", qemu_run).only_in(Suite::Stock),
    Scenario::alone("mitigations", mitigations)
        .needs(|| Kernel::prepare(&Kernel::self_contained(&Kernel::usual())))
        .only_in(Suite::Stock)
        .short(),
];

/// Swap on a RAM disk, which is first made to fail, and then overwritten.
fn pagecheck_sees_damage(_: &Lab, guest: &Guest) -> Result<()> {
    let map = |target| {
        format!("dmsetup load swap --table '0 65536 {target}'; dmsetup resume --noudevsync swap")
    };
    guest.run(
        "modprobe -a dm_mod dm_zero; modprobe brd rd_nr=1 rd_size=32768
        dmsetup create --noudevsync swap --table '0 65536 linear /dev/ram0 0'
        mkswap -q /dev/dm-0; swapon /dev/dm-0",
    )?;
    let workload = "--size 8M --limit 4M --paused";
    let load = PageCheck::start(guest, workload)?;
    guest.run(&map("error"))?;
    guest.run("echo max >/sys/fs/cgroup/pagecheck-$(pidof pagecheck)/memory.max")?;
    let report = load.stop_and_count_losses()?;
    assert!((1024..=2048).contains(&report.number("lost")), "{report}");

    guest.run(&map("linear /dev/ram0 0"))?;
    let load = PageCheck::start(guest, workload)?;
    guest.run(&map("zero"))?;
    let error = load
        .stop_and_count_losses()
        .expect_err("zeros were taken for pages");
    assert!(
        format!("{error:#}").contains("is wrong from word 0"),
        "{error:#}"
    );
    guest.run("swapoff /dev/dm-0; dmsetup remove --noudevsync swap; rmmod brd")?;
    Ok(())
}

fn kernel_warning(lab: &Lab, guest: &Guest) -> Result<()> {
    let warn = guest.run("echo '<4>WARNING: on purpose' >/dev/kmsg");
    assert!(warn.and_then(|_| guest.check_kernel()).is_err());
    let alarm = lab.watch.take_alarm().unwrap_or_default();
    assert!(alarm.ends_with("WARNING: on purpose"), "{alarm}");
    Ok(())
}

/// With its agent stopped, a guest is as silent as one whose CPUs are stuck.
fn frozen_guest(lab: &Lab) -> Result<()> {
    let guest = lab.boot(Machine::new("frozen").without_module())?;
    guest.show_stacks()?;
    let stop = "kill -STOP $PPID; echo '<4>WARNING: stopped' >/dev/kmsg; sleep infinity";
    assert!(guest.run(stop).is_err());
    lab.watch.take_alarm();

    assert!(guest.show_stacks().is_err());
    guest.power_off();
    let alarm = lab.watch.take_alarm().unwrap_or_default();
    assert!(alarm.contains("Kernel panic - not syncing: NMI"), "{alarm}");
    Ok(())
}

fn qemu_run(lab: &Lab) -> Result<()> {
    let output = lab.host(
        r#"share=$(mktemp -d); trap 'rm -r "$share"' EXIT; cd "$share"; echo from the host >in
        echo piped | qemu-run --memory 256M --cpus 1 --share . -- sh -c '
            cat - /mnt/share/in; nproc; id -u; ls -d /sys/module/rmp_blk
            which fio nvme nbd-client nbdkit mdadm rdma ibv_devices ip stress-ng | wc -l
            echo from the guest >/tmp/out; cp /tmp/out /mnt/share
            echo to stderr >&2; exit 7' 2>errors || echo "status $?"
        cat out errors"#,
    )?;
    let expected = [
        "piped",
        "from the host",
        "1",
        "0",
        "/sys/module/rmp_blk",
        "9",
        "status 7",
        "from the guest",
        "to stderr",
    ];
    assert_eq!(output, expected.join("\n"));
    Ok(())
}

/// The self-contained build swaps in a kernel that patches its code, and then write-protects it.
fn mitigations(lab: &Lab) -> Result<()> {
    let guest = &lab.boot(Machine::new("client").self_contained().emulated())?;
    let donors = lab.donors(3, &[])?;
    swapping(guest, "--encrypt", &donors)?.finish()?;

    let defence = |flaw| {
        guest.run(&format!(
            "cat /sys/devices/system/cpu/vulnerabilities/{flaw}"
        ))
    };
    let log = guest.run("dmesg")?;
    assert!(!log.contains("memory protection disabled"), "{log}");
    assert!(log.contains("Checked W+X mappings: passed"), "{log}");
    // QEMU's Arm CPU does not speculate. It does check the return addresses that the module signs.
    if guest.run("uname -m")? == "aarch64" {
        assert!(log.contains("detected: Address authentication"), "{log}");
        return Ok(());
    }
    let branches = defence("spectre_v2")?;
    report!("spectre_v2: {branches}");
    // The kernel notes here any module that was built without them.
    assert!(
        branches.starts_with("Mitigation: Retpolines") && !branches.contains("vulnerable module"),
        "{branches}"
    );
    let returns = defence("retbleed")?;
    assert!(
        returns.starts_with("Mitigation: untrained return thunk"),
        "{returns}"
    );
    Ok(())
}
