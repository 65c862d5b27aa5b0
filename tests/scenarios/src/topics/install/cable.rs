// SPDX-License-Identifier: MIT OR GPL-2.0

//! The network comes back under each of its daemons, after all that can swap has been pushed out.

use super::{chroot::Chroot, system::System};
use anyhow::Result;
use rmp_qemu::{Device, Guest, Lab, Machine, PageCheck, Status, KEY_FILE};
use std::time::{Duration, Instant};

const LEASED: &str = "10.77.0.50";
const PUSH: &str = "echo 1G swappiness=200 2>/dev/null >/sys/fs/cgroup/memory.reclaim || :";

/// The hook needs systemd, and a file in `/run` that belongs to a cgroup which swaps.
const SETTINGS: &str = r"
    printf 'noarp\nipv4only\nnodelay\nnohook resolv.conf timesyncd.conf ntp hostname\n' >/etc/dhcpcd.conf
    echo 'cat /run/site/setting >/dev/null; systemctl -q is-active dbus' >/etc/dhcpcd.enter-hook
    echo 'iface eth0 inet dhcp' >/root/interfaces
    printf '[Match]\nName=eth0\n[Network]\nDHCP=ipv4\n' >/etc/systemd/network/eth0.network
    printf '[connection]\nipv4.dad-timeout=0\n[device]\ncarrier-wait-timeout=1000\n' \
        >/etc/NetworkManager/conf.d/quick.conf
    touch /etc/resolv.conf
    dpkg-deb -x /root/first/rmpctl_*.deb /root/unpacked";

pub fn run(lab: &Lab) -> Result<()> {
    let donors = lab.donors(2, &[])?;
    let debian = Chroot::with_daemons(lab)?;
    debian.shell(SETTINGS)?;
    let router = lab.boot(Machine::new("router").without_module().cpus(1))?;
    let _leases = router.start(&format!(
        "exec dnsmasq -d --quiet-dhcp --port 0 --no-ping --dhcp-authoritative --leasefile-ro \
            --dhcp-ignore-clid --dhcp-range {LEASED},{LEASED}"
    ))?;
    let guest = &debian.power_on(lab, 320)?;
    guest.run(
        "systemctl is-system-running --wait; ip address flush eth0
        udevadm trigger --settle --action add --subsystem-match net
        mkdir /run/site; echo early >/run/site/setting
        systemctl start dbus systemd-networkd",
    )?;
    wait_for_address(lab, guest, true)?;

    // The daemons are in swap before the package is there.
    let donors = donors.iter().map(ToString::to_string).collect::<Vec<_>>();
    guest.run(&format!(
        "export PATH=/root/unpacked/usr/sbin:$PATH
        rmpctl create --size 128M --slab-size 1M --policy mirror --key-file {KEY_FILE}
        rmpctl add-server {}; mkswap -q /dev/rmp0; swapon /dev/rmp0",
        donors.join(" ")
    ))?;
    let load = PageCheck::start(guest, "--size 2M --paused")?;
    guest.run(PUSH)?;
    assert!(swapped_kib(guest, "systemd-networkd")? > 0);
    let said = warnings(guest, "/root/unpacked/usr/sbin/rmpctl")?;
    for wanted in ["systemd (1) may swap", "networkd (", "/run may swap"] {
        assert!(said.contains(wanted), "{said}");
    }
    guest.follow("first", "dpkg -i rmpctl_*.deb")?;
    wait_for_doctor(lab, guest)?;
    pull_cable(lab, guest, "systemd-networkd")?;

    guest.run("systemctl stop systemd-networkd{.socket,}; ip address flush eth0")?;
    guest.run("systemctl start dhcpcd; echo later >/run/site/setting")?;
    pull_cable(lab, guest, "dhcpcd")?;

    // What the guard has missed shows, and so does a daemon outside any unit.
    guest.run("systemctl kill -s STOP rmp-guard; echo new >/run/site/missed")?;
    guest.run("systemctl stop dhcpcd; ip address flush eth0; dhcpcd -q eth0")?;
    let said = wait_for_warnings(lab, guest, |said| said.contains("locked /run/"))?;
    assert!(said.contains("dhcpcd (") && said.contains(") may swap"));
    guest.run("systemctl kill -s CONT rmp-guard; dhcpcd -x eth0; ip address flush eth0")?;

    guest.run("ifup -i /root/interfaces eth0")?;
    pull_cable(lab, guest, "dhcpcd")?;

    guest.run("systemctl stop 'rmp-ifup-*'; ip address flush eth0")?;
    guest.run("systemctl start systemd-logind NetworkManager")?;
    pull_cable(lab, guest, "NetworkManager")?;
    suspend(lab, guest)?;

    load.stop()?;
    let swap = Device::at(guest, "/dev/rmp0");
    assert_eq!(swap.status()?.number("counters.failed_reads"), 0);
    swap.destroy()?;
    lab.wait_until("the guard to stop", || {
        Ok(guest.try_run("pgrep -x rmpctl")?.status != 0)
    })
}

/// Keeps it out until the daemon has dropped the address.
fn pull_cable(lab: &Lab, guest: &Guest, daemon: &str) -> Result<()> {
    wait_for_address(lab, guest, true)?;
    wait_for_doctor(lab, guest)?;
    push_out(guest)?;
    assert_eq!(swapped_kib(guest, daemon)?, 0);
    guest.set_carrier(false)?;
    wait_for_address(lab, guest, false)?;
    guest.set_carrier(true)?;
    let started = Instant::now();
    wait_for_address(lab, guest, true)?;
    report!("{daemon}: an address after {:.1?}", started.elapsed());
    wait_for_swap(guest)
}

/// The kernel goes as far as freezing all programs, and then wakes by itself.
fn suspend(lab: &Lab, guest: &Guest) -> Result<()> {
    push_out(guest)?;
    let changes = guest.start("exec ip -4 monitor address")?;
    guest.run("echo freezer >/sys/power/pm_test; systemctl suspend")?;
    changes.wait_for_output("Deleted")?;
    lab.wait_until("the machine to wake", || {
        Ok(guest.query(&["cat", "/sys/power/suspend_stats/success"])? != "0")
    })?;
    wait_for_address(lab, guest, true)?;
    wait_for_swap(guest)
}

fn push_out(guest: &Guest) -> Result<()> {
    guest.run(&format!("echo spare >/dev/shm/spare; {PUSH}; {PUSH}"))?;
    assert!(swapped_kib(guest, "pagecheck")? > 0);
    assert_eq!(swapped_kib(guest, "systemd")?, 0);
    Ok(())
}

/// Reads what [`push_out`] left there.
fn wait_for_swap(guest: &Guest) -> Result<()> {
    assert_eq!(guest.run("cat /dev/shm/spare")?, "spare");
    Ok(())
}

fn swapped_kib(guest: &Guest, program: &str) -> Result<u64> {
    let script = format!(
        "pids=$(pgrep -x {program:.15}); cd /proc
        awk '/^VmSwap/ {{ kib += $2 }} END {{ print kib }}' $(printf '%s/status ' $pids)"
    );
    Ok(guest.run(&script)?.parse()?)
}

fn wait_for_address(lab: &Lab, guest: &Guest, is_wanted: bool) -> Result<()> {
    let what = if is_wanted { "an" } else { "no" };
    lab.wait_until(&format!("{what} address"), || {
        let addresses = guest.query(&["ip", "-4", "address", "show", "eth0"])?;
        Ok(addresses.contains(LEASED) == is_wanted)
    })
}

/// What `doctor` finds wrong with the network's daemons, `/run` and tunnels.
pub fn warnings(guest: &Guest, rmpctl: &str) -> Result<String> {
    let report = guest.try_run(&format!("{rmpctl} doctor --json | tr -d '\n'"))?;
    let mut findings = report.stdout.parse::<Status>()?.list("findings");
    findings.retain(|one| ["network", "run", "tunnel"].contains(&one.text("check")));
    assert!(findings.len() >= 2, "{}", report.stdout);
    findings.retain(|one| one.text("level") != "ok");
    let lines = findings.iter().map(|one| one.text("message"));
    Ok(Vec::from_iter(lines).join("\n"))
}

fn wait_for_warnings(lab: &Lab, guest: &Guest, are_so: fn(&str) -> bool) -> Result<String> {
    lab.watch
        .wait("doctor's findings", Duration::from_secs(60), || {
            Ok(Some(warnings(guest, "rmpctl")?).filter(|said| are_so(said)))
        })
}

pub fn wait_for_doctor(lab: &Lab, guest: &Guest) -> Result<()> {
    wait_for_warnings(lab, guest, str::is_empty).map(drop)
}
