// SPDX-License-Identifier: MIT OR GPL-2.0

//! Stores that are neither up nor down.

use super::{
    disk::with_disk, failures::is_swapped_page, longest_wait_ms, swapping, wait_for_connections,
    SMALL,
};
use crate::scenario::Scenario;
use anyhow::Result;
use rmp_qemu::{Device, Donor, Guest, Lab, LiveSwap, Status, KEY_FILE};
use std::{thread::sleep, time::Duration, time::Instant};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("large-packets-dropped", large_packets_dropped),
    Scenario::shared("flapping", flapping),
    Scenario::shared("disk-fails-and-hangs", disk_fails_and_hangs).short(),
    Scenario::shared("disk-lags-and-forgets", disk_lags_and_forgets),
    Scenario::shared("sick-link", sick_link),
    Scenario::shared("sick-link-at-rest", sick_link_at_rest),
    Scenario::shared("idle-connections", idle_connections),
    Scenario::shared("idle-priority", idle_priority),
    Scenario::shared("all-cut-off", all_cut_off),
    Scenario::shared("many-reads-wait", many_reads_wait),
    Scenario::shared("keeps-corrupting", keeps_corrupting),
    Scenario::shared("spill-disk-hangs", spill_disk_hangs),
];

/// Swaps, and then leaves the device alone.
fn resting<'a>(guest: &'a Guest, options: &str, donors: &[Donor]) -> Result<LiveSwap<'a>> {
    LiveSwap::on(
        Device::create(guest, options, donors)?,
        &format!("{SMALL} --paused"),
    )
}

fn wait_for_ailment(device: &Device, donor: &Donor, ailment: &str) -> Result<Status> {
    let start = Instant::now();
    let status = device.wait_for(ailment, |status| {
        status.donor(donor).get("ailment") == ailment
    })?;
    report!("{ailment} after {} ms", start.elapsed().as_millis());
    Ok(status)
}

fn wait_for_promise(device: &Device) -> Result<Status> {
    device.wait_for("a loss to be survivable", |status| {
        status.get("survives_one_loss") == true
    })
}

/// Drops the packets that match, in one of the guest's hooks, until [`MEND`].
pub fn drop_packets(guest: &Guest, hook: &str, matching: &str) -> Result<()> {
    let script = format!(
        "nft add table inet t; nft add chain inet t {hook} '{{ type filter hook {hook} priority 0; }}'
        nft add rule inet t {hook} '{matching} drop'"
    );
    guest.run(&script).map(drop)
}

pub const MEND: &str = "nft delete table inet t";

fn large_packets_dropped(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(6, &[])?;
    let swap = resting(guest, "--grace 1s", &donors[..5])?;
    drop_packets(
        guest,
        "input",
        &format!("ip saddr {} meta length > 600", donors[0].ip()),
    )?;
    let status = wait_for_ailment(&swap, &donors[0], "drops_pages")?;
    assert!(
        status.donor(&donors[0]).text("problem").contains("MTU"),
        "{status}"
    );
    let doctor = guest.try_run("rmpctl doctor")?;
    assert!(
        doctor.status != 0 && doctor.stdout.contains("MTU"),
        "{}",
        doctor.stdout
    );

    drop_packets(
        guest,
        "output",
        &format!("ip daddr {} meta length > 600", donors[5].ip()),
    )?;
    guest.refuses(&swap.command(&format!("add-server {}", donors[5])), "MTU")?;
    wait_for_promise(&swap)?;
    donors[1].kill()?;
    swap.load.resume()?;
    swap.load.passes(1)?;
    guest.run(MEND)?;
    swap.wait_for_donor(&donors[0], "up")?;
    swap.finish().map(drop)
}

/// No one absence is as long as the grace.
fn flapping(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(6, &[])?;
    let swap = resting(guest, "--grace 4s", &donors)?;
    let before = swap.status()?.donor(&donors[0]).number("slabs");
    let mut rounds = 0;
    while swap.status()?.donor(&donors[0]).number("slabs") > before / 2 {
        rounds += 1;
        assert!(rounds < 20, "it is never rebuilt");
        swap.wait_for("it to be back", |status| {
            status.donor(&donors[0]).text("state") != "unreachable"
        })?;
        donors[0].cut_link()?;
        swap.wait_for_donor(&donors[0], "unreachable")?;
        sleep(Duration::from_secs(2));
        donors[0].restore_link()?;
    }
    donors[0].cut_link()?;
    swap.wait_for_donor(&donors[0], "unreachable")?;
    wait_for_promise(&swap)?;
    donors[1].kill()?;
    report!("rebuilt in absence {rounds}");
    swap.finish().map(drop)
}

const LINEAR: &str = "linear /dev/ram0 0";
const SUSPEND: &str = "dmsetup suspend --nolockfs --noudevsync disk";

fn remap(target: &str) -> String {
    format!("dmsetup load disk --table '0 131072 {target}'; dmsetup resume --noudevsync disk")
}

/// Runs a scenario with a disk at `/dev/dm-0` that can be suspended and remapped.
fn with_mapped_disk(guest: &Guest, body: impl FnOnce() -> Result<()>) -> Result<()> {
    with_disk(guest, || {
        guest.run(&format!(
            "modprobe dm_mod; dmsetup create --noudevsync disk --table '0 131072 {LINEAR}'"
        ))?;
        body()?;
        guest
            .run("dmsetup remove --retry --noudevsync disk")
            .map(drop)
    })
}

fn disk_fails_and_hangs(lab: &Lab, guest: &Guest) -> Result<()> {
    with_mapped_disk(guest, || {
        let donors = lab.donors(2, &[])?;
        let options = "--size 24M --policy write-through --grace 1s --fallback /dev/dm-0";
        let swap = swapping(guest, options, &donors)?;
        for (fault, ailment) in [(remap("error"), "errors"), (SUSPEND.into(), "hung")] {
            // The first is found at rest, and the second has writes under it.
            if ailment == "errors" {
                swap.load.pause()?;
            }
            guest.run(&fault)?;
            let down =
                swap.wait_for(ailment, |status| status.get("fallback.ailment") == ailment)?;
            assert_eq!(down.text("fallback.state"), "unreachable");
            wait_for_promise(&swap)?;
            donors[0].restart()?;
            if ailment == "errors" {
                swap.load.resume()?;
            }
            swap.load.passes(1)?;
            guest.run(&remap(LINEAR))?;
            swap.wait_for("the disk to be taken back", |status| {
                status.text("health") == "healthy"
                    && status.number("pages.on_disk") == status.number("pages.stored")
            })?;
        }
        donors.iter().try_for_each(Donor::kill)?;
        let alone = swap.wait_for("only the disk to be left", |status| {
            status.number("pages.disk_only") == status.number("pages.stored")
                && status.number("waiting") == 0
        })?;
        assert!(
            alone.text("health") == "degraded" && alone.get("survives_one_loss") == false,
            "{alone}"
        );
        assert!(
            !alone.get("advice").to_string().contains("smaller"),
            "{alone}"
        );
        let (_, status) = swap.finish()?;
        assert_eq!(status.number("counters.failed_writes"), 0);
        report!("longest wait {} ms", longest_wait_ms(&status));
        // The probes have left the label as it was.
        Device::create(guest, options, [""; 0])?.destroy()
    })
}

fn disk_lags_and_forgets(lab: &Lab, guest: &Guest) -> Result<()> {
    with_mapped_disk(guest, || {
        let donors = lab.donors(2, &[])?;
        let options = "--size 24M --policy write-through --grace 1s --fallback /dev/dm-0";
        let swap = swapping(guest, options, &donors)?;
        let notice = |target: &str, ailment: &str| {
            swap.wait_for("the disk to have every page", |status| {
                status.text("health") == "healthy"
                    && status.number("pages.on_disk") == status.number("pages.stored")
            })?;
            guest.run(&remap(target))?;
            let start = Instant::now();
            swap.wait_for(ailment, |status| status.get("fallback.ailment") == ailment)?;
            report!("{ailment} after {} ms", start.elapsed().as_millis());
            anyhow::Ok(())
        };
        notice("delay /dev/ram0 0 150", "sluggish")?;
        let before = swap.status()?.number("pages.on_disk");
        let avoided = swap.wait_for("writes to go round it", |status| {
            status.number("pages.on_disk") < before / 2
        })?;
        assert_eq!(avoided.get("survives_one_loss"), false);
        guest.run(&remap(LINEAR))?;

        notice("flakey /dev/ram0 0 0 1 1 drop_writes", "corrupt")?;
        wait_for_promise(&swap)?;
        donors[0].restart()?;
        swap.finish().map(drop)
    })
}

/// Passes what the guest sends to a donor through netem, until [`UNSHAPE`].
fn shape(guest: &Guest, donor: &Donor, how: &str) -> Result<()> {
    let script = format!(
        "tc qdisc add dev eth0 root handle 1: prio bands 4 priomap 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0
        tc qdisc add dev eth0 parent 1:4 netem {how}
        tc filter add dev eth0 parent 1: protocol ip u32 match ip dst {} flowid 1:4",
        donor.ip()
    );
    guest.run(&script).map(drop)
}

const UNSHAPE: &str = "tc qdisc del dev eth0 root";

fn sick_link(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    let swap = LiveSwap::on(
        Device::create(guest, "", &donors)?,
        &format!("{SMALL} --rewrite 0"),
    )?;
    for _ in 0..3 {
        swap.rmpctl(&format!("set-key --key-file {KEY_FILE}"))?;
    }
    let status = swap.status()?;
    assert!(
        status
            .list("donors")
            .iter()
            .all(|donor| donor.text("state") != "probation"),
        "{status}"
    );

    for (donor, how, ailment) in [
        (&donors[0], "delay 60ms", "far"),
        (&donors[1], "loss 12%", "loses_packets"),
    ] {
        swap.wait_for("all to be well", |status| {
            status
                .list("donors")
                .iter()
                .all(|donor| donor.text("state") == "up")
        })?;
        shape(guest, donor, how)?;
        let found = wait_for_ailment(&swap, donor, ailment)?.donor(donor);
        assert!(
            found.get("diagnosis").is_string() && found.number("latency.read.p50_us") > 0,
            "{found}"
        );
        assert!(
            ailment == "far" || found.number("retransmissions") > 0,
            "{found}"
        );
        let before = swap.status()?.number("counters.reconstructed");
        swap.wait_for("reads to go round it", |status| {
            status.number("counters.reconstructed") > before + 100
        })?;
        if ailment == "far" {
            donor.signal(libc::SIGSTOP)?;
            swap.wait_for_donor(donor, "unreachable")?;
            report!("longest wait {} ms", longest_wait_ms(&swap.status()?));
            donor.signal(libc::SIGCONT)?;
        }
        guest.run(UNSHAPE)?;
    }
    swap.finish().map(drop)
}

/// Only probes and heartbeats can show these.
fn sick_link_at_rest(lab: &Lab, guest: &Guest) -> Result<()> {
    for how in ["loss 20%", "rate 1mbit"] {
        let donors = lab.donors(5, &[])?;
        let swap = resting(guest, "", &donors)?;
        wait_for_promise(&swap)?;
        shape(guest, &donors[0], how)?;
        let start = Instant::now();
        let found = swap.wait_for("the promise to end", |status| {
            status.get("survives_one_loss") == false
                && status.donor(&donors[0]).text("state") != "up"
        })?;
        report!(
            "{how}: {} after {} ms",
            found.donor(&donors[0]).get("ailment"),
            start.elapsed().as_millis()
        );
        assert_eq!(found.text("health"), "degraded");
        guest.run(UNSHAPE)?;
        swap.load.resume()?;
        swap.finish()?;
    }
    Ok(())
}

fn idle_connections(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(1, &[])?;
    let device = Device::create(guest, "--policy none", &donors)?;
    let received = || -> Result<Vec<u64>> {
        let script = format!(
            "ss -Htin dst {} | grep -o 'bytes_received:[0-9]*' | cut -d: -f2",
            donors[0].ip()
        );
        guest
            .run(&script)?
            .lines()
            .map(|line| Ok(line.parse()?))
            .collect()
    };
    let connections = wait_for_connections(lab, guest, donors[0].ip())?;
    let first = received()?;
    assert_eq!(first.len() as u64, connections);
    lab.wait_until("two pages on the connection of each lane", || {
        // Heartbeats alone would take far longer to come to as much.
        let grown = first
            .iter()
            .zip(received()?)
            .filter(|(&first, now)| *now > first + 8192);
        Ok(grown.count() >= 2)
    })?;
    assert_eq!(device.status()?.number("donors.0.outages"), 0);
    device.destroy()
}

fn idle_priority(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    let device = Device::create(guest, "--size 8M", &donors)?;
    let fio = |options: &str| {
        format!("fio --name=x --filename={device} --direct=1 --time_based --runtime=6 {options}")
    };
    // It runs in the gaps, and is put off the CPU at any point of its I/O when one ends.
    let output = guest.run(&format!(
        "dd if=/dev/zero of={device} bs=1M count=8 oflag=direct status=none
        for _ in $(seq $(($(nproc) * 2))); do
            timeout 9 bash -c 'while :; do end=$((${{EPOCHREALTIME/./}} + 900000))
                while ((${{EPOCHREALTIME/./}} < end)); do :; done; sleep 0.1; done' &
        done
        {} >/dev/null &
        {} --output-format=json | jq '.jobs[0].read.lat_ns.max / 1000000 | floor'
        wait",
        fio("--rw=randrw --bs=256k --exec_prerun='chrt -i -p 0 $PPID'"),
        fio("--rw=randread --thinktime=5ms"),
    ))?;
    let status = device.status()?;
    assert!(status.number("counters.writes") > 2048, "{status}");
    assert!(
        status
            .list("donors")
            .iter()
            .all(|donor| donor.number("outages") == 0),
        "{status}"
    );
    report!("longest read of the other task {output} ms");
    device.destroy()
}

fn all_cut_off(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(3, &[])?;
    let device = Device::create(guest, "--size 4M --grace 500ms", &donors)?;
    let write = format!("dd if=/tmp/pages of={device} bs=1M oflag=direct status=none");
    guest.run(&format!("head -c 2M /dev/urandom >/tmp/pages; {write}"))?;
    donors.iter().try_for_each(Donor::cut_link)?;
    let writer = guest.start(&format!("head -c 2M /dev/urandom >/tmp/pages; {write}"))?;
    let stalled = device.wait_for("all to be away for longer than the grace", |status| {
        (status.list("donors").iter())
            .all(|it| it.text("state") == "unreachable" && it.number("since_ms") > 2000)
    })?;
    assert!(
        stalled.number("waiting") > 0 && stalled.number("overdue") > 0,
        "{stalled}"
    );
    assert!(
        !stalled.get("advice").to_string().contains("smaller"),
        "{stalled}"
    );
    donors.iter().try_for_each(Donor::restore_link)?;
    writer.wait()?;
    guest.run(&format!(
        "dd if={device} bs=1M count=2 iflag=direct status=none | cmp - /tmp/pages; rm /tmp/pages"
    ))?;
    assert_eq!(device.status()?.number("counters.failed_writes"), 0);
    device.destroy()
}

fn many_reads_wait(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(2, &[])?;
    let device = Device::create(guest, "--size 20M --policy none --no-prefetch", &donors)?;
    let fio = format!("fio --name=x --filename={device} --direct=1 --size=16M --ioengine=libaio --verify=crc32c --verify_state_save=0");
    guest.run(&format!("{fio} --rw=write --iodepth=32 --do_verify=0"))?;
    donors[0].cut_link()?;
    let reader = guest.start(&format!("{fio} --rw=read --iodepth=4096"))?;
    device.wait_for("more reads to wait than the pager has room for", |status| {
        status.number("waiting") > 1500 && status.text("health") == "stalled"
    })?;
    guest.run(&format!(
        "head -c 1M /dev/urandom >/tmp/pages; dd if=/tmp/pages of={device} bs=1M seek=17 oflag=direct status=none
        dd if={device} bs=1M skip=17 count=1 iflag=direct status=none | cmp - /tmp/pages; rm /tmp/pages"
    ))?;
    donors[0].restore_link()?;
    reader.wait()?;
    let status = device.status()?;
    assert_eq!(
        (
            status.number("waiting"),
            status.number("counters.failed_reads")
        ),
        (0, 0)
    );
    device.destroy()
}

fn keeps_corrupting(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    let swap = LiveSwap::on(
        Device::create(guest, "", &donors)?,
        &format!("{SMALL} --rewrite 0"),
    )?;
    let mut seen = 0;
    lab.wait_until("it to be found out", || {
        donors[0].edit_memory(|page| {
            seen += usize::from(is_swapped_page(page));
            page[1000] ^= 4;
            is_swapped_page(page) && seen % 53 == 0
        })?;
        sleep(Duration::from_millis(500));
        Ok(swap.status()?.donor(&donors[0]).get("ailment") == "corrupt")
    })?;
    let emptied = swap.wait_for("it to be empty", |status| {
        status.donor(&donors[0]).number("slabs") == 0
    })?;
    assert_eq!(emptied.donor(&donors[0]).text("state"), "failing");
    wait_for_promise(&swap)?;
    donors[1].kill()?;
    swap.finish().map(drop)
}

/// The daemon is in the client's guest, so the device is not used for swap.
fn spill_disk_hangs(lab: &Lab, guest: &Guest) -> Result<()> {
    with_mapped_disk(guest, || {
        guest.run("mkfs.ext4 -q /dev/dm-0; mkdir /tmp/spill; mount /dev/dm-0 /tmp/spill; : >/tmp/spill.toml")?;
        let (donors, daemon) = (
            lab.donors(2, &[])?,
            guest.start_donor("--config /tmp/spill.toml --spill /tmp/spill")?,
        );
        let spiller = guest.donor_address();
        let device = Device::create(
            guest,
            "--size 2M --policy mirror --grace 1s",
            [&spiller, &donors[0].address()],
        )?;
        guest.run(&format!(
            "head -c 2M /dev/urandom >/tmp/pages; dd if=/tmp/pages of={device} bs=1M oflag=direct status=none
            echo 'reserve = \"1T\"' >/tmp/spill.toml"
        ))?;
        daemon.signal(libc::SIGHUP)?;
        device.wait_for("its slabs to be spilled", |status| {
            let donor = status.donor(&spiller);
            donor.number("spilled_bytes") == donor.number("held_bytes")
                && status.get("survives_one_loss") == true
        })?;
        guest.run(SUSPEND)?;
        let found = device.wait_for("it to fail", |status| {
            status.donor(&spiller).get("ailment") == "spill_disk"
        })?;
        assert_eq!(found.get("survives_one_loss"), false);
        let scrub = guest.start(&format!("{} 2>&1", device.command("scrub")))?;
        scrub.wait_for_output(&spiller)?;
        device.add(&donors[1])?;
        scrub.wait()?;
        wait_for_promise(&device)?;
        donors[0].kill()?;
        guest.run(&format!(
            "dd if={device} bs=1M iflag=direct status=none | cmp - /tmp/pages; rm /tmp/pages"
        ))?;
        guest.run(&remap(LINEAR))?;
        device.destroy()?;
        daemon.signal(libc::SIGINT)?;
        daemon.wait()?;
        guest.run("umount /tmp/spill; rm -r /tmp/spill*").map(drop)
    })
}
