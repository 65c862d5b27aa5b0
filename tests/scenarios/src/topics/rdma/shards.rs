// SPDX-License-Identifier: MIT OR GPL-2.0

//! Each CPU's own queue pairs.

use super::inside::{Inside, SETTINGS};
use super::{drop_packets, wait_for_transport, MEND};
use anyhow::Result;
use rmp_qemu::{Device, Guest, Lab, LiveSwap, Machine, Status};

const CPUS: usize = 2;
const LOAD: &str = "--size 2M --limit 1M --order scattered --threads 4";

/// Waits for a spell in which shards serve most reads, and the first daemon is asked for no page.
fn wait_for_shards(inside: &Inside, device: &Device) -> Result<()> {
    let look = || -> Result<_> {
        let status = device.status()?;
        let [of_shards, all] = ["shard_reads", "counters.reads"].map(|it| status.number(it));
        Ok([of_shards, all, inside.first_daemon()?.number("pages_read")])
    };
    let mut last = look()?;
    inside.lab.wait_until("shards to read without TCP", || {
        let now = look()?;
        let [of_shards, all, over_tcp] = [0, 1, 2].map(|it| now[it] - last[it]);
        last = now;
        Ok(2 * of_shards > all && over_tcp == 0)
    })
}

/// Checks every page a last time, that no donor has been blamed for any, and that no pair is left.
fn finish(inside: &Inside, swap: LiveSwap) -> Result<()> {
    let (_, status) = swap.finish()?;
    let is_clean = |it: &Status| it.number("corrupt") + it.number("errors") == 0;
    assert!(status.list("donors").iter().all(is_clean), "{status}");
    let [of_shards, all] = ["shard_reads", "counters.reads"].map(|it| status.number(it));
    report!("shards served {of_shards} of {all} reads");
    inside.wait_for_pairs(0, &[]).map(drop)
}

/// The shards' pairs to a device's only donor get no answers, and are replaced without a word.
fn pairs_fail_alone(inside: &Inside, swap: &LiveSwap, cpus: usize) -> Result<()> {
    wait_for_shards(inside, swap)?;
    if !inside.is_apart {
        report!("on this kernel no packet passes the firewall, so no shard's pair was broken");
        return Ok(());
    }
    let log = || inside.guest.run("dmesg | grep 'rmp[0-9]*:.*RDMA'");
    let (before, logged) = (inside.wait_for_pairs(2 + cpus, &[])?, log()?);
    let (lanes, shards) = before.split_at(2);
    for number in shards {
        // The destination's number, in the header that follows UDP's.
        let rule = format!("udp dport 4791 @th,104,24 {number}");
        drop_packets(inside.guest, "input", &rule)?;
    }
    // Each pass has new threads, which inherit this.
    let pin = |cpus| {
        inside
            .guest
            .run(&format!("taskset -pc {cpus} $(pidof pagecheck)"))
    };
    for cpu in 0..cpus {
        pin(cpu.to_string())?;
        swap.load.passes(2)?;
    }
    pin(format!("0-{}", cpus - 1))?;
    // The guest's time passes far sooner while it is idle.
    swap.load.pause()?;
    let after = inside.wait_for_pairs(2 + cpus, shards)?;
    swap.load.resume()?;
    wait_for_shards(inside, swap)?;
    inside.guest.run(MEND)?;
    assert_eq!((&after[..2], log()?), (lanes, logged));
    Ok(())
}

/// The guest must count instructions, and have no device.
pub fn on_one_cpu(lab: &Lab, guest: &Guest) -> Result<()> {
    let inside = Inside::new(lab, guest, 1)?;
    let device = Device::create(guest, "--policy none --no-prefetch", &inside.addresses)?;
    let swap = LiveSwap::on(device, LOAD)?;
    pairs_fail_alone(&inside, &swap, 1)?;
    finish(&inside, swap)
}

pub fn many_cpus(lab: &Lab) -> Result<()> {
    let machine = Machine::new("client").icount_with_real_waits().disk_mib(64);
    let guest = lab.boot(machine.memory_mib(256).cpus(CPUS as u32))?;
    guest.run(&format!(
        "mkfs.ext4 -q /dev/vdd; mount /dev/vdd /srv; echo \"spill = '/srv'\" >{SETTINGS}"
    ))?;
    let inside = Inside::new(lab, &guest, 4)?;
    // Faults spin on these pairs, as they do on hardware.
    guest.run("modprobe rmp_rdma poll_us=200")?;
    with_one_donor(&inside)?;
    guest.run("echo -1 >/sys/module/rmp_rdma/parameters/poll_us")?;
    with_parity(&inside)
}

fn with_one_donor(inside: &Inside) -> Result<()> {
    let guest = inside.guest;
    let device = Device::create(guest, "--policy none --no-prefetch", &inside.addresses[..1])?;
    for cpu in 0..CPUS {
        let before = device.status()?.number("shard_reads");
        // It has more pages out than a pair has room for.
        inside.lab.wait_until("the shard to read", || {
            guest.run(&format!(
                "taskset -c {cpu} fio --name=a --filename={device} --direct=1 --offset=4k --size=2M \
                 --rw=randwrite --bsrange=4k-32k --ioengine=libaio --iodepth=8 --verify=crc32c \
                 --verify_state_save=0 --randseed={cpu}"
            ))?;
            Ok(device.status()?.number("shard_reads") > before + 128)
        })?;
    }
    // A donor that is short lends no more, so pages are only read.
    let swap = LiveSwap::on(device, &format!("{LOAD} --rewrite 0"))?;
    pairs_fail_alone(inside, &swap, CPUS)?;

    // Keys are withdrawn while they are in use, and come back.
    let before = inside.wait_for_pairs(2 + CPUS, &[])?;
    let reload = |script: &str, is_done: fn(&Status) -> bool| {
        guest.run(script)?;
        inside.daemons[0].signal(libc::SIGHUP)?;
        (inside.lab).wait_until("slabs to move", || Ok(is_done(&inside.first_daemon()?)))
    };
    reload(&format!("echo 'reserve = \"64G\"' >>{SETTINGS}"), |it| {
        it.number("spilled_bytes") == it.number("lent_bytes")
    })?;
    swap.load.passes(1)?;
    swap.load.pause()?;
    reload(
        &format!("sed -i 's/^reserve.*/reserve = \"1M\"/' {SETTINGS}"),
        |it| it.number("spilled_bytes") == 0,
    )?;
    swap.load.resume()?;
    wait_for_shards(inside, &swap)?;
    assert_eq!(inside.wait_for_pairs(2 + CPUS, &[])?, before);
    finish(inside, swap)
}

fn with_parity(inside: &Inside) -> Result<()> {
    let (daemons, donors) = (&inside.daemons, &inside.addresses);
    let options = "--stripe 2 --encrypt --no-prefetch --grace 1s";
    let swap = LiveSwap::on(Device::create(inside.guest, options, donors)?, LOAD)?;
    let wait_for_donors = |count| {
        inside.wait_for_pairs(count * (2 + CPUS), &[])?;
        wait_for_shards(inside, &swap)
    };
    wait_for_donors(4)?;

    // Its adapter answers reads until the client gives up the epoch.
    daemons[1].signal(libc::SIGSTOP)?;
    swap.wait_for_donor(&donors[1], "unreachable")?;
    daemons[1].signal(libc::SIGCONT)?;
    wait_for_transport(&swap, "rdma")?;
    wait_for_donors(4)?;

    // The slabs of this one are released while they are being read.
    swap.rmpctl(&format!("remove-server {}", donors[2]))?;
    wait_for_donors(3)?;

    swap.wait_until_protected()?;
    daemons[3].signal(libc::SIGKILL)?;
    swap.wait_for_donor(&donors[3], "unreachable")?;
    wait_for_donors(2)?;
    finish(inside, swap)
}
