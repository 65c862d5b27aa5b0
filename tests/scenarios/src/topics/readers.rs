// SPDX-License-Identifier: MIT OR GPL-2.0

//! What becomes of programs that read pages which are out of reach, or lost.

use super::SMALL;
use crate::scenario::Scenario;
use anyhow::Result;
use rmp_qemu::{Device, Guest, Job, Lab, LiveSwap};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("scanners-end", scanners_end).short(),
    Scenario::shared("signals-for-lost-pages", signals_for_lost_pages),
    Scenario::shared("split-read-fails", split_read_fails),
];

/// Scanners of swap get an error. Swap itself waits, and so do readers of a plain disk.
fn scanners_end(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(1, &[])?;
    let create = || Device::create(guest, "--size 6M --policy none", &donors);
    let swap = LiveSwap::on(create()?, &format!("{SMALL} --paused"))?;
    let (device, plain) = (&swap.device, create()?);
    let scans =
        ["", "iflag=direct"].map(|flag| format!("dd if={device} of=/dev/null bs=1M {flag}"));
    // Whatever the page cache has would be read from there.
    guest.run(&format!(
        "{}; blockdev --flushbufs {device}
        head -c 64K /dev/urandom >/tmp/pages; dd if=/tmp/pages of={plain} bs=64K oflag=direct",
        scans.join("; ")
    ))?;

    donors[0].cut_link()?;
    let readers = ["", "iflag=direct"].map(|flag| {
        guest.start(&format!(
            "dd if={plain} bs=64K count=1 {flag} | cmp - /tmp/pages"
        ))
    });
    // The first begins before the device knows that its donor has gone.
    guest.refuses(&scans[1], "Input/output error")?;
    swap.load.resume()?;
    for stalled in [device, &plain] {
        stalled.wait_for("reads to wait", |status| status.number("waiting") > 0)?;
    }
    guest.refuses(&scans[0], "Input/output error")?;
    guest.refuses(
        &format!("mdadm --examine {device}"),
        device.to_string().as_str(),
    )?;

    donors[0].restore_link()?;
    for reader in readers {
        reader?.wait()?;
    }
    // Each device has a connection of its own, and this one may come back later.
    device.wait_for_donor(&donors[0], "up")?;
    guest.run(&format!("{}; rm /tmp/pages", scans.join("; ")))?;
    swap.finish()?;
    plain.destroy()
}

/// The kernel sends SIGBUS for a page that the program touches, but SIGSEGV if it touches one itself
/// on the way back to the program: the thread's rseq area, which glibc registers, or a signal's frame.
fn signals_for_lost_pages(lab: &Lab, guest: &Guest) -> Result<()> {
    const CGROUP: &str = "/sys/fs/cgroup/losers";
    const NO_RSEQ: &str = "GLIBC_TUNABLES=glibc.pthread.rseq=0";
    let donors = lab.donors(1, &[])?;
    let device = Device::create(guest, "--policy none", &donors)?;
    device.swap_on()?;
    guest.run(&format!("mkdir {CGROUP}"))?;
    // Each sleeps until its pipe has a writer. It has a handler for SIGUSR1.
    let start = |name: &str, environment: &str| {
        let job = guest.start(&format!(
            "mkfifo /tmp/pipe-{name}; echo $$ >{CGROUP}/cgroup.procs; echo $$; ulimit -c 0
            {environment} exec taskset -c 0 dd if=/tmp/pipe-{name} status=none"
        ))?;
        lab.wait_until("it to sleep", || {
            let place = format!("/proc/{}/wchan", job.stdout().trim());
            Ok(guest
                .query(&["cat", &place])
                .is_ok_and(|it| it.starts_with("wait_for_partner") || it.starts_with("fifo_open")))
        })?;
        anyhow::Ok(job)
    };
    let unharmed = start("unharmed", "")?;
    let [touches, has_rseq, gets_signal] = [
        start("touches", NO_RSEQ)?,
        start("rseq", "")?,
        start("signal", NO_RSEQ)?,
    ];
    let swap_out = || {
        lab.wait_until("all of their pages to be in swap alone", || {
            let stat = guest.run(&format!(
                "echo 8M >{CGROUP}/memory.reclaim || :
                grep -cE '^(anon|swapcached) 0$' {CGROUP}/memory.stat || :"
            ))?;
            Ok(stat == "2")
        })
    };
    let wake = |job: &Job, name: &str| {
        // Newer kernels leave the rseq area alone unless the thread was preempted, or changes its CPU.
        let pid = job.stdout();
        guest.run(&format!(
            "taskset -pc 1 {}; : >/tmp/pipe-{name}",
            pid.trim()
        ))?;
        anyhow::Ok(i32::from(job.finish()?.status))
    };
    swap_out()?;
    assert_eq!(wake(&unharmed, "unharmed")?, 0);
    swap_out()?;

    donors[0].restart()?;
    device.wait_for_health("data_lost")?;
    assert_eq!(wake(&touches, "touches")?, 128 + libc::SIGBUS);
    assert_eq!(wake(&has_rseq, "rseq")?, 128 + libc::SIGSEGV);
    gets_signal.signal(libc::SIGUSR1)?;
    assert_eq!(i32::from(gets_signal.finish()?.status), 128 + libc::SIGSEGV);
    guest.run(&format!("rm /tmp/pipe-*; rmdir {CGROUP}"))?;
    device.destroy()
}

/// The half of a split read that succeeds must not hide the error of the other half.
///
/// Only 6.1, without `iostats`, gives the driver the bio that holds that error. Later md clones it.
fn split_read_fails(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(1, &[])?;
    let device = Device::create(guest, "--size 8M --policy none", &donors)?;
    guest.run(&format!(
        "modprobe -a dm_mod raid0; dmsetup create --noudevsync broken --table '0 16384 error'
        head -c 64K /dev/urandom >/tmp/chunk; dd if=/tmp/chunk of={device} bs=64K oflag=direct"
    ))?;
    let read = "dd if=/dev/md0 iflag=direct count=1";
    for (members, good_chunk) in [
        (format!("/dev/dm-0 {device}"), 1),
        (format!("{device} /dev/dm-0"), 0),
    ] {
        guest.run(&format!(
            "MDADM_NO_UDEV=1 mdadm --build /dev/md0 --level 0 --chunk 64 --raid-devices 2 {members}
            echo 0 >/sys/block/md0/queue/iostats
            {read} bs=64K skip={good_chunk} | cmp - /tmp/chunk"
        ))?;
        let both_chunks = format!("{read} bs=128K of=/dev/null");
        guest.refuses(&both_chunks, "Input/output error")?;
        guest.run("MDADM_NO_UDEV=1 mdadm --stop /dev/md0")?;
    }
    guest.run("dmsetup remove --retry --noudevsync broken; rm /tmp/chunk")?;
    device.destroy()
}
