// SPDX-License-Identifier: MIT OR GPL-2.0

//! How much RAM this process can count on.

use procfs::{process::Process, Current, Meminfo};
use std::fs::read_to_string;
use std::path::Path;

/// The share that is left for stacks, code, page tables and pages that are being written out.
const MARGIN: u64 = 8;

/// Most of the tightest limit, be that a cgroup's or the machine's.
///
/// It errs on the high side, where the kernel makes room as it would have without hints.
pub fn bytes() -> usize {
    let process = Process::myself().ok();
    let pages = process.as_ref().and_then(|it| it.statm().ok());
    let own = pages.map_or(0, |pages| pages.resident * procfs::page_size());
    let available = Meminfo::current().ok().and_then(|it| it.mem_available);
    let mut cgroups = process
        .and_then(|it| it.cgroups().ok())
        .into_iter()
        .flatten();
    let cgroup = cgroups.find(|it| it.hierarchy == 0).map(|it| it.pathname);
    tightest(
        Path::new("/sys/fs/cgroup"),
        &cgroup.unwrap_or_default(),
        available,
        own,
    )
}

fn tightest(top: &Path, cgroup: &str, available: Option<u64>, own: u64) -> usize {
    let limits = Path::new(cgroup.trim_start_matches('/'))
        .ancestors()
        .flat_map(|group| ["memory.max", "memory.high"].map(|name| group.join(name)))
        .filter_map(|file| read_to_string(top.join(file)).ok()?.trim().parse().ok());
    let machine = available.map(|free| free + own);
    let least = limits.chain(machine).min().unwrap_or(u64::MAX);
    usize::try_from(least - least / MARGIN).unwrap_or(usize::MAX)
}

#[test]
fn the_tightest_limit_counts() {
    let top = tempfile::tempdir().unwrap();
    let room = |available, own| tightest(top.path(), "/a/b", available, own);
    let limit = |file, text| std::fs::write(top.path().join(file), text).unwrap();
    std::fs::create_dir_all(top.path().join("a/b")).unwrap();
    assert!(room(None, 0) > 1 << 30);
    assert_eq!(room(Some(72 << 10), 0), 63 << 10);
    limit("a/b/memory.max", "max\n");
    assert_eq!(room(Some(72 << 10), 8 << 10), 70 << 10);
    limit("a/memory.high", "16384\n");
    assert_eq!(room(Some(72 << 10), 8 << 10), 14 << 10);
    assert!((1..Meminfo::current().unwrap().mem_total).contains(&(bytes() as u64)));
}
