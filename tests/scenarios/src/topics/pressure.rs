// SPDX-License-Identifier: MIT OR GPL-2.0

//! The whole guest is out of memory, with no cgroup to shield the kernel.

use super::{has_function, has_kasan, install::wireguard, longest_wait_ms};
use crate::scenario::{Scenario, Suite};
use anyhow::Result;
use rmp_qemu::{
    Device, Donor, Fabric, Guest, Job, Lab, LiveSwap, Machine, Watch, HOST_IP, KEY_FILE,
};
use std::io::Write;
use std::net::TcpListener;
use std::time::Duration;

pub const SCENARIOS: &[Scenario] = &[
    Scenario::alone("three-times-ram", three_times_ram),
    Scenario::alone("delay-and-loss", delay_and_loss),
    Scenario::alone("other-users-of-memory", other_users_of_memory).only_in(Suite::AllSoaks),
    Scenario::alone("stalled", stalled),
    Scenario::alone("softroce", softroce),
    Scenario::alone("mutual", mutual).only_in(Suite::AllSoaks),
    Scenario::alone("wireguard", over_wireguard)
        .needs(wireguard::prepare)
        .only_in(Suite::Long),
];

fn small(name: &str) -> Machine {
    Machine::new(name).memory_mib(176)
}

/// Sets the kernel's emergency reserve. KASAN keeps megabytes of what is freed, which would drain a
/// small one for good. A network driver without a page pool allocates for each packet that comes,
/// and cannot use the reserve's last part, so its guest keeps the default.
fn reserve_kib(guest: &Guest, kib: u32) -> Result<()> {
    let merges = "test -e /sys/class/net/eth0/queues/rx-0/virtio_net/mergeable_rx_buffer_size";
    let has_page_pool =
        has_function(guest, "virtnet_create_page_pools")? && guest.try_run(merges)?.status == 0;
    let has_kasan = has_kasan(guest)?;
    if !has_page_pool && !has_kasan {
        report!("the reserve is the kernel's default");
        return Ok(());
    }
    let kib = if has_kasan { 8192 } else { kib };
    guest.run(&format!("echo {kib} >/proc/sys/vm/min_free_kbytes"))?;
    Ok(())
}

/// Takes memory from a guest until only so much is available, so that an emulated CPU can fill it
/// quickly. Reclaim can do nothing with the pages of a ramfs.
fn leave_mib(guest: &Guest, mib: u64) -> Result<()> {
    reserve_kib(guest, 512)?;
    guest.run(&format!(
        "echo 3 >/proc/sys/vm/drop_caches
        mkdir /run/ballast; mount -t ramfs none /run/ballast
        excess=$(($(awk '/^MemAvailable/ {{ print $2 }}' /proc/meminfo) / 1024 - {mib}))
        dd if=/dev/zero of=/run/ballast/zeros bs=1M count=$excess status=none"
    ))?;
    Ok(())
}

/// The workload's size, as a multiple of what is available.
fn times_available(guest: &Guest, percent: u64) -> Result<String> {
    let available: u64 = guest
        .run("awk '/^MemAvailable/ { print $2 }' /proc/meminfo")?
        .parse()?;
    Ok(format!(
        "--size {}M --order sequential",
        (available * percent / 100) >> 10
    ))
}

fn overcommit<'a>(
    guest: &'a Guest,
    options: &str,
    donors: impl IntoIterator<Item = impl std::fmt::Display>,
    percent: u64,
) -> Result<LiveSwap<'a>> {
    let device = Device::create(
        guest,
        &format!("--size 1G --slab-size 1M {options}"),
        donors,
    )?;
    leave_mib(guest, 24)?;
    LiveSwap::on(device, &times_available(guest, percent)?)
}

fn finish(swap: LiveSwap) -> Result<()> {
    let guest = swap.guest;
    let (report, status) = swap.finish()?;
    assert_eq!(guest.run("grep oom_kill /proc/vmstat")?, "oom_kill 0");
    report!(
        "{} pages, longest wait {} ms",
        report.number("pages"),
        longest_wait_ms(&status)
    );
    Ok(())
}

/// Has the guest take in a stream, on a socket that has no claim on the kernel's reserves.
fn competing_traffic(guest: &Guest) -> Result<Job> {
    let listener = TcpListener::bind((HOST_IP, 0))?;
    let port = listener.local_addr()?.port();
    std::thread::spawn(move || {
        let (mut socket, _) = listener.accept()?;
        while socket.write_all(&[0; 64 << 10]).is_ok() {
            std::thread::sleep(Duration::from_millis(20));
        }
        std::io::Result::Ok(())
    });
    guest.start(&format!("exec cat </dev/tcp/{HOST_IP}/{port} >/dev/null"))
}

/// The working set is three times all of the guest's RAM. Its last pass has connections reset.
fn three_times_ram(lab: &Lab) -> Result<()> {
    let (donors, guest) = (
        lab.donors(5, &[])?,
        lab.boot(Machine::new("client").memory_mib(144))?,
    );
    let device = Device::create(&guest, "--size 512M --slab-size 4M", &donors)?;
    reserve_kib(&guest, 256)?;
    // Most of the debug kernel's RAM is its own.
    let ram = if has_kasan(&guest)? {
        "MemAvailable"
    } else {
        "MemTotal"
    };
    let total: u64 = guest
        .run(&format!("awk '/^{ram}/ {{ print $2 }}' /proc/meminfo"))?
        .parse()?;
    let traffic = competing_traffic(&guest)?;
    let swap = LiveSwap::on(
        device,
        &format!("--size {}M --order sequential", (3 * total).div_ceil(1024)),
    )?;
    for donor in donors.iter().chain(&donors[..2]) {
        let outages = swap.status()?.donor(donor).number("outages");

        guest.run(&format!("ss -K dst {donor} >/dev/null"))?;
        swap.wait_for("a reconnection", |status| {
            status.donor(donor).number("outages") > outages
                && status.donor(donor).text("state") != "unreachable"
        })?;
    }
    assert!(traffic.is_running());
    finish(swap)
}

fn delay_and_loss(lab: &Lab) -> Result<()> {
    let (donors, guest) = (lab.donors(3, &[])?, lab.boot(small("client"))?);
    guest.run("tc qdisc add dev eth0 root netem")?;
    let swap = overcommit(&guest, "", &donors, 150)?;
    for (shape, pages) in [
        ("delay 1ms", 2000),
        ("delay 10ms", 1000),
        ("delay 100ms", 200),
        ("delay 0ms loss 5%", 500),
        ("delay 50ms 49ms loss 5%", 100),
    ] {
        guest.run(&format!("tc qdisc change dev eth0 root netem {shape}"))?;
        let reads = swap.status()?.number("counters.reads");
        swap.wait_for(&format!("progress at {shape}"), |status| {
            status.number("counters.reads") > reads + pages
        })?;
    }
    guest.run("tc qdisc del dev eth0 root")?;
    finish(swap)
}

fn other_users_of_memory(lab: &Lab) -> Result<()> {
    let (donors, guest) = (
        lab.donors(5, &[])?,
        lab.boot(Machine::new("client").memory_mib(208))?,
    );
    let (spare, device) = (
        Device::create(&guest, "--size 512M --policy mirror", &donors)?,
        Device::create(&guest, "--size 512M --encrypt", &donors)?,
    );
    leave_mib(&guest, 48)?;
    let swap = LiveSwap::on(device, &times_available(&guest, 120)?)?;
    guest.run("for _ in 1 2 3; do echo 0 >/sys/devices/system/cpu/cpu1/online; echo 1 >/sys/devices/system/cpu/cpu1/online; done")?;
    // A stressor fails if its time is up before it has got its memory.
    let seconds = Watch::stretch(Duration::from_secs(12)).as_secs();
    guest.run(&format!("cd /tmp; stress-ng --vm 1 --vm-bytes 16M --mmap 1 --mmap-bytes 4M --malloc 1 --malloc-bytes 16K --malloc-max 256 --verify --timeout {seconds}s"))?;
    guest.run("echo 1 >/sys/module/zswap/parameters/enabled")?;
    swap.load.passes(1)?;
    guest.run("echo 0 >/sys/module/zswap/parameters/enabled")?;
    // What `swapoff` brings in has to go out again, to the other device.
    spare.swap_on()?;
    guest.run(&format!("swapoff {}", swap.device))?;
    assert!(spare.status()?.number("pages.stored") > 1000);
    finish(swap)?;
    spare.destroy()
}

fn stalled(lab: &Lab) -> Result<()> {
    let (donors, guest) = (
        lab.donors(2, &[])?,
        lab.boot(small("client").disk_mib(128))?,
    );
    let device = Device::create(
        &guest,
        "--size 512M --slab-size 1M --policy mirror --fallback /dev/vdd",
        &donors,
    )?;
    leave_mib(&guest, 24)?;
    let swap = LiveSwap::on(device, &times_available(&guest, 200)?)?;
    donors.iter().try_for_each(Donor::cut_link)?;
    swap.wait_for("reads to wait", |status| {
        status.text("health") == "stalled" && status.number("waiting") > 0
    })?;
    guest.query(&["rmpctl", "remove-server", "--force", &donors[0].address()])?;
    assert_eq!(swap.status()?.text("health"), "stalled");
    donors[1].restore_link()?;
    finish(swap)
}

/// SoftRoCE drops its queue pairs when it cannot get memory. That is brought about too, to be sure.
fn softroce(lab: &Lab) -> Result<()> {
    let fabric = Fabric::new(lab, small("client"), Machine::new("lender"), 2, "")?;
    if has_kasan(&fabric.client)? {
        // A boost of its large reserve would hide as much memory as the workload is meant to lack.
        (fabric.client).run("echo 0 >/proc/sys/vm/watermark_boost_factor")?;
    }
    let swap = overcommit(&fabric.client, "--policy mirror", &fabric.addresses, 150)?;
    // On older kernels this waits for the daemons to end.
    let _deletion = fabric.lender.start("rdma link delete rxe0")?;
    swap.wait_for("TCP to take over", |status| {
        status
            .list("donors")
            .iter()
            .all(|donor| donor.text("transport") == "tcp")
    })?;
    finish(swap)
}

/// All pages take the kernel's WireGuard, which allocates for each packet. Once memory is full, it
/// needs a new handshake.
fn over_wireguard(lab: &Lab) -> Result<()> {
    let [guest, lender] = lab.boot_all([small("client"), wireguard::lender()])?;
    let settings = wireguard::serve(&lender)?;
    let donors = [wireguard::donor(0), wireguard::donor(1)];
    let _daemons = [
        wireguard::lend(&lender, 0, "128M")?,
        wireguard::lend(&lender, 1, "128M")?,
    ];
    wireguard::join(&guest, &settings)?;
    let swap = overcommit(&guest, "--policy mirror", &donors, 150)?;
    lender.run("ip link set wg0 down; ip link set wg0 up")?;
    swap.load.passes(1)?;
    let reclaims = guest.run("awk '/^allocstall/ { n += $2 } END { print n }' /proc/vmstat")?;
    assert_ne!(reclaims, "0", "memory was never short");
    let status = swap.status()?;
    let outages = donors.map(|donor| status.donor(donor).number("outages"));
    let failed = guest.run("dmesg | grep -c 'page allocation failure' || :")?;
    report!("{reclaims} direct reclaims, {failed} failed allocations logged, outages {outages:?}");
    finish(swap)
}

fn mutual(lab: &Lab) -> Result<()> {
    let guests = lab
        .boot_all(["left", "right"].map(|name| Machine::new(name).memory_mib(208).disk_mib(256)))?;
    for guest in &guests {
        guest.start_donor(&format!("--memory 16M --reserve 12M --key-file {KEY_FILE}"))?;
    }
    let start = |own: usize| {
        let device = Device::create(
            &guests[own],
            "--size 200M --policy none --fallback /dev/vdd",
            [guests[1 - own].donor_address()],
        )?;
        leave_mib(&guests[own], 40)?;
        device.swap_on()?;
        // Each holds pages of the other's before its own memory runs out.
        let parked = rmp_qemu::PageCheck::start(&guests[own], "--size 6M --limit 2M --paused")?;
        Ok::<_, anyhow::Error>((device, parked))
    };
    let sides = [start(0)?, start(1)?];
    let loads = guests
        .iter()
        .map(|guest| {
            guest.start(&format!(
                "pagecheck {} --passes 1",
                times_available(guest, 150)?
            ))
        })
        .collect::<Result<Vec<_>>>()?;
    loads.iter().try_for_each(|load| load.wait().map(drop))?;
    for (device, parked) in &sides {
        parked.stop()?;
        let status = device.status()?;
        assert!(
            status.number("fallback.writes") > 0 && status.number("donors.0.writes") > 0,
            "{status}"
        );
        assert_eq!(
            (
                status.number("counters.failed_reads"),
                device.guest.run("grep oom_kill /proc/vmstat")?
            ),
            (0, "oom_kill 0".to_owned())
        );
    }
    Ok(())
}
