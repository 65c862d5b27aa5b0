// SPDX-License-Identifier: MIT OR GPL-2.0

//! Boot, shutdown, upgrade and removal on Debian 13, with the prebuilt modules.

use super::{
    chroot::Chroot,
    system::{steps, System, MANUAL, SWAP_MIB},
};
use crate::topics::{donor_status, SMALL};
use anyhow::{Context, Result};
use rmp_qemu::{Device, Donor, Guest, Lab, PageCheck, Status};
use std::{thread, time::Instant};

pub fn run(lab: &Lab) -> Result<()> {
    let donors = lab.donors(5, &[])?;
    let guest = &Chroot::debian_13(lab)?.boot(lab, &donors)?;
    let swap = Device::at(guest, "/dev/rmp/swap");

    guest.follow("first", &steps(MANUAL, "## Set up each donor")?)?;
    guest.follow("first", &steps(MANUAL, "## Prebuilt modules")?)?;
    let client = steps(MANUAL, "## Set up each client")?;
    let (_, after_installing) = client.split_once('\n').context("too few steps")?;
    guest.follow("first", after_installing)?;
    check_files(guest)?;
    upgrade_under_load(guest, &swap)?;

    // A service that needs all of its pages in order to stop.
    guest.run(&format!(
        "systemd-run -q -u load -p StandardOutput=file:/root/load pagecheck --size {}M --paused
        until grep -q paused /root/load; do sleep 0.2; done",
        SWAP_MIB / 2
    ))?;
    fill_swap(guest, &swap, "/dev/shm")?;
    let started = Instant::now();
    guest.reboot()?;
    check_boot(guest)?;
    assert!(is_swap(guest)?);
    report!("reboot with swap full: {:.0?}", started.elapsed());
    let load: Status = guest.run("tail -n1 /root/load")?.parse()?;
    assert_eq!(load.number("wrong") + load.number("lost"), 0, "{load}");
    let log = last_shutdown(guest, "rmp@swap")?;
    assert!(!log.contains("unmounting"), "{log}");
    wait_for_donors(&swap, &donors)?;

    // Turned on in a mount namespace that has gone, the area is listed without its folder.
    guest.run("swapoff /dev/rmp0; unshare --mount swapon /dev/rmp0; grep '^/rmp0 ' /proc/swaps")?;

    // A stop that would kill a program leaves the device up, without its unit.
    let confined = PageCheck::start(guest, &format!("{SMALL} --paused"))?;
    guest.run("systemctl stop rmp@swap; systemctl is-failed rmp@swap")?;
    assert!(is_swap(guest)?);
    confined.stop()?;
    let said = guest.run("! /var/lib/dpkg/info/rmpctl.prerm remove 2>&1")?;
    assert!(said.contains("still in use as swap"), "{said}");

    // More in tmpfs than RAM can hold, so that swapoff alone would fail.
    guest.run("mkdir '/mnt/a b'; mount -t tmpfs -o size=1G big '/mnt/a b'")?;
    fill_swap(guest, &swap, "/mnt/a b")?;
    guest.run(&format!(
        r#"fallocate -l $(awk '/^MemAvailable/ {{ print $2 - {} }}' /proc/meminfo)K '/mnt/a b/more'"#,
        SWAP_MIB * 1024 * 3 / 4
    ))?;
    let started = Instant::now();
    thread::scope(|scope| {
        let reboot = scope.spawn(|| guest.reboot());
        for donor in &donors {
            let is_idle = || Ok(donor_status(lab, donor)?.number("lent_bytes") == 0);
            lab.wait_until("the client to give its memory back", is_idle)?;
        }
        donors.iter().try_for_each(Donor::kill)?;
        reboot.join().expect("the reboot panicked")
    })?;
    check_boot(guest)?;
    report!(
        "reboot with tmpfs full, then no donors: {:.0?}",
        started.elapsed()
    );
    let log = last_shutdown(guest, "rmp-shutdown")?;
    assert!(log.contains("unmounting /mnt/a b early"), "{log}");
    assert_ne!(swap.check()?, 0, "it is healthy without donors");
    assert!(!is_swap(guest)?, "it is swap without donors");

    donors.iter().try_for_each(Donor::restart)?;
    wait_for_donors(&swap, &donors)?;
    lab.wait_until("the watcher to turn swap on", || is_swap(guest))?;
    let pages = PageCheck::start(guest, SMALL)?.stop()?.number("pages");
    assert!(swap.status()?.number("counters.reads") > pages / 8);

    let left = guest.run(
        "dpkg --purge rmp-server rmpctl >&2; grep rmp /proc/swaps || :; pgrep -l rmp_server || :
        find /etc/systemd/system /sys/block -name 'rmp*'",
    )?;
    assert_eq!(left, "");
    Ok(())
}

fn check_files(guest: &Guest) -> Result<()> {
    let said = guest.run(
        "cd /usr/share
        zcat man/man8/{rmp_server,rmpctl,rmpctl-up,rmpctl-donor-drain}.8.gz | grep -c '^.TH rmp.* 8 '
        zcat man/man5/rmp-{device,server}.toml.5.gz man/man8/rmpctl-up.8.gz | grep -c '^.SH EXAMPLES'
        ls {zsh/vendor-completions/_,bash-completion/completions/}{rmpctl,rmp_server} \
            fish/vendor_completions.d/{rmpctl,rmp_server}.fish doc/rmp*/examples/{swap,server}.toml >&2
        . bash-completion/completions/rmpctl; COMP_WORDS=(rmpctl keyg) COMP_CWORD=1
        _rmpctl rmpctl keyg rmpctl; echo $COMPREPLY
        udevadm settle; udevadm info --query symlink /dev/rmp0 | grep -o 'rmp/[a-z]*'
        ps -o user= -C rmp_server",
    )?;
    assert_eq!(said, "4\n3\nkeygen\nrmp/swap\nrmp");
    Ok(())
}

/// The guest's own donor holds a second device's pages meanwhile.
fn upgrade_under_load(guest: &Guest, swap: &Device) -> Result<()> {
    let lent = Device::create(guest, "--size 1M --policy none", ["127.0.0.1"])?;
    guest.run(&format!(
        "head -c 1M /dev/urandom >data; dd if=data of={lent} bs=1M oflag=direct status=none"
    ))?;
    let load = PageCheck::start(guest, &format!("{SMALL} --threads 1"))?;
    guest.run("renice -n 10 $(pidof pagecheck)")?;
    let runs = "systemctl show -P InvocationID rmp@swap rmp-server; stat -c %i /sys/block/rmp0";
    let (before, reads) = (guest.run(runs)?, swap.status()?.number("counters.reads"));
    let upgrade = steps(MANUAL, "## Upgrade")?.replace("rmp-dkms_", "rmp-modules-");
    let said = guest.follow("second", &upgrade)?;
    load.stop()?;
    assert!(swap.status()?.number("counters.reads") > reads);
    assert_eq!(said.matches("-2) over (").count(), 3, "{said}");
    guest.run("systemctl reload rmp@swap rmp-server")?;
    assert_eq!(guest.run(runs)?, before);
    guest.run(&format!(
        "dd if={lent} bs=1M iflag=direct status=none | cmp - data"
    ))?;
    lent.destroy()
}

/// Pushes out every process that may swap, and then a file in `tmpfs`, until swap is full.
fn fill_swap(guest: &Guest, swap: &Device, tmpfs: &str) -> Result<()> {
    let script = format!(
        r#"push() {{ echo 1G swappiness=200 >/sys/fs/cgroup/memory.reclaim || :; }} 2>/dev/null
        push
        free=$(awk '/^SwapFree/ {{ print $2 + 1024 }}' /proc/meminfo)
        head -c ${{free}}K <(yes) >>'{tmpfs}/filler'; push
        awk '/rmp0 / {{ print $4 }}' /proc/swaps"#
    );
    // Processes that wake or end meanwhile free their swap, and reclaim may stop short.
    for _ in 0..4 {
        let used: u64 = guest.run(&script)?.parse()?;
        if used > SWAP_MIB * 1024 * 9 / 10 {
            assert_eq!(swap.status()?.number("counters.failed_writes"), 0);
            return Ok(());
        }
    }
    anyhow::bail!("swap does not fill: {}", swap.status()?)
}

/// Waits for the boot to end, with no failed unit.
fn check_boot(guest: &Guest) -> Result<()> {
    guest.run(
        "systemctl is-system-running --wait || { systemctl --failed >&2; exit 1; }
        systemctl is-active rmp@swap; systemctl is-active rmp-watch@swap; systemctl is-active rmp-server",
    )?;
    Ok(())
}

fn is_swap(guest: &Guest) -> Result<bool> {
    Ok(guest.query(&["cat", "/proc/swaps"])?.contains("/rmp0 "))
}

/// Checks that swap went off cleanly, and before the network did. Returns what both units logged.
fn last_shutdown(guest: &Guest, unit: &str) -> Result<String> {
    let log = guest.run(&format!("journalctl -b -1 -o cat -u {unit} -u networking"))?;
    let swap = log.find(&format!("{unit}.service: Deactivated successfully"));
    let network = log.find("Stopping networking.service");
    assert!(swap.is_some() && swap < network, "{log}");
    Ok(log)
}

fn wait_for_donors(swap: &Device, donors: &[Donor]) -> Result<()> {
    swap.wait_for("every donor to be up", |status| {
        let is_up = |donor: &&Status| donor.text("state") == "up";
        status.list("donors").iter().filter(is_up).count() == donors.len()
    })?;
    Ok(())
}
