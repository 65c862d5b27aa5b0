// SPDX-License-Identifier: MIT OR GPL-2.0

//! How much of the kernel's 16 KiB stack is taken on the way from reclaim to the wire.

use super::SMALL;
use crate::scenario::{Scenario, Suite};
use anyhow::{Context, Result};
use rmp_qemu::{Device, Guest, Lab, LiveSwap, Machine, KEY_FILE, PORT};

pub const SCENARIOS: &[Scenario] =
    &[Scenario::alone("stacked-devices", stacked_devices).only_in(Suite::Long)];

const TRACING: &str = "/sys/kernel/tracing";

/// Bridge, VXLAN, VLAN and bond, at each end of a veth pair. The donor's end is in a namespace.
const NETWORK: &str = r#"
    ip netns add far
    ip link add cable type veth peer cable netns far
    layers() {
        echo "link add bond type bond mode active-backup
        link set cable master bond
        link set bond up
        link add link bond name vlan up type vlan id 7
        address add 10.78.0.$1/24 dev vlan
        link add tunnel up type vxlan id 7 dstport 4789 local 10.78.0.$1 remote 10.78.0.$2
        link add name switch up type bridge
        link set tunnel master switch
        address add 10.79.0.$1/24 dev switch"
    }
    layers 1 2 | ip -batch -
    layers 2 1 | ip -n far -batch -"#;

/// The deepest stack on which a function has been called while `work` ran, and its frames.
fn deepest(guest: &Guest, function: &str, work: impl Fn() -> Result<()>) -> Result<(u64, String)> {
    guest.run(&format!(
        "cd {TRACING}; echo {function} >stack_trace_filter; echo 0 >stack_max_size
        echo 1 >/proc/sys/kernel/stack_tracer_enabled"
    ))?;
    work()?;
    let text = guest.run(&format!(
        "echo 0 >/proc/sys/kernel/stack_tracer_enabled; cd {TRACING}; cat stack_max_size stack_trace"
    ))?;
    let (bytes, frames) = text.split_once('\n').context("nothing was traced")?;
    Ok((bytes.parse()?, frames.to_owned()))
}

fn stacked_devices(lab: &Lab) -> Result<()> {
    // The tracer patches the kernel's code, which a second emulated CPU could miss.
    let guest = &lab.boot(Machine::new("client").cpus(1).disk_mib(16))?;
    guest.run(&format!(
        "mountpoint -q {TRACING} || mount -t tracefs none {TRACING}; {NETWORK}"
    ))?;
    let donor = format!("10.79.0.2:{PORT}");
    let daemon = guest.start(&format!(
        "exec ip netns exec far rmp_server --listen {donor} --memory 64M --key-file {KEY_FILE}"
    ))?;
    daemon.wait_for_output("lending")?;
    let device = Device::create(guest, "--policy none --encrypt", [donor])?;
    let swap = LiveSwap::on(device, SMALL)?;
    // A file system that needs memory enters reclaim from far deeper than a fault does.
    guest.run("mkdir /tmp/disk; mkfs.ext4 -q /dev/vdd; mount /dev/vdd /tmp/disk")?;
    let work = || {
        guest.run(
            "echo -1000 >/proc/self/oom_score_adj; cd /sys/fs/cgroup/pagecheck-*; echo $$ >cgroup.procs
            cd /tmp/disk; mkdir {1..100}; dd if=/dev/zero of=zeros bs=64K count=16; rm -r [1-9]* zeros",
        )?;
        swap.load.passes(1)
    };
    // From this deep, a send by the task itself would break the first limit. The depth is partly random.
    lab.wait_until("a page-out from a deep stack", || {
        Ok(deepest(guest, "on_submit", work)?.0 > 4352)
    })?;
    for (function, limit) in [("rmp_socket_send", 6400), ("veth_xmit", 10_752)] {
        let (bytes, frames) = deepest(guest, function, work)?;
        assert!(bytes <= limit, "{bytes} bytes at {function}:\n{frames}");
        report!("{bytes} bytes at {function}");
    }
    swap.finish().map(drop)
}
