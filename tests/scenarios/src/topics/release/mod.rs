// SPDX-License-Identifier: MIT OR GPL-2.0

//! Today's parts mixed with those of the last release, in each direction.

mod age;
mod reports;

use super::{disk::with_disk, SMALL};
use crate::scenario::{Scenario, Suite};
use age::{machine, prepare, Age, DIRECTIONS};
use anyhow::Result;
use rmp_qemu::{
    project, Device, Donor, Fabric, Guest, Lab, LiveSwap, PageCheck, Status, KEY_FILE, PORT,
};
use std::fs;

pub const SCENARIOS: &[Scenario] = &[
    mixed(Scenario::shared("new-module", |lab, guest| {
        hand_over(lab, guest, Age::New)
    })),
    mixed(Scenario::shared("labels-and-profiles", labels_and_profiles)),
    mixed(Scenario::shared(
        "fields-and-metrics",
        reports::fields_and_metrics,
    )),
    mixed(Scenario::alone("old-module", old_module)),
    mixed(Scenario::alone("over-rdma", over_rdma)),
    mixed(Scenario::alone("flags", reports::flags)),
];

const fn mixed(scenario: Scenario) -> Scenario {
    scenario.needs(prepare).only_in(Suite::Test)
}

/// Between them, these and the flags in [`donor`] have all of the release's settings but `rdma`,
/// `spill`, `metrics` and `fallback`.
const DEVICE_FILE: &str = "size = '16M'\npolicy = 'parity'\nencrypt = true\nkey-file = '../key'
    key-name = 'second'\ndonors = []\ndonors-file = '../donors'\nrefresh = '1h'\npriority = 7\nstripe = 2
    overflow = '25%'\nslab-size = '256K'\nstrict = false\ngrace = '1h'\ngive-up-after = '1h'\nprefetch = true";
const DONOR_FILE: &str = "memory = '64M'\nkey-file = 'mixed.key'\nreserve = '1M'\nquota = '32M'
    drain-timeout = '2m'\nforget-after = '1h'";

fn donor(lab: &Lab, age: Age) -> Result<Donor> {
    let file = lab.scratch().join("server.toml");
    fs::write(&file, DONOR_FILE)?;
    let file = file.to_string_lossy();
    let arguments = ["--config", &file, "--key-file", "", "--memory", ""];
    lab.donor_from(&age.file("rmp_server")?, &arguments)
}

fn assert_all_served(status: &Status) {
    for donor in status.list("donors") {
        let has_served = donor.number("reads").min(donor.number("writes")) > 0;
        let faults = donor.number("corrupt") + donor.number("errors") + donor.number("restarts");
        assert!(has_served && faults == 0, "{status}");
    }
}

fn old_module(lab: &Lab) -> Result<()> {
    let guest = &lab.boot(machine("client"))?;
    Age::Old.load_module(guest)?;
    let marked = format!("rmpctl create --size 1M --key-file {KEY_FILE} --dscp ef");
    guest.refuses(&marked, "too old to set a DSCP")?;
    hand_over(lab, guest, Age::Old)
}

/// One release makes the key file and brings a device up, on donors of both. While that swaps, the
/// other takes over, and moves the pages of one of the first's donors to one of its own.
fn hand_over(lab: &Lab, guest: &Guest, module: Age) -> Result<()> {
    guest.run("mkdir -p /etc/rmp/devices")?;
    guest.write_file("/etc/rmp/devices/swap.toml", DEVICE_FILE)?;
    let list =
        |[a, b, c]: [&Donor; 3]| guest.write_file("/etc/rmp/donors", format!("{a}\n{b}\n{c}\n"));
    for (first, second) in DIRECTIONS {
        let key = lab.scratch().join("mixed.key");
        first.rmpctl_here(lab, &format!("keygen {} --name first", key.display()))?;
        second.rmpctl_here(lab, &format!("keygen {} --add second", key.display()))?;
        guest.write_file("/etc/rmp/key", fs::read(&key)?)?;
        let (old, new) = (donor(lab, Age::Old)?, donor(lab, Age::New)?);
        let (leaving, coming) = (donor(lab, first)?, donor(lab, second)?);

        list([&old, &new, &leaving])?;
        first.choose_rmpctl(guest)?;
        guest.run("rmpctl up")?;
        let device = Device::at(guest, "swap");
        device.wait_for("three donors", |status| status.list("donors").len() == 3)?;
        let load = PageCheck::start(guest, &format!("{SMALL} --paused"))?;

        second.choose_rmpctl(guest)?;
        list([&old, &new, &coming])?;
        guest.run("rmpctl apply")?;
        device.wait_until_protected()?;
        leaving.kill()?;
        load.resume()?;
        device.wait_for("every donor to be read", |status| {
            (status.list("donors").iter()).all(|donor| donor.number("reads") > 0)
        })?;
        let status = device.status()?;
        assert_all_served(&status);
        assert_eq!(status.list("donors").len(), 3, "{status}");
        assert!(status.donor(&coming).number("held_bytes") > 0, "{status}");
        if second == Age::New {
            assert_eq!(status.text("module_version"), module.version(lab)?);
        }
        if (second, module) == (Age::New, Age::New) {
            let spoken = [&old, &new].map(|it| {
                (
                    status.donor(it).number("protocol"),
                    status.donor(it).list("lacks").len(),
                )
            });
            assert_eq!(spoken, [(1, 4), (2, 0)], "{status}");
        }
        // The last check of every page needs the parity that the others hold.
        device.wait_until_protected()?;
        coming.kill()?;
        load.stop()?;
        assert!(device.status()?.number("counters.reconstructed") > 0);
        guest.run("rmpctl down; ! ls /sys/block | grep rmp")?;
        fs::remove_file(key)?;
    }
    Ok(())
}

/// Each module swaps to the other release's daemon.
fn over_rdma(lab: &Lab) -> Result<()> {
    let Fabric { client, lender, .. } =
        &Fabric::new(lab, machine("client"), machine("lender"), 0, "")?;
    for (port, (module, daemon)) in (PORT..).zip(DIRECTIONS) {
        let (program, listen) = (
            daemon.bring(lender, "rmp_server")?,
            format!("{}:{port}", lender.ip()),
        );
        let daemon = lender.start(&format!(
            "exec {program} --rdma --listen {listen} --memory 32M --key-file {KEY_FILE}"
        ))?;
        module.load_module(client)?;
        daemon.wait_for_output("lending")?;
        let device = Device::create(client, "--policy none", [format!("rdma://{listen}")])?;
        let (_, status) = LiveSwap::on(device, "--size 2M --limit 1M --paused")?.finish()?;
        assert_all_served(&status);
        if module == Age::New {
            // The old daemon admits no queue pairs for shards, and is asked for none.
            assert_eq!(status.number("shard_reads"), 0);
        }
        let over_tcp: Status =
            (lender.run(&format!("rmpctl donor status --json --listen {listen}"))?).parse()?;
        // The old daemon refuses the first call, which is in version 2, and nothing else.
        let refused = over_tcp.number("refused_connections");
        assert_eq!(refused, u64::from(module == Age::New));
        assert!(
            over_tcp.number("pages_read") < status.number("donors.0.reads"),
            "no page took RDMA: {over_tcp} {status}"
        );
        client.run("[ ! -d /sys/module/rmp_rdma ] || rmmod rmp_rdma; rmmod rmp_blk")?;
    }
    Ok(())
}

/// One release labels a disk and records a profile. The other swaps to that disk without `--force`,
/// and fetches by that profile.
fn labels_and_profiles(lab: &Lab, guest: &Guest) -> Result<()> {
    bring_profiler(lab, guest)?;
    let profile = |age: Age, verb| {
        let library = age.bring(guest, "librmp_hint.so")?;
        guest.run(&format!(
            "LD_LIBRARY_PATH=$(dirname {library}) profile {verb} /tmp/profile"
        ))
    };
    let create = || {
        Device::create(
            guest,
            "--size 8M --policy none --fallback /dev/ram0",
            [""; 0],
        )
    };
    for (first, second) in DIRECTIONS {
        with_disk(guest, || {
            first.choose_rmpctl(guest)?;
            create()?.destroy()?;
            guest.refuses("cmp -n 1M /dev/ram0 /dev/zero >&2", "differ")?;
            profile(first, "record")?;

            second.choose_rmpctl(guest)?;
            let swap = LiveSwap::on(create()?, &format!("{SMALL} --paused"))?;
            profile(second, "follow")?;
            assert!(swap.finish()?.1.number("fallback.reads") > 0);
            Ok(())
        })?;
    }
    Ok(())
}

/// It is built against the release's header, as a program from that time was.
fn bring_profiler(lab: &Lab, guest: &Guest) -> Result<()> {
    let source = project().join("tests/scenarios/src/topics/release/profile.c");
    let (old, program) = (Age::Old.file("")?, lab.scratch().join("profile"));
    lab.host(&format!(
        "cd '{}'; cc -Wall -Werror -Isource/rmp_hint/include '{}' -L. -lrmp_hint -o {}",
        old.display(),
        source.display(),
        program.display()
    ))?;
    guest.write_file("/usr/local/bin/profile", fs::read(program)?)?;
    guest.run("chmod +x /usr/local/bin/profile").map(drop)
}
