// SPDX-License-Identifier: MIT OR GPL-2.0

//! A donor under a memlock limit, or in a cgroup of version 1.

use crate::scenario::{Scenario, Suite};
use anyhow::Result;
use rmp_qemu::{Device, Guest, Job, Kernel, Lab, Machine, Status, KEY_FILE};

/// Debian's later kernels lack version 1 of the memory controller.
const HAS_CGROUP_V1: &str = "6.1";
const SLAB: u64 = 1 << 20;

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("memlock", memlock).only_in(Suite::Stock),
    Scenario::alone("cgroup-v1", cgroup_v1)
        .needs(|| Kernel::prepare_without_module(HAS_CGROUP_V1))
        .only_in(Suite::Long),
];

/// `wrapper` is a script that ends by executing the daemon's command line.
fn start(lender: &Guest, wrapper: &str, memory: &str) -> Result<Job> {
    let listen = lender.donor_address();
    let daemon = lender.start(&format!(
        "{wrapper} rmp_server --listen {listen} --key-file {KEY_FILE} --memory {memory} 2>&1"
    ))?;
    daemon.wait_for_output("lending")?;
    Ok(daemon)
}

fn status(lender: &Guest) -> Result<Status> {
    lender
        .query(&["rmpctl", "donor", "status", "--json"])?
        .parse()
}

fn device<'a>(client: &'a Guest, lender: &Guest) -> Result<Device<'a>> {
    let options = "--policy none --slab-size 1M";
    Device::create(client, options, [lender.donor_address()])
}

/// Writes until the donor lends no more.
fn fill(client: &Guest, device: &Device) -> Result<()> {
    let write = format!("yes | dd of={device} bs=512K count=200 iflag=fullblock oflag=direct");
    client.refuses(&write, "no space").map(drop)
}

fn reads_back(client: &Guest, device: &Device) -> Result<()> {
    let read = format!("dd if={device} bs=512K count=2 iflag=direct status=none");
    client
        .run(&format!("cmp <({read}) <(yes | head -c 1M)"))
        .map(drop)
}

fn memlock(lab: &Lab, guest: &Guest) -> Result<()> {
    let limited = |mib: u64| {
        format!(
            "ulimit -l {}; exec setpriv --bounding-set -ipc_lock",
            mib << 10
        )
    };
    let daemon = start(guest, &limited(32), "32M")?;
    assert!(daemon.stdout().contains("must hold the daemon too"));
    let first = device(guest, guest)?;
    fill(guest, &first)?;
    let full = status(guest)?;
    let (lent, pinnable) = (full.number("lent_bytes"), full.number("pinnable_bytes"));
    assert!(lent <= pinnable && pinnable < lent + SLAB, "{full}");
    report!("of a limit of 32 MiB it lent {} MiB", lent >> 20);

    // Though it is full, its client can come back, and another can ask.
    guest.run(&format!("ss -K dst {}", guest.donor_address()))?;
    reads_back(guest, &first)?;
    let second = device(guest, guest)?;
    // What is not locked must be the kernel's own, or dropped rather than swapped (`dp`).
    let unlocked = guest.run(
        "awk '/^[0-9a-f]+-/ { line = $0 } /^VmFlags/ && !/ (lo|dp)/ && line !~ /\\[v[a-z_]+\\]/ { print line }' \
         /proc/$(pgrep -x rmp_server)/smaps",
    )?;
    assert_eq!(unlocked, "");
    let findings = guest.run("rmpctl doctor || :")?;
    assert!(findings.contains("must hold the daemon too"), "{findings}");
    second.destroy()?;
    first.destroy()?;
    lab.wait_until("the slabs to be freed", || {
        Ok(status(guest)?.number("lent_bytes") == 0)
    })?;
    daemon.signal(libc::SIGTERM)?;
    let log = daemon.wait()?;
    assert!(!log.contains("cannot"), "{log}");

    let daemon = start(guest, &limited(4), "4M")?;
    assert!(daemon.stdout().contains("can be swapped out"));
    assert_eq!(status(guest)?.get("swappable"), true);
    daemon.signal(libc::SIGTERM)?;
    daemon.wait().map(drop)
}

/// The limit is that of a parent, which a container cannot see.
fn cgroup_v1(lab: &Lab) -> Result<()> {
    let lender = Machine::new("lender")
        .kernel(HAS_CGROUP_V1)
        .without_module();
    let [client, lender] = lab.boot_all([Machine::new("client"), lender])?;
    lender.run(
        "cd /sys/fs/cgroup; rmdir keep; echo -memory >cgroup.subtree_control; mkdir /tmp/v1",
    )?;
    lab.wait_until("the controller to be free", || {
        Ok(lender
            .try_run("mount -t cgroup -o memory none /tmp/v1")?
            .status
            == 0)
    })?;
    lender.run("mkdir -p /tmp/v1/pod/box; echo 24M >/tmp/v1/pod/memory.limit_in_bytes")?;
    let enter = "echo $$ >/tmp/v1/pod/box/cgroup.procs; exec";
    let hide =
        "sh -ec 'mount --bind /tmp/v1/pod/box /sys/fs/cgroup; umount /tmp/v1; exec \"$@\"' -";
    for (view, wrapper) in [
        ("host", enter.to_owned()),
        ("container", format!("{enter} unshare --mount {hide}")),
    ] {
        let daemon = start(&lender, &wrapper, "256M")?;
        assert!(daemon.stdout().contains("cgroup is limited to 24 MiB"));
        let device = device(&client, &lender)?;
        fill(&client, &device)?;
        reads_back(&client, &device)?;
        let lent = status(&lender)?.number("lent_bytes");
        assert!((8 * SLAB..24 * SLAB).contains(&lent), "{lent}");
        report!("with a {view}'s view it lent {} of 24 MiB", lent >> 20);
        device.destroy()?;
        daemon.signal(libc::SIGTERM)?;
        daemon.wait()?;
    }
    assert_eq!(lender.run("cat /tmp/v1/pod/memory.failcnt")?, "0");
    Ok(())
}
