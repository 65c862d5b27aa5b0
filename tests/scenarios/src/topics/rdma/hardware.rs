// SPDX-License-Identifier: MIT OR GPL-2.0

//! SoftRoCE, made to do what hardware does: faults poll, and registration takes its time.

use super::{pages_over_tcp, usual, wait_for_transport};
use anyhow::{ensure, Result};
use rmp_qemu::{project, Device, Fabric, Lab, KEY_FILE, PORT};
use std::collections::BTreeSet;

/// Enough for a stripe on every donor.
const STEP_KIB: usize = 1024;

pub fn as_on_hardware(lab: &Lab) -> Result<()> {
    let fabric = with_daemons_that_can_be_held(lab)?;
    fabric.client.run("modprobe rmp_rdma poll_us=10000")?;
    let device = Device::create(&fabric.client, "--policy parity", &fabric.addresses)?;
    fabric.client.run("head -c 4M /dev/urandom >/tmp/data")?;
    write(&fabric, &device, 0)?;
    wait_for_keys(lab, &fabric, &device, 0)?;
    posts_before_it_polls(lab, &fabric, &device)?;

    let (client, lender) = (&fabric.client, &fabric.lender);
    let reconnect = || client.run(&format!("ss -K dst {}", lender.ip()));
    for (step, call) in [(1, "register"), (2, "deregister")] {
        let lent = fabric.daemon(0)?.number("lent_bytes");
        lender.run(&format!("rm -f /tmp/held; touch /tmp/hold-{call}"))?;
        reconnect()?;
        lab.wait_until("the call to begin", || {
            Ok(lender.try_run("[ -e /tmp/held ]")?.status == 0)
        })?;
        reconnect()?;
        write(&fabric, &device, step)?;
        read(&fabric, &device, step)?;
        assert!(fabric.daemon(0)?.number("lent_bytes") > lent);
        lender.run("rm /tmp/hold-*")?;
        wait_for_keys(lab, &fabric, &device, step)?;
    }
    assert_eq!(device.status()?.number("counters.lost"), 0);
    device.destroy()
}

fn with_daemons_that_can_be_held(lab: &Lab) -> Result<Fabric> {
    let source = project().join("tests/scenarios/src/topics/rdma/hold.c");
    let library = lab.scratch().join("hold.so");
    lab.host(&format!(
        "cc -Wall -Werror -shared -fPIC '{}' -o {}",
        source.display(),
        library.display()
    ))?;
    let mut fabric = usual(lab, 0)?;
    fabric
        .lender
        .write_file("/tmp/hold.so", std::fs::read(library)?)?;
    for port in PORT..PORT + 3 {
        let listen = format!("{}:{port}", fabric.lender.ip());
        // One runs under a finite limit, against which both locking and registering count.
        let limited = if port == PORT {
            "ulimit -l 65536; set -- setpriv --bounding-set -ipc_lock"
        } else {
            ":"
        };
        fabric.daemons.push(fabric.lender.start(&format!(
            "{limited}; exec \"$@\" env LD_AUDIT=/tmp/hold.so rmp_server --rdma --listen {listen} --domain {listen} --memory 16M --key-file {KEY_FILE}"
        ))?);
        fabric.addresses.push(format!("rdma://{listen}"));
    }
    (fabric.daemons.iter()).try_for_each(|job| job.wait_for_output("lending"))?;
    assert!(fabric.daemon(0)?.number("pinnable_bytes") > 16 << 20);
    Ok(fabric)
}

fn write(fabric: &Fabric, device: &Device, step: usize) -> Result<()> {
    let script = format!(
        "dd if=/tmp/data of={device} bs={STEP_KIB}K skip={step} seek={step} count=1 oflag=direct"
    );
    fabric.client.run(&script).map(drop)
}

/// Checks all that the steps up to this one have written.
fn read(fabric: &Fabric, device: &Device, step: usize) -> Result<()> {
    let count = step + 1;
    let script = format!(
        "cmp <(dd if={device} bs={STEP_KIB}K count={count} iflag=direct) <(head -c {}K /tmp/data)",
        count * STEP_KIB
    );
    fabric.client.run(&script).map(drop)
}

/// Waits until every slab is read by RDMA, though a few probes may take TCP.
fn wait_for_keys(lab: &Lab, fabric: &Fabric, device: &Device, step: usize) -> Result<()> {
    wait_for_transport(device, "rdma")?;
    let over_tcp = || {
        (0..fabric.daemons.len())
            .map(|index| pages_over_tcp(fabric, index))
            .sum::<Result<u64>>()
    };
    lab.wait_until("reads without TCP", || {
        let before = over_tcp()?;
        read(fabric, device, step)?;
        Ok(over_tcp()? - before < 32)
    })
}

/// Traces reads of two runs, which span donors, until one has spun. `rmp_cpu_is_free` is asked only to spin.
fn posts_before_it_polls(lab: &Lab, fabric: &Fabric, device: &Device) -> Result<()> {
    let run = |script: &str| {
        fabric
            .client
            .run(&format!("cd /sys/kernel/tracing; {script}"))
    };
    fabric
        .client
        .run("mountpoint -q /sys/kernel/tracing || mount -t tracefs none /sys/kernel/tracing")?;
    run(
        "echo 'p:rmp/post rmp_rdma:verb_post pair=$arg1' >>kprobe_events
         echo 'p:rmp/spin rmp_blk:rmp_cpu_is_free' >>kprobe_events
         echo 0 >options/overwrite; echo 1 >events/rmp/enable",
    )?;
    lab.wait_until("a read to poll", || {
        let trace = run(&format!(
            ": >trace; dd if={device} of=/dev/null bs=64K skip=1 count=1 iflag=direct
             awk '$1 ~ /^dd-/ && !/rmp_transfer/ && n++ < 20' trace",
        ))?;
        let Some((before, after)) = trace.split_once(" spin: ") else {
            return Ok(false);
        };
        let pairs: BTreeSet<_> = before
            .lines()
            .filter_map(|line| Some(line.split_once("pair=")?.1))
            .collect();
        ensure!(pairs.len() > 1 && !after.contains(" post: "), "{trace}");
        Ok(true)
    })?;
    run("echo 0 >events/rmp/enable").map(drop)
}
