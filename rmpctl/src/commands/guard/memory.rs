// SPDX-License-Identifier: MIT OR GPL-2.0

//! Another process's own pages, as `/proc` shows them. All of this needs root.

use crate::settings::PAGE;
use std::{
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::FileExt,
};

// The parts of an entry in `pagemap`.
const PRESENT: u64 = 1 << 63;
const SWAPPED: u64 = 1 << 62;
const FILE: u64 = 1 << 61;
const FRAME: u64 = (1 << 55) - 1;

/// Reads its pages back from swap. It waits for as long as they cannot be read.
pub fn read_back(pid: u32) -> io::Result<()> {
    let memory = File::open(format!("/proc/{pid}/mem"))?;
    each_page(pid, "Swap:", |address, entry| {
        if entry & SWAPPED != 0 {
            // It may have been unmapped meanwhile.
            let _ = memory.read_at(&mut [0], address);
        }
    })
}

/// The bytes of its anonymous memory that are charged to none of the cgroups with these inodes.
/// A page stays with the cgroup that first paid for it, wherever its process goes.
pub fn charged_elsewhere(pid: u32, cgroups: &[u64]) -> io::Result<u64> {
    let (owners, mut bytes) = (File::open("/proc/kpagecgroup")?, 0);
    each_page(pid, "Anonymous:", |_, entry| {
        let mut owner = [0; 8];
        if entry & (PRESENT | FILE) == PRESENT
            && (owners.read_exact_at(&mut owner, (entry & FRAME) * 8)).is_ok()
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

/// Visits the address and the entry of each page, in the mappings that have some of this kind.
fn each_page(pid: u32, kind: &str, mut visit: impl FnMut(u64, u64)) -> io::Result<()> {
    const AT_ONCE: u64 = 512;
    let smaps = fs::read(format!("/proc/{pid}/smaps"))?;
    let pagemap = File::open(format!("/proc/{pid}/pagemap"))?;
    let mut entries = [[0; 8]; AT_ONCE as usize];
    for mapping in mappings_with(&String::from_utf8_lossy(&smaps), kind) {
        let pages = mapping.start / PAGE..mapping.end / PAGE;
        for first in pages.clone().step_by(AT_ONCE as usize) {
            let entries = &mut entries[..AT_ONCE.min(pages.end - first) as usize];
            pagemap.read_exact_at(entries.as_flattened_mut(), first * 8)?;
            for (page, entry) in (first..).zip(entries) {
                visit(page * PAGE, u64::from_ne_bytes(*entry));
            }
        }
    }
    Ok(())
}

fn mappings_with(smaps: &str, kind: &str) -> Vec<Range<u64>> {
    let (mut found, mut mapping) = (Vec::new(), 0..0);
    let address = |text| u64::from_str_radix(text, 16).ok();
    for line in smaps.lines() {
        let mut words = line.split_whitespace();
        let first = words.next().unwrap_or_default();
        let bounds = first.split_once('-');
        if let Some((start, end)) = bounds.and_then(|(start, end)| address(start).zip(address(end)))
        {
            mapping = start..end;
        } else if first == kind && words.next() != Some("0") {
            found.push(mapping.clone());
        }
    }
    found
}

#[test]
fn only_mappings_with_such_pages_are_searched() {
    let smaps =
        "1000-3000 rw-p 00000000 00:00 0  [heap]\nAnonymous: 8 kB\nSwap: 0 kB\nSwapPss: 4 kB\n\
        a000-f000 rw-p 00000000 00:00 0\nAnonymous: 4 kB\nSwap: 16 kB\nVmFlags: rd wr\n";
    assert_eq!(
        mappings_with(smaps, "Anonymous:"),
        [0x1000..0x3000, 0xa000..0xf000]
    );
    assert_eq!(mappings_with(smaps, "Swap:"), vec![0xa000..0xf000; 1]);
}
