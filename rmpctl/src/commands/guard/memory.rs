// SPDX-License-Identifier: MIT OR GPL-2.0

//! Another process's own pages, as `/proc` shows them. All of this needs root.

use crate::settings::PAGE;
use crate::system::proc;
use procfs::{
    process::{MemoryMaps, MemoryPageFlags as Flags, PageInfo, Process},
    ProcResult,
};
use std::{fs::File, ops::Range, os::unix::fs::FileExt};

/// Reads its pages back from swap. It waits for as long as they cannot be read.
pub fn read_back(pid: i32) -> ProcResult<()> {
    let memory = Process::new(pid)?.mem()?;
    each_page(pid, "Swap", |address, page| {
        if let PageInfo::SwapPage(_) = page {
            // It may have been unmapped meanwhile.
            let _ = memory.read_at(&mut [0], address);
        }
    })
}

/// The bytes of its anonymous memory that are charged to none of the cgroups with these inodes.
/// A page stays with the cgroup that first paid for it, wherever its process goes.
pub fn charged_elsewhere(pid: i32, cgroups: &[u64]) -> ProcResult<u64> {
    let (owners, mut bytes) = (File::open("/proc/kpagecgroup")?, 0);
    each_page(pid, "Anonymous", |_, page| {
        let PageInfo::MemoryPage(page) = page else {
            return;
        };
        let (mut owner, frame) = ([0; 8], page.get_page_frame_number().0);
        if page & (Flags::PRESENT | Flags::FILE) == Flags::PRESENT
            && owners.read_exact_at(&mut owner, frame * 8).is_ok()
        {
            // Nobody pays for the page of zeros.
            let owner = u64::from_ne_bytes(owner);
            if owner != 0 && !cgroups.contains(&owner) {
                bytes += PAGE;
            }
        }
    })?;
    Ok(bytes)
}

/// Visits each page and its address, in the mappings that have some of this kind.
fn each_page(pid: i32, kind: &str, mut visit: impl FnMut(u64, PageInfo)) -> ProcResult<()> {
    const AT_ONCE: usize = 512;
    let mut pagemap = Process::new(pid)?.pagemap()?;
    for mapping in mappings_with(&proc::read(pid, "smaps")?, kind) {
        let pages = (mapping.start / PAGE) as usize..(mapping.end / PAGE) as usize;
        for first in pages.clone().step_by(AT_ONCE) {
            let found = pagemap.get_range_info(first..pages.end.min(first + AT_ONCE))?;
            (first as u64..)
                .zip(found)
                .for_each(|(number, page)| visit(number * PAGE, page));
        }
    }
    Ok(())
}

fn mappings_with(smaps: &MemoryMaps, kind: &str) -> Vec<Range<u64>> {
    let some = smaps
        .iter()
        .filter(|it| it.extension.map.get(kind) > Some(&0));
    some.map(|it| it.address.0..it.address.1).collect()
}

#[test]
fn only_mappings_with_such_pages_are_searched() {
    let smaps =
        "1000-3000 rw-p 00000000 00:00 0  [heap]\nAnonymous: 8 kB\nSwap: 0 kB\nSwapPss: 4 kB\n\
        a000-f000 rw-p 00000000 00:00 0 \nAnonymous: 4 kB\nSwap: 16 kB\nVmFlags: rd wr\n";
    let smaps = procfs::FromRead::from_read(smaps.as_bytes()).unwrap();
    assert_eq!(
        mappings_with(&smaps, "Anonymous"),
        [0x1000..0x3000, 0xa000..0xf000]
    );
    assert_eq!(mappings_with(&smaps, "Swap"), vec![0xa000..0xf000; 1]);
}
