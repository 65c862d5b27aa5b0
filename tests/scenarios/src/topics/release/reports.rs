// SPDX-License-Identifier: MIT OR GPL-2.0

//! All that scripts could rely on in the last release is still there.

use super::age::{Age, DIRECTIONS};
use crate::{
    interface::{assert_kept, fields, metrics, options, subcommands, Interface},
    topics::{cluster::scrape, disk::with_disk},
};
use anyhow::Result;
use rmp_qemu::{Device, Donor, Guest, Lab, Status, KEY_FILE};

/// Both releases report on one device, which has a name, a disk, and a daemon of each as donors.
pub fn fields_and_metrics(lab: &Lab, guest: &Guest) -> Result<()> {
    with_disk(guest, || {
        compare_reports(lab, guest)?;
        guest.run("rmpctl down").map(drop)
    })
}

fn compare_reports(lab: &Lab, guest: &Guest) -> Result<()> {
    let donor = |age: Age| {
        let arguments = ["--metrics", metrics_address(age)];
        lab.donor_from(&age.file("rmp_server")?, &arguments)
    };
    let (old_donor, new_donor) = (donor(Age::Old)?, donor(Age::New)?);
    Age::Old.choose_rmpctl(guest)?;
    guest.run(&format!(
        "mkdir -p /etc/rmp/devices
        printf '%s\n' \"size = '8M'\" \"slab-size = '256K'\" \"policy = 'mirror'\" \"fallback = '/dev/ram0'\" \
            \"key-file = '{KEY_FILE}'\" \"donors = ['{old_donor}', '{new_donor}']\" >/etc/rmp/devices/swap.toml
        rmpctl up"
    ))?;
    let device = Device::at(guest, "swap");
    device.wait_for("both donors", |status| status.list("donors").len() == 2)?;

    let old = reports(lab, guest, Age::Old, &old_donor)?;
    let new = reports(lab, guest, Age::New, &new_donor)?;
    for ((what, old), (_, new)) in old.iter().zip(&new) {
        assert_kept(what, old, new);
    }
    let count: usize = old.iter().map(|(_, old)| old.len()).sum();
    report!("{count} fields, types and series are still there");

    for (rmpctl, daemon) in DIRECTIONS {
        let donor = if daemon == Age::Old {
            &old_donor
        } else {
            &new_donor
        };
        let ask = |command| rmpctl.rmpctl_here(lab, &format!("donor {command} --listen {donor}"));
        ask("resize 1G")?;
        let status: Status = ask("status --json")?.parse()?;
        assert_eq!(status.number("memory_bytes"), 1 << 30);
        if rmpctl == Age::New {
            assert_eq!(status.text("version"), daemon.version(lab)?);
        }
    }
    Ok(())
}

fn metrics_address(age: Age) -> &'static str {
    match age {
        Age::Old => "127.0.0.1:19961",
        Age::New => "127.0.0.1:19962",
    }
}

fn reports(
    lab: &Lab,
    guest: &Guest,
    age: Age,
    donor: &Donor,
) -> Result<Vec<(&'static str, Interface)>> {
    age.choose_rmpctl(guest)?;
    let json = |text: &str| anyhow::Ok(fields(&text.parse::<Status>()?.0));
    let events = guest.start("exec rmpctl events --json")?;
    events.wait_for_output("donor_added")?;
    events.signal(libc::SIGTERM)?;
    let mut event_fields = Interface::new();
    for line in events.finish()?.stdout.lines() {
        event_fields.extend(json(line)?);
    }
    let doctor: Status = guest.try_run("rmpctl doctor --json")?.stdout.parse()?;
    let check = |finding: &Status| finding.text("check").to_owned();
    let lent = age.rmpctl_here(lab, &format!("donor status --json --listen {donor}"))?;
    Ok(vec![
        ("status", json(&guest.run("rmpctl status --json")?)?),
        ("events", event_fields),
        ("doctor", fields(&doctor.0)),
        (
            "doctor's checks",
            doctor.list("findings").iter().map(check).collect(),
        ),
        ("donor status", json(&lent)?),
        ("client's metrics", metrics(&guest.run("rmpctl metrics")?)),
        ("donor's metrics", metrics(&scrape(metrics_address(age))?)),
    ])
}

pub fn flags(lab: &Lab) -> Result<()> {
    let mut commands = vec![("rmpctl", String::new()), ("rmp_server", String::new())];
    let mut count = 0;
    while let Some((program, words)) = commands.pop() {
        let help = |age: Age| lab.host(&format!("'{}' {words} -h", age.file(program)?.display()));
        let (old, new) = (help(Age::Old)?, help(Age::New)?);
        assert_kept(&format!("{program}{words}"), &options(&old), &options(&new));
        commands
            .extend((subcommands(&old).iter()).map(|word| (program, format!("{words} {word}"))));
        count += 1;
    }
    assert!(count > 20, "only {count} commands were found");
    Ok(())
}
