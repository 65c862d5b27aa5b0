// SPDX-License-Identifier: MIT OR GPL-2.0

//! The priorities and the DSCP that a client's packets carry.

use super::wait_for_connections;
use crate::scenario::{Scenario, Suite};
use anyhow::{Context, Result};
use rmp_qemu::{Device, Fabric, Guest, Lab, Machine, KEY_FILE};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("over-tcp", over_tcp).only_in(Suite::Stock),
    Scenario::alone("over-rdma", over_rdma).only_in(Suite::Stock),
];

const PAGES: u64 = 64;
const BYTES: u64 = PAGES * 4096;

/// What left with one set of marks.
#[derive(Clone, Copy, Debug)]
struct Sent {
    packets: u64,
    bytes: u64,
}

/// Runs `work`, and counts the outgoing packets that pass `filter`: those that have each set of
/// marks, and then the rest.
fn count(
    guest: &Guest,
    filter: &str,
    [first, second]: [&str; 2],
    work: impl FnOnce() -> Result<()>,
) -> Result<[Sent; 3]> {
    let rules = [first, second, ""].map(|marks| format!("{filter} {marks} counter accept;"));
    guest.run(&format!(
        "nft 'table inet marks {{ chain out {{ type filter hook postrouting priority 0; {} }}; }}'",
        rules.concat()
    ))?;
    work()?;
    let listed = guest.run("nft list table inet marks; nft delete table inet marks")?;
    let mut counters = listed.split("counter packets ").skip(1).map(|rest| {
        let mut words = rest.split_whitespace();
        let (packets, bytes) = (words.next()?.parse().ok()?, words.nth(1)?.parse().ok()?);
        Some(Sent { packets, bytes })
    });
    let mut next = || counters.next().flatten().context(listed.clone());
    Ok([next()?, next()?, next()?])
}

/// Each read is a fault of its own, and all of the data leaves as bulk.
fn write_and_read(guest: &Guest, device: &Device) -> Result<()> {
    guest.run(&format!(
        "dd if=/dev/urandom of={device} bs={BYTES} seek=1 count=1 oflag=direct
        dd if={device} of=/dev/null bs=4K skip={PAGES} count={PAGES} iflag=direct"
    ))?;
    Ok(())
}

fn assert_apart([faults, bulk, rest]: [Sent; 3]) {
    assert!(
        faults.packets >= PAGES && faults.bytes < BYTES,
        "{faults:?}"
    );
    assert!(bulk.bytes >= BYTES, "{bulk:?}");
    assert_eq!(rest.packets, 0);
}

/// The donor is in the guest, as the host may lack IPv6.
fn over_tcp(lab: &Lab, guest: &Guest) -> Result<()> {
    for (family, address, flag, dscp) in [
        ("ip", "127.0.0.1:7100", "", 0),
        ("ip", "127.0.0.1:7101", "--dscp ef", 46),
        ("ip6", "[::1]:7102", "--dscp 26", 26),
    ] {
        let (_, port) = address.rsplit_once(':').context(address)?;
        let daemon = guest.start(&format!(
            "echo $$ >/tmp/pid; exec rmp_server --listen {address} --memory 8M --key-file {KEY_FILE}"
        ))?;
        daemon.wait_for_output("lending")?;
        let options = format!("--size 1M --policy none --no-prefetch {flag}");
        let device = Device::create(guest, &options, [""; 0])?;
        assert_eq!(device.status()?.number("dscp"), dscp);
        assert_eq!(device.rmpctl("status")?.contains("DSCP"), dscp > 0);
        let (urgent, bulk) = (
            format!("{family} dscp {dscp} meta priority 0:6"),
            format!("{family} dscp 0 meta priority none"),
        );
        let marks = [&urgent[..], &bulk];
        let filter = format!("tcp dport {port}");

        // All connections but the one for bulk are marked, from their very first packets.
        let syn = format!("{filter} tcp flags syn");
        let mut all = 0;
        let dialled = count(guest, &syn, marks, || {
            device.add(address)?;
            all = wait_for_connections(lab, guest, address)?;
            Ok(())
        })?;
        assert_eq!(dialled.map(|sent| sent.packets), [all - 1, 1, 0]);
        assert_apart(count(guest, &filter, marks, || {
            write_and_read(guest, &device)
        })?);

        device.destroy()?;
        guest.run("kill $(cat /tmp/pid); rm /tmp/pid")?;
        daemon.wait()?;
    }
    Ok(())
}

fn over_rdma(lab: &Lab) -> Result<()> {
    let fabric = Fabric::new(lab, Machine::new("client"), Machine::new("lender"), 1, "")?;
    let options = "--size 4M --slab-size 4M --policy none --no-prefetch --dscp af31";
    let guest = &fabric.client;
    let device = Device::create(guest, options, &fabric.addresses)?;
    let over_tcp = || -> Result<u64> {
        let daemon = fabric.daemon(0)?;
        Ok(daemon.number("pages_read") + daemon.number("pages_written"))
    };
    // A slab takes TCP until its key has come.
    lab.wait_until("all pages to take RDMA", || {
        let (before, marks) = (over_tcp()?, ["ip dscp 26", "ip dscp 0"]);
        let sent = count(guest, "udp dport 4791", marks, || {
            write_and_read(guest, &device)
        })?;
        let is_direct = over_tcp()? == before;
        if is_direct {
            assert_apart(sent);
        }
        Ok(is_direct)
    })?;
    device.destroy()
}
