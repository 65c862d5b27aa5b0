// SPDX-License-Identifier: MIT OR GPL-2.0

//! Programs that use `rmp_hint`. Each checks its own result.

use super::disk::with_disk;
use crate::scenario::Scenario;
use anyhow::Result;
use rmp_qemu::{project, Device, Guest, HintExample, Lab, SpillingDonors, Status};

pub const SCENARIOS: &[Scenario] = &[
    Scenario::shared("examples", examples),
    Scenario::shared("from-the-fallback-disk", from_the_fallback_disk),
    Scenario::shared("from-spill-files", from_spill_files),
];

const SMALL: &str = "--size 3M --limit 2M";

/// Requires that the counts add up, and returns how many prefetches were needed.
#[track_caller]
fn needed(result: &Status) -> u64 {
    let count = |fate| result.number(&format!("prefetches.{fate}"));
    assert_eq!(
        count("issued"),
        count("used") + count("late") + count("unused"),
        "{result}"
    );
    count("used") + count("late")
}

fn examples(lab: &Lab, guest: &Guest) -> Result<()> {
    let donors = lab.donors(3, &[])?;
    let device = Device::create(guest, "", &donors)?;
    device.swap_on()?;
    // Under the small limit, Linux 6.12 reclaims many prefetched pages before their use.
    let (sizes, scale) = match guest.run("uname -r")?.starts_with("6.12.") {
        true => ("--size 12M --limit 8M", 4),
        false => (SMALL, 1),
    };
    let scan = HintExample::run(guest, &format!("scan {sizes} --write --hints"))?;
    assert!(
        needed(&scan) > 768 * scale && scan.number("prefetches.paged_out") > 256 * scale,
        "{scan}"
    );
    assert_eq!(scan.number("prefetches.announced"), 0);
    let threads = HintExample::run(guest, &format!("threads {SMALL} --hints clustered"))?;
    assert!(needed(&threads) > 384, "{threads}");
    for work in ["traversal", "search", "nbody"] {
        let linked = HintExample::run(guest, &format!("{work} --size 1M --limit 2M --depth 3"))?;
        assert!(needed(&linked) > 0, "{linked}");
    }

    let (library, tour) = (
        std::env::current_exe()?.with_file_name("deps/librmp_hint.so"),
        lab.scratch().join("tour"),
    );
    let compiler = std::process::Command::new("cc")
        .current_dir(project().join("rmp_hint"))
        .args([
            "-pthread",
            "-Iinclude",
            "examples/tour.c",
            "-lrmp_hint",
            "-L",
        ])
        .args([&library.with_file_name(""), &"-o".into(), &tour])
        .output()?;
    assert!(compiler.status.success(), "{compiler:?}");
    guest.write_file("/tmp/librmp_hint.so", std::fs::read(library)?)?;
    guest.write_file("/tmp/tour", std::fs::read(tour)?)?;
    guest.run("cd /tmp; chmod +x tour; LD_LIBRARY_PATH=. ./tour profile swap; rm tour profile librmp_hint.so")?;
    device.destroy()
}

/// The donor has room for less than a slab, so only announced pages can leave a full one on the disk.
fn from_the_fallback_disk(lab: &Lab, guest: &Guest) -> Result<()> {
    with_disk(guest, || {
        let donor = lab.donor(&["--memory", "4M"])?;
        let device = Device::create(
            guest,
            "--policy none --slab-size 4M --fallback /dev/ram0",
            [&donor],
        )?;
        device.swap_on()?;
        let prepare = |size| {
            HintExample::prepare(
                guest,
                &format!("scan --size {size} --limit 8M --passes 1 --hints"),
                true,
            )
        };
        let (stays, leaves, on_disk) = (prepare("2M")?, prepare("2M")?, prepare("4M")?);
        leaves.finish()?;
        let before = device.status()?;
        assert_eq!(before.number("pages.on_disk"), 1024, "{before}");
        let result = on_disk.finish()?;
        let after = device.status()?;
        let writes = |status: &Status| status.donor(&donor).number("writes");
        assert!(
            result.number("prefetches.announced") > 0 && writes(&after) > writes(&before),
            "{result} {after}"
        );
        report!("{} pages lifted", writes(&after) - writes(&before));
        stays.finish()?;
        device.destroy()
    })
}

fn from_spill_files(_: &Lab, guest: &Guest) -> Result<()> {
    let donors = SpillingDonors::start(guest, 1, 2)?;
    let device = Device::create(guest, "--policy none --slab-size 8M", &donors.addresses)?;
    device.swap_on()?;
    let unprivileged = HintExample::prepare(guest, "scan --size 1M --limit 2M --hints", false)?;
    let privileged = HintExample::prepare(guest, &format!("scan {SMALL} --write --hints"), true)?;
    donors.spill(&device)?;
    let read_ahead = || {
        anyhow::Ok(
            donors
                .status(&donors.addresses[0])?
                .number("pages_read_ahead"),
        )
    };
    let result = unprivileged.finish()?;
    assert!(
        needed(&result) == 256 && result.number("prefetches.announced") + read_ahead()? == 0,
        "{result}"
    );
    let result = privileged.finish()?;
    assert!(
        result.number("prefetches.announced") > 512 && read_ahead()? > 0,
        "{result}"
    );
    report!("{} pages read ahead", read_ahead()?);
    device.destroy()?;
    donors.stop()
}
