// SPDX-License-Identifier: MIT OR GPL-2.0

//! The cgroups that could not take back their pages.
//!
//! `swapoff` charges each page to the cgroup that it came from. Past that cgroup's limit, and with no
//! other swap to push it to, the kernel kills one of the cgroup's programs and carries on.

use std::{fs, path::Path};

const CGROUPS: &str = "sys/fs/cgroup";
/// For the code that a cgroup's programs run, and for the kernel's batching of charges.
const MARGIN: u64 = 512 << 10;

/// In bytes, with all that is below the cgroup.
struct Usage {
    /// What is in RAM, and could only leave for swap.
    resident: u64,
    swapped: u64,
}

/// A cgroup that would be over its limit.
#[derive(Debug, PartialEq, Eq)]
pub struct Overflow {
    pub path: String,
    /// The file that holds its limit.
    pub setting: &'static str,
    pub limit: u64,
    pub needed: u64,
    /// What would have to move to other swap.
    moved: u64,
    may_swap: bool,
}

fn number(file: &Path) -> Option<u64> {
    fs::read_to_string(file).ok()?.trim().parse().ok()
}

/// What may keep a cgroup from other swap, and comes from above it.
#[derive(Clone, Copy)]
struct Allowance {
    swap_limit: u64,
    /// At 0, a cgroup that reaches its own limit never swaps.
    swappiness: Option<u64>,
}

impl Allowance {
    fn within(self, folder: &Path) -> Self {
        let own = number(&folder.join("memory.swap.max"));
        Self {
            swap_limit: self.swap_limit.min(own.unwrap_or(u64::MAX)),
            // Only version 1 has one for each cgroup.
            swappiness: number(&folder.join("memory.swappiness")).or(self.swappiness),
        }
    }

    fn bytes(self) -> u64 {
        match self.swappiness {
            Some(0) => 0,
            _ => self.swap_limit,
        }
    }
}

/// A cgroup's limit, and the file that holds it.
fn limit(folder: &Path) -> Option<(u64, &'static str)> {
    let mut settings = ["memory.max", "memory.limit_in_bytes"].into_iter();
    settings.find_map(|name| Some((number(&folder.join(name))?, name)))
}

fn usage(folder: &Path) -> Option<Usage> {
    let number = |name| number(&folder.join(name));
    let stat = fs::read_to_string(folder.join("memory.stat")).ok()?;
    let (prefix, current) = match number("memory.current") {
        Some(current) => ("", current),
        None => ("total_", number("memory.usage_in_bytes")?),
    };
    let field = |name: &str| {
        let start = format!("{prefix}{name} ");
        let value = stat.lines().find_map(|line| line.strip_prefix(&start));
        value.and_then(|value| value.parse().ok()).unwrap_or(0)
    };
    let droppable = ["active_file", "inactive_file", "slab_reclaimable"].map(field);
    // Version 2 counts a page of the swap cache in both RAM and swap.
    let (swapped, twice) = match number("memory.swap.current") {
        Some(swapped) => (swapped, field("swapcached")),
        None => (field("swap"), 0),
    };
    Some(Usage {
        resident: current.saturating_sub(droppable.iter().sum::<u64>() + twice),
        swapped,
    })
}

/// In bytes, for a cgroup and all below it.
#[derive(Clone, Copy, Default)]
struct Demand {
    /// What would have to move to other swap.
    moved: u64,
    /// What may not go there, and so counts against every limit above.
    barred: u64,
}

/// Adds those at and below `folder` that need swap.
fn walk(folder: &Path, above: Allowance, leaving: u64, found: &mut Vec<Overflow>) -> Demand {
    let allowed = above.within(folder);
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let children = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    let mut demand = Demand::default();
    for child in children {
        let below = walk(&child.path(), allowed, leaving, found);
        demand.moved += below.moved;
        demand.barred += below.barred;
    }
    let Some(usage) = usage(folder) else {
        return demand;
    };
    let total = usage.resident + usage.swapped;
    demand.barred = demand.barred.max(total.saturating_sub(allowed.bytes()));
    let Some((limit, setting)) = limit(folder) else {
        return demand;
    };
    let needed = total + MARGIN;
    let excess = needed.saturating_sub(limit);
    // The kernel does not say which area has a cgroup's pages, so assume the worst.
    let elsewhere = usage.swapped.saturating_sub(leaving);
    let moved = excess.min(usage.swapped).saturating_sub(elsewhere);
    if moved > 0 {
        found.push(Overflow {
            path: folder.to_string_lossy().into(),
            setting,
            limit,
            needed,
            moved,
            may_swap: demand.barred + MARGIN <= limit,
        });
    }
    demand.moved = demand.moved.max(moved);
    demand
}

/// Those that would lose a program if `leaving` bytes were swapped in, with `spare` bytes of other swap.
/// `root` holds `proc` and `sys`.
pub fn at_risk(root: &Path, leaving: u64, spare: u64) -> Vec<Overflow> {
    let allowed = Allowance {
        swap_limit: u64::MAX,
        swappiness: number(&root.join("proc/sys/vm/swappiness")),
    };
    let mut found = Vec::new();
    let demand = walk(&root.join(CGROUPS), allowed, leaving, &mut found);
    let moved = demand.moved.min(leaving);
    found.retain(|one| moved > spare || !one.may_swap);
    found.sort_by_key(|one| std::cmp::Reverse(one.moved));
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    /// Sizes are in MiB.
    fn cgroup(root: &Path, path: &str, files: &[(&str, u64)], stat: &[(&str, u64)]) {
        let folder = root.join(CGROUPS).join(path);
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join("memory.max"), "max\n").unwrap();
        for (name, mib) in files {
            let file = folder.join(format!("memory.{name}"));
            fs::write(file, format!("{}\n", mib * MIB)).unwrap();
        }
        let lines = stat.iter().map(|(it, mib)| format!("{it} {}\n", mib * MIB));
        fs::write(folder.join("memory.stat"), String::from_iter(lines)).unwrap();
    }

    fn names(root: &Path, leaving: u64, spare: u64) -> Vec<String> {
        let name = |one: Overflow| one.path[root.join(CGROUPS).as_os_str().len() + 1..].to_owned();
        let found = at_risk(root, leaving * MIB, spare * MIB);
        found.into_iter().map(name).collect()
    }

    #[test]
    fn what_can_be_dropped_or_is_in_both_places_needs_no_room() {
        let root = tempfile::tempdir().unwrap();
        let files = [("max", 100), ("current", 100), ("swap.current", 40)];
        let cache = [("inactive_file", 30), ("swapcached", 11)];
        cgroup(root.path(), "cache", &files, &cache);
        cgroup(root.path(), "full", &files, &cache[..1]);
        cgroup(root.path(), "unlimited", &files[1..], &[]);
        cgroup(root.path(), "unswapped", &files[..2], &[]);
        assert_eq!(names(root.path(), 120, 0), ["full"]);
        assert!(names(root.path(), 120, 11).is_empty());
        // At least 39 MiB of each are in other swap already.
        assert!(names(root.path(), 1, 0).is_empty());
    }

    #[test]
    fn other_swap_must_hold_them_all_and_be_allowed() {
        let root = tempfile::tempdir().unwrap();
        let files = |n: u64| {
            [
                ("max", 10 * n),
                ("current", 10 * n),
                ("swap.current", 20 * n),
            ]
        };
        cgroup(root.path(), "a", &files(1), &[]);
        cgroup(root.path(), "slice", &files(3), &[]);
        cgroup(root.path(), "slice/b", &files(2), &[]);
        assert_eq!(names(root.path(), 80, 79), ["slice", "slice/b", "a"]);
        assert!(names(root.path(), 80, 80).is_empty());
        cgroup(root.path(), "a", &[("max", 10), ("swap.max", 0)], &[]);
        assert_eq!(names(root.path(), 80, 80), ["a"]);
    }

    #[test]
    fn other_swap_is_no_use_under_a_parents_ban_or_without_swappiness() {
        let root = tempfile::tempdir().unwrap();
        let files = [("max", 10), ("current", 10), ("swap.current", 20)];
        cgroup(root.path(), "a", &files, &[]);
        cgroup(root.path(), "slice", &[("swap.max", 0)], &[]);
        cgroup(root.path(), "slice/b", &files, &[]);
        let settings = root.path().join("proc/sys/vm");
        fs::create_dir_all(&settings).unwrap();
        let names_at = |swappiness| {
            fs::write(settings.join("swappiness"), swappiness).unwrap();
            let mut names = names(root.path(), 40, 100);
            names.sort();
            names
        };
        assert_eq!(names_at("1\n"), ["slice/b"]);
        assert_eq!(names_at("0\n"), ["a", "slice/b"]);
        fs::write(
            root.path().join(CGROUPS).join("a/memory.swappiness"),
            "60\n",
        )
        .unwrap();
        assert_eq!(names_at("0\n"), ["slice/b"]);
    }

    #[test]
    fn what_a_child_may_not_swap_must_fit_its_parents_limit() {
        let root = tempfile::tempdir().unwrap();
        let files = [("max", 10), ("current", 10), ("swap.current", 20)];
        cgroup(root.path(), "slice", &files, &[]);
        let names_at = |allowed| {
            let files = [("current", 5), ("swap.current", 15), ("swap.max", allowed)];
            cgroup(root.path(), "slice/unlimited/service", &files, &[]);
            names(root.path(), 20, 100)
        };
        assert_eq!(names_at(10), ["slice"]);
        assert!(names_at(11).is_empty());
    }

    #[test]
    fn version_1_has_other_names() {
        let root = tempfile::tempdir().unwrap();
        let files = [("limit_in_bytes", 10), ("usage_in_bytes", 10)];
        let stat = |swap| [("swap", 0), ("total_swap", swap), ("total_active_file", 5)];
        cgroup(root.path(), "memory/fits", &files, &stat(4));
        cgroup(root.path(), "memory/over", &files, &stat(6));
        assert_eq!(names(root.path(), 10, 0), ["memory/over"]);
    }
}
