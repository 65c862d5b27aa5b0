// SPDX-License-Identifier: MIT OR GPL-2.0

//! How much RAM this process can count on.

use std::fs::read_to_string;
use std::path::Path;

/// The share that is left for stacks, code, page tables and pages that are being written out.
const MARGIN: u64 = 8;

fn kibibytes(file: &Path, name: &str) -> Option<u64> {
    let text = read_to_string(file).ok()?;
    let rest = text.lines().find_map(|line| line.strip_prefix(name))?;
    rest.split_whitespace().next()?.parse().ok()
}

/// Most of the tightest limit, be that a cgroup's or the machine's. `root` holds `proc` and `sys`.
///
/// It errs on the high side, where the kernel makes room as it would have without hints.
pub fn bytes(root: &Path) -> usize {
    let own = kibibytes(&root.join("proc/self/status"), "VmRSS:").unwrap_or(0);
    let machine =
        kibibytes(&root.join("proc/meminfo"), "MemAvailable:").map(|free| (free + own) << 10);
    let membership = read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    let cgroup = membership
        .lines()
        .find_map(|line| line.strip_prefix("0::/"));
    let limits = Path::new(cgroup.unwrap_or_default())
        .ancestors()
        .flat_map(|group| ["memory.max", "memory.high"].map(|name| group.join(name)))
        .filter_map(|file| {
            read_to_string(root.join("sys/fs/cgroup").join(file))
                .ok()?
                .trim()
                .parse()
                .ok()
        });
    let least = limits.chain(machine).min().unwrap_or(u64::MAX);
    usize::try_from(least - least / MARGIN).unwrap_or(usize::MAX)
}

#[cfg(test)]
mod tests {
    use std::fs;

    #[test]
    fn the_tightest_limit_counts() {
        let root = tempfile::tempdir().unwrap();
        let room_with = |file: &str, text: &str| {
            let file = root.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, text).unwrap();
            super::bytes(root.path())
        };
        assert!(room_with("proc/self/cgroup", "0::/a/b\n") > 1 << 30);
        assert_eq!(
            room_with("proc/meminfo", "MemTotal: 9 kB\nMemAvailable:  72 kB\n"),
            63 << 10
        );
        assert_eq!(room_with("proc/self/status", "VmRSS:\t8 kB\n"), 70 << 10);
        assert_eq!(room_with("sys/fs/cgroup/a/b/memory.max", "max\n"), 70 << 10);
        assert_eq!(
            room_with("sys/fs/cgroup/a/memory.high", "16384\n"),
            14 << 10
        );
    }
}
