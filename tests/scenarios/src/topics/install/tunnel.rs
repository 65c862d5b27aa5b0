// SPDX-License-Identifier: MIT OR GPL-2.0

//! Boot and shutdown with donors behind wg-quick, and what udev does with a device's disks.

use super::{
    cable::{wait_for_doctor, warnings},
    chroot::Chroot,
    system::System,
    wireguard::{self, donor, lend, CLIENT},
};
use anyhow::Result;
use rmp_qemu::{Guest, Lab, KEY_FILE};
use std::time::Instant;

pub fn run(lab: &Lab) -> Result<()> {
    let lender = lab.boot(wireguard::lender())?;
    let settings = wireguard::serve(&lender)?;
    let _small = lend(&lender, 0, "16M")?;
    let debian = Chroot::with_daemons(lab)?;
    debian.follow("first", "dpkg -i rmpctl_*.deb rmp-server_*.deb")?;
    check_for_cycles(&debian)?;
    debian.shell(&format!(
        r#"umask 077; echo '{settings}
            Address = {CLIENT}' | sed 's/^ *//' >/etc/wireguard/site-b.conf
        printf '%s\n' 'size = "64M"' 'slab-size = "256K"' 'policy = "none"' 'refresh = "1s"' \
            'key-file = "{KEY_FILE}"' 'donors = {:?}' >/etc/rmp/devices/swap.toml
        systemctl enable wg-quick@site-b rmp@swap
        systemctl add-wants multi-user.target remote-fs.target"#,
        [donor(0), donor(1)]
    ))?;
    let guest = &debian.power_on(lab, 256)?;
    check_boot(lab, guest)?;

    // The watcher turns on a further area.
    let _large = lend(&lender, 1, "128M")?;
    lab.wait_until("a second area", || {
        Ok(guest.query(&["cat", "/proc/swaps"])?.contains("rmp0a1 "))
    })?;
    guest.run("systemctl restart rmp-watch@swap; grep '^/dev/rmp0a1 ' /proc/swaps")?;
    check_udev(guest)?;

    guest.run(
        "head -c 4M /dev/urandom >/dev/shm/pages
        echo 1G swappiness=200 2>/dev/null >/sys/fs/cgroup/memory.reclaim || :
        awk '/^.dev.rmp/ { kib += $4 } END { exit kib < 4096 }' /proc/swaps",
    )?;
    let started = Instant::now();
    guest.reboot()?;
    check_boot(lab, guest)?;
    report!("reboot: {:.0?}", started.elapsed());
    let swap_is_off = "rmp@swap.service: Deactivated successfully";
    check_order(guest, -1, swap_is_off, "Stopping wg-quick@site-b")?;

    // A tunnel that never comes up holds swap back only for a while.
    guest.run(
        r"mkdir /run/systemd/system/wg-quick@stuck.service.d
        printf '[Service]\nExecStartPre=sleep infinity\n' >/run/systemd/system/wg-quick@stuck.service.d/a.conf
        systemctl stop rmp@swap rmp-tunnels.target; systemctl start --no-block wg-quick@stuck
        systemctl start rmp@swap; systemctl is-active rmp-tunnels.target
        systemctl list-jobs | grep 'stuck.* running'; systemctl stop wg-quick@stuck",
    )?;

    guest.run(
        "modprobe tun; ip tuntap add vpn mode tun; ip link set vpn up; ip route add 10.79.0.0/24 dev vpn
        sed -i 's/10.78.0.1:19961/10.79.0.1/' /etc/rmp/devices/swap.toml",
    )?;
    let said = warnings(guest, "rmpctl")?;
    assert!(said.contains("vpn is a tunnel in user space"), "{said}");
    Ok(())
}

fn check_boot(lab: &Lab, guest: &Guest) -> Result<()> {
    guest.run(
        "systemctl is-system-running --wait || { systemctl --failed >&2; journalctl -n 40 >&2; exit 1; }
        grep '^/dev/rmp0 ' /proc/swaps",
    )?;
    check_order(guest, 0, "Finished wg-quick@site-b", "Starting rmp@swap")?;
    // That covers systemd's own pages, most of which are older than its cgroup.
    wait_for_doctor(lab, guest)
}

fn check_order(guest: &Guest, boot: i8, first: &str, second: &str) -> Result<()> {
    let log = guest.run(&format!(
        "journalctl -b {boot} -o cat -u rmp@swap -u wg-quick@site-b"
    ))?;
    assert!(
        log.contains(first) && log.find(first) < log.find(second),
        "{log}"
    );
    Ok(())
}

/// bcache's rules run a program on any disk that does not opt out.
fn check_udev(guest: &Guest) -> Result<()> {
    let rules = |disk| {
        guest.run(&format!(
            "udevadm test /sys/block/{disk} 2>&1 | grep -E 'bcache-|-bcache|blkid|UDISKS|^ *SYSTEMD_'"
        ))
    };
    let scans = |said: &str| said.contains("bcache-export-cached /dev/");
    assert!(scans(&rules("vda")?));
    for disk in ["rmp0", "rmp0a1"] {
        let said = rules(disk)?;
        assert!(!scans(&said) && said.contains("UDISKS_IGNORE=1"), "{said}");
    }
    let links = guest.run(
        "udevadm trigger --settle /sys/block/rmp0{,a1}; readlink /dev/rmp/*
        udevadm info --query symlink /dev/rmp0a1",
    )?;
    assert_eq!(links, "../rmp0");
    Ok(())
}

/// Has systemd plan a boot with Debian's tunnels and network daemons, and with both of rmp's units.
fn check_for_cycles(debian: &Chroot) -> Result<()> {
    let plan = |more: &str| {
        debian.shell(&format!(
            r#"mount -t tmpfs tmp /tmp; cd /tmp; mkdir wg-quick@a.service.d
            printf '[Unit]\n{more}\n' >wg-quick@a.service.d/more.conf
            echo '[Unit]' >all.target
            printf 'Wants=%s\n' {{multi-user,remote-fs,rmp-tunnels}}.target \
                {{wg-quick,openvpn{{,-client,-server}},tinc,rmp}}@a.service >>all.target \
                {{strongswan-starter,rmp-server,networking,dhcpcd,NetworkManager,systemd-networkd}}.service
            SYSTEMD_UNIT_PATH=/tmp: systemd-analyze verify --man=no all.target rmp-{{guard,reexec}}.service || :"#
        ))
    };
    let said = plan("")?;
    assert!(!said.contains("cycle") && !said.contains("rmp"), "{said}");
    assert!(plan("After=remote-fs.target")?.contains("ordering cycle"));
    Ok(())
}
