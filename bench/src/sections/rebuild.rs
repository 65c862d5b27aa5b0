// SPDX-License-Identifier: MIT OR GPL-2.0

//! How long an idle device takes to be protected again after it loses a server.

use crate::{
    bench::Bench,
    fio::{Fio, WRITE_128K},
    report::{Goal, Report, Table},
    target::{Target, Target::*, RECOMMENDED, SIZE_MIB},
};
use anyhow::Result;
use rmp_qemu::PORT;

const IP: &str = "127.0.0.1";
const PEERS: [(Target, Target); 3] = [(RmpMirror, Raid1), (RmpParity, Raid5), RECOMMENDED];
const POLL_SECONDS: f64 = 0.04;
const ROW: &str = "rebuild";

pub fn run(bench: &Bench) -> Result<Report> {
    let targets = bench.targets(&[
        Raid1,
        Raid5,
        Raid5Crypt,
        RmpMirror,
        RmpParity,
        RmpParityCrypt,
    ])?;
    let mut table = Table::new("Seconds for each GiB that the device holds");
    for (target, seconds) in bench.side_by_side(&targets, |target| measure(bench, target)) {
        table.set(ROW, target, seconds * 1024.0 / f64::from(SIZE_MIB));
    }
    let mut report = Report::default();
    for (target, peer) in PEERS {
        let share = table.share(ROW, target, peer);
        report.ratio(format!("{target} / {peer}"), share, Goal::None);
    }
    report.tables.push(table);
    Ok(report)
}

fn measure(bench: &Bench, target: Target) -> Result<f64> {
    let guest = bench.guest_for(target)?;
    let spare = target.servers();
    target.serve(&guest, IP, spare + 1, SIZE_MIB)?;
    let device = target.attach(&guest, IP, SIZE_MIB)?;
    // A RAID1 member gives a little of itself to md.
    let mut fill = Fio::new(SIZE_MIB - 1);
    fill.add(&device, WRITE_128K, "");
    guest.run(&format!("{} >/dev/null", fill.command))?;

    let connect = target.connect(IP, spare);
    let (before, rebuild, after) = match target.is_rmp() {
        true => (
            connect,
            format!(
                "rmpctl remove-server --force {IP}:{PORT}
                until rmpctl status --check >/dev/null; do sleep {POLL_SECONDS}; done"
            ),
            "rmpctl status --json | jq -e '.pages.lost + .pages.unprotected == 0'",
        ),
        false => (
            format!(
                "{connect}echo 10000000 | tee /proc/sys/dev/raid/speed_limit_m??
                mdadm /dev/md0 --add /dev/nvme{spare}n1"
            ),
            format!(
                "mdadm /dev/md0 --fail /dev/nvme0n1
                until read -r state </sys/block/md0/md/dev-nvme{spare}n1/state; [ $state = in_sync ]
                do sleep {POLL_SECONDS}; done"
            ),
            "grep -x 0 /sys/block/md0/md/degraded",
        ),
    };
    let script = format!(
        "{{ sleep 0; {before}\n}} >&2
        start=$EPOCHREALTIME
        {{ {rebuild}\n}} >&2
        echo $((${{EPOCHREALTIME/./}} - ${{start/./}}))
        {after} >&2"
    );
    Ok(guest.run(&script)?.parse::<f64>()? / 1e6)
}
