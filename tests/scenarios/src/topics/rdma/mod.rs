// SPDX-License-Identifier: MIT OR GPL-2.0

//! RDMA between two guests, over SoftRoCE.

mod hardware;
mod inside;
mod shards;

use super::health::{drop_packets, MEND};
use super::{donors::grow, has_function, has_kasan, swapping};
use crate::scenario::{Scenario, Suite};
use anyhow::Result;
use rmp_qemu::{Device, Fabric, Lab, Machine, Status, KEY_FILE};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::alone("policies-and-keys", policies_and_keys).short(),
    Scenario::alone("faults", faults),
    Scenario::alone("spill", spill),
    Scenario::alone("no-page-passes", no_page_passes),
    Scenario::alone("as-on-hardware", hardware::as_on_hardware).only_in(Suite::Long),
    Scenario::alone("many-cpus", shards::many_cpus).only_in(Suite::AllSoaks),
];

fn usual(lab: &Lab, count: u16) -> Result<Fabric> {
    Fabric::new(
        lab,
        Machine::new("client"),
        Machine::new("lender"),
        count,
        "",
    )
}

/// The pages that a daemon has handled itself.
fn pages_over_tcp(fabric: &Fabric, index: usize) -> Result<u64> {
    let status = fabric.daemon(index)?;
    Ok(status.number("pages_read") + status.number("pages_written"))
}

fn cpu_ticks(fabric: &Fabric) -> Result<u64> {
    let script = "for p in $(pidof rmp_server); do cat /proc/$p/stat; done | awk '{ n += $14 + $15 } END { print n }'";
    Ok(fabric.lender.run(script)?.parse()?)
}

fn wait_for_transport(device: &Device, transport: &str) -> Result<Status> {
    let uses_it = |donor: &Status| {
        donor.text("state") != "unreachable" && donor.text("transport") == transport
    };
    device.wait_for(&format!("pages to take {transport}"), |status| {
        status.list("donors").iter().all(uses_it)
    })
}

fn policies_and_keys(lab: &Lab) -> Result<()> {
    let fabric = usual(lab, 3)?;
    let output = fabric.client.run(&format!(
        "verbs-check {} {KEY_FILE}",
        &fabric.addresses[0]["rdma://".len()..]
    ))?;
    assert_eq!(output.lines().count(), 7, "{output}");

    let swap = swapping(&fabric.client, "--policy mirror", &fabric.addresses[..2])?;
    let moved = |status: Status| {
        status
            .list("donors")
            .iter()
            .map(|donor| donor.number("reads") + donor.number("writes"))
            .sum::<u64>()
    };
    let before = (
        moved(wait_for_transport(&swap, "rdma")?),
        pages_over_tcp(&fabric, 0)?,
        cpu_ticks(&fabric)?,
        std::time::Instant::now(),
    );
    swap.load.passes(2)?;
    let (ticks, busy) = (cpu_ticks(&fabric)? - before.2, before.3.elapsed());
    let (pages, over_tcp) = (
        moved(swap.status()?) - before.0,
        pages_over_tcp(&fabric, 0)? - before.1,
    );
    assert!(
        pages > 1000 && over_tcp < pages / 10,
        "{over_tcp} of {pages} pages took TCP"
    );
    swap.load.pause()?;
    let idle_from = cpu_ticks(&fabric)?;
    std::thread::sleep(busy);
    report!("the daemons took {ticks} ticks of CPU while {pages} pages moved, and {} in as long at rest", cpu_ticks(&fabric)? - idle_from);
    swap.finish()?;

    // One device mixes transports, moves its slabs off one donor, and loses another.
    let others = fabric.daemon(0)?.list("clients");
    let lent_to_others = others.iter().map(|it| it.number("lent_bytes")).sum();
    let over_tcp = lab.donors(2, &[])?;
    let swap = swapping(
        &fabric.client,
        "--grace 500ms",
        fabric
            .addresses
            .iter()
            .cloned()
            .chain(over_tcp.iter().map(|donor| donor.address())),
    )?;
    swap.rmpctl(&format!("remove-server {}", fabric.addresses[0]))?;
    // A slab counts until it is unpinned, which follows its client's goodbye.
    lab.wait_until("the donor to free the slabs", || {
        Ok(fabric.daemon(0)?.number("lent_bytes") <= lent_to_others)
    })?;
    fabric.daemons[1].signal(libc::SIGKILL)?;
    swap.wait_for_donor(&fabric.addresses[1], "unreachable")?;
    swap.wait_until_protected()?;
    let (_, status) = swap.finish()?;
    assert_eq!(status.donor(&over_tcp[0]).text("transport"), "tcp");
    Ok(())
}

/// With one donor and no redundancy, so that nothing but TCP can take over.
fn faults(lab: &Lab) -> Result<()> {
    let fabric = usual(lab, 1)?;
    let netem = |how: &str, loss: u32| {
        let command = format!("tc qdisc {how} dev eth0 root netem loss {loss}%");
        fabric.client.run(&command)
    };
    // Sends fail while a qdisc is replaced, and SoftRoCE's connection manager does not survive that.
    netem("add", 0)?;
    let swap = rmp_qemu::LiveSwap::on(
        Device::create(&fabric.client, "--policy none", &fabric.addresses)?,
        "--size 2M --limit 1M",
    )?;
    wait_for_transport(&swap, "rdma")?;
    netem("change", 1)?;
    swap.load.passes(1)?;
    netem("change", 0)?;
    wait_for_transport(&swap, "rdma")?;
    fabric.client.cut_link()?;
    std::thread::sleep(std::time::Duration::from_secs(2));
    fabric.client.restore_link()?;
    swap.load.passes(1)?;
    wait_for_transport(&swap, "rdma")?;
    // Sends fail here too, so SoftRoCE may not connect again until its device is made anew.
    fabric
        .client
        .run("ip link set eth0 down; sleep 1; ip link set eth0 up")?;
    // Without this, a deletion waits for the daemon to end, as librdmacm never closes a last device.
    let daemon_lets_go = has_function(&fabric.lender, "rxe_disassociate_ucontext")?;
    for (side, lets_go) in [(&fabric.client, true), (&fabric.lender, daemon_lets_go)] {
        swap.load.passes(1)?;
        let before = pages_over_tcp(&fabric, 0)?;
        let deletion = side.start("rdma link delete rxe0")?;
        wait_for_transport(&swap, "tcp")?;
        swap.load.passes(2)?;
        assert!(pages_over_tcp(&fabric, 0)? > before);
        if lets_go {
            deletion.wait()?;
            side.run(Fabric::ADD_DEVICE)?;
            wait_for_transport(&swap, "rdma")?;
        } else {
            report!("this kernel cannot take the lender's device away, so it was not made anew");
        }
    }
    swap.load.passes(1)?;
    let (_, status) = swap.finish()?;
    assert_eq!(
        (
            status.donor(&fabric.addresses[0]).number("restarts"),
            status.number("counters.reconstructed")
        ),
        (0, 0)
    );
    Ok(())
}

/// Queue pairs connect with small packets, and so also where their pages' packets are dropped.
fn no_page_passes(lab: &Lab) -> Result<()> {
    let fabric = usual(lab, 2)?;
    let client = &fabric.client;
    let drop_large = || drop_packets(client, "input", "udp dport 4791 meta length > 600");
    let names_the_mtu = |status: &Status| {
        let says_so = |donor: &Status| {
            donor.text("transport") == "tcp"
                && donor.get("rdma_problem").to_string().contains("MTU")
        };
        status.list("donors").iter().all(says_so)
    };
    drop_large()?;
    let device = Device::create(client, "--policy mirror", &fabric.addresses)?;
    assert!(names_the_mtu(&device.status()?));
    let swap = rmp_qemu::LiveSwap::on(device, "--size 2M --limit 1M")?;
    swap.load.passes(1)?;
    client.run(MEND)?;
    wait_for_transport(&swap, "rdma")?;
    drop_large()?;
    swap.wait_for("pages to take TCP again", names_the_mtu)?;
    swap.load.passes(1)?;
    let (_, status) = swap.finish()?;
    assert!(
        status
            .list("donors")
            .iter()
            .all(|donor| donor.number("outages") == 0),
        "{status}"
    );
    Ok(())
}

fn spill(lab: &Lab) -> Result<()> {
    let lender = Machine::new("lender").memory_mib(256).disk_mib(64);
    let fabric = Fabric::new(
        lab,
        Machine::new("client").icount_with_real_waits(),
        lender,
        1,
        "--spill /srv --reserve 64M",
    )?;
    let swap = swapping(&fabric.client, "--policy none", &fabric.addresses)?;
    swap.load.passes(1)?;
    // A donor that is short lends no more, so from here on pages are only read.
    let reader = rmp_qemu::PageCheck::start(&fabric.client, "--size 3M --limit 1M --rewrite 0")?;
    swap.load.stop()?;
    // It must leave less than the reserve. KASAN's guest has more to spare.
    let percent = if has_kasan(&fabric.lender)? { 65 } else { 48 };
    let hog = grow(&fabric.lender, percent)?;
    lab.wait_until("every slab to be spilled", || {
        fabric
            .daemon(0)
            .map(|status| status.number("spilled_bytes") == status.number("lent_bytes"))
    })?;
    let before = pages_over_tcp(&fabric, 0)?;
    reader.passes(2)?;
    assert!(pages_over_tcp(&fabric, 0)? > before);
    hog.signal(libc::SIGKILL)?;
    lab.wait_until("the slabs to come back", || {
        Ok(fabric.daemon(0)?.number("spilled_bytes") == 0)
    })?;
    lab.wait_until("a pass without TCP", || {
        let before = pages_over_tcp(&fabric, 0)?;
        reader.passes(1)?;
        Ok(pages_over_tcp(&fabric, 0)? == before)
    })?;
    reader.stop()?;
    swap.destroy()?;
    // It saves a boot.
    shards::on_one_cpu(lab, &fabric.client)
}
