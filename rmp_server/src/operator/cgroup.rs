// SPDX-License-Identifier: MIT OR GPL-2.0

//! The memory limits of the daemon's cgroup and those above it, in version 1 or 2.

use procfs::{process::MountInfo, FromRead, ProcessCGroups};
use std::fs::read_to_string;
use std::path::{Path, PathBuf};

/// Version 1 writes "no limit" as a number just below 2^63.
const UNLIMITED: u64 = 1 << 62;

/// A limit, and what more it would allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Room {
    pub limit: u64,
    pub left: i64,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Version {
    V1,
    #[default]
    V2,
}

#[derive(Default)]
pub struct Cgroups {
    /// The text of `/proc/self/cgroup` from which the rest was found.
    membership: String,
    version: Version,
    /// The daemon's own, and those above it as far as they are mounted.
    folders: Vec<PathBuf>,
}

/// The daemon's place in the hierarchy that has the memory controller.
fn own(membership: &str) -> Option<(Version, String)> {
    let ProcessCGroups(all) = FromRead::from_read(membership.as_bytes()).ok()?;
    let v1 = all
        .iter()
        .find(|it| it.controllers.contains(&"memory".into()));
    let (version, own) = match v1 {
        Some(own) => (Version::V1, own),
        None => (
            Version::V2,
            all.iter().find(|it| it.controllers.is_empty())?,
        ),
    };
    Some((version, own.pathname.clone()))
}

/// From a line of `mountinfo` for that hierarchy: the cgroup that is mounted, and where.
fn mount(line: &str, version: Version) -> Option<(String, String)> {
    let mount = MountInfo::from_line(line).ok().filter(|it| match version {
        Version::V1 => it.fs_type == "cgroup" && it.super_options.contains_key("memory"),
        Version::V2 => it.fs_type == "cgroup2",
    })?;
    let unescape = |path: &str| path.replace("\\040", " ").replace("\\134", "\\");
    Some((unescape(&mount.root), unescape(mount.mount_point.to_str()?)))
}

/// A figure of `memory.stat`.
fn field(stat: &str, name: &str) -> Option<u64> {
    (stat.lines()).find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
}

fn number(folder: &Path, name: &str) -> Option<u64> {
    read_to_string(folder.join(name)).ok()?.trim().parse().ok()
}

impl Cgroups {
    /// A container may see only its own cgroup, at the top of the mount and under its full name.
    fn find(root: &Path, membership: &str) -> Option<Self> {
        let (version, own) = own(membership)?;
        let mounts = std::fs::read(root.join("proc/self/mountinfo")).ok()?;
        // A later mount hides an earlier one.
        let folders = (String::from_utf8_lossy(&mounts).lines().rev()).find_map(|line| {
            let (mounted, at) = mount(line, version)?;
            let top = root.join(at.trim_start_matches('/'));
            let below = Path::new(&own).strip_prefix(mounted).ok()?;
            (top.join(below).is_dir()).then(|| below.ancestors().map(|it| top.join(it)).collect())
        })?;
        Some(Self {
            version,
            folders,
            ..Self::default()
        })
    }

    /// Every limit that binds the daemon now. `root` holds `proc` and `sys`.
    pub fn rooms(&mut self, root: &Path) -> Vec<Room> {
        let membership = read_to_string(root.join("proc/self/cgroup"));
        if let Some(membership) = membership.ok().filter(|now| *now != self.membership) {
            *self = Self::find(root, &membership).unwrap_or_default();
            self.membership = membership;
        }
        let folders = self.folders.iter();
        match self.version {
            Version::V2 => folders.filter_map(|folder| room_in_v2(folder)).collect(),
            Version::V1 => (folders.enumerate())
                .flat_map(|(index, folder)| rooms_in_v1(folder, index + 1 == self.folders.len()))
                .collect(),
        }
    }
}

/// Cache that is not in use makes way for slabs.
fn room(limit: u64, usage: u64, cache: u64) -> Room {
    Room {
        limit,
        left: limit as i64 - usage.saturating_sub(cache) as i64,
    }
}

fn room_in_v2(folder: &Path) -> Option<Room> {
    let limits = ["memory.max", "memory.high"].map(|name| number(folder, name));
    let limit = limits.into_iter().flatten().min()?;
    let stat = read_to_string(folder.join("memory.stat")).ok()?;
    let usage = number(folder, "memory.current")?;
    Some(room(limit, usage, field(&stat, "inactive_file")?))
}

/// There is a limit on memory, and one on memory and swap together.
fn rooms_in_v1(folder: &Path, is_top: bool) -> Vec<Room> {
    let counters = [
        ("memory", "hierarchical_memory_limit"),
        ("memory.memsw", "hierarchical_memsw_limit"),
    ];
    // Only the real root has this file. Above any other top, there may be limits out of sight.
    let hides_some = is_top && !folder.join("release_agent").exists();
    let stat =
        std::cell::LazyCell::new(|| read_to_string(folder.join("memory.stat")).unwrap_or_default());
    let room_of = |(counter, inherited)| {
        let own = number(folder, &format!("{counter}.limit_in_bytes"))?;
        let inherited = hides_some.then(|| field(&stat, inherited)).flatten();
        let limit = Some(own.min(inherited.unwrap_or(own))).filter(|&limit| limit < UNLIMITED)?;
        let usage = number(folder, &format!("{counter}.usage_in_bytes"))?;
        let cache = field(&stat, "total_inactive_file").unwrap_or(0);
        Some(room(limit, usage, cache))
    };
    counters.into_iter().filter_map(room_of).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const NONE: u64 = 9223372036854771712;

    struct Tree(tempfile::TempDir, Cgroups);

    impl Tree {
        fn new(membership: &str, mounts: &[&str]) -> Self {
            let tree = Self(tempfile::tempdir().unwrap(), Cgroups::default());
            let lines = mounts.iter().map(|mount| format!("40 36 0:36 {mount}\n"));
            tree.write("proc/self/cgroup", membership);
            tree.write("proc/self/mountinfo", lines.collect::<String>());
            tree
        }

        fn write(&self, path: &str, text: impl std::fmt::Display) {
            let path = self.0.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, format!("{text}\n")).unwrap();
        }

        fn v1(&self, folder: &str, limit: u64, inherited: u64, usage: u64) {
            let stat = format!(
                "inactive_file 1\nhierarchical_memory_limit {inherited}\ntotal_inactive_file 10"
            );
            self.write(&format!("{folder}/memory.limit_in_bytes"), limit);
            self.write(&format!("{folder}/memory.usage_in_bytes"), usage);
            self.write(&format!("{folder}/memory.stat"), stat);
        }

        fn rooms(&mut self) -> Vec<(u64, i64)> {
            let rooms = self.1.rooms(self.0.path());
            rooms.iter().map(|room| (room.limit, room.left)).collect()
        }
    }

    #[test]
    fn nested_v1_limits_count_beside_a_v2_tree_without_the_controller() {
        let mut tree = Tree::new(
            "5:cpu,cpuacct:/x\n4:hugetlb,memory:/a/b:c/d\n1:name=systemd:/x\n0::/x",
            &[
                "/ /cg/memory rw shared:9 - cgroup cgroup rw,hugetlb,memory",
                "/ /cg/cpu rw - cgroup cgroup rw,cpu,cpuacct",
                "/ /cg/unified rw - cgroup2 cgroup2 rw",
            ],
        );
        tree.write("cg/memory/release_agent", "");
        tree.v1("cg/memory", NONE, NONE, 9000);
        tree.v1("cg/memory/a", 1000, 1000, 900);
        tree.v1("cg/memory/a/b:c", NONE, 1000, 300);
        tree.v1("cg/memory/a/b:c/d", 500, 500, 100);
        assert_eq!(tree.rooms(), [(500, 410), (1000, 110)]);

        tree.write("cg/memory/a/memory.memsw.limit_in_bytes", 1200);
        tree.write("cg/memory/a/memory.memsw.usage_in_bytes", 1250);
        assert_eq!(tree.rooms()[2], (1200, -40));

        tree.write("proc/self/cgroup", "4:hugetlb,memory:/");
        assert_eq!(tree.rooms(), []);
    }

    #[test]
    fn a_v1_container_finds_its_limit_and_that_of_a_parent_out_of_sight() {
        // Without a cgroup namespace, and with one.
        for (own, mounted) in [("/pod/a\\x2db", "/pod/a\\134x2db"), ("/", "/")] {
            let mount = format!("{mounted} /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory");
            let mut tree = Tree::new(&format!("4:memory:{own}"), &[&mount]);
            tree.v1("sys/fs/cgroup/memory", 500, 500, 100);
            assert_eq!(tree.rooms(), [(500, 410)]);
            tree.v1("sys/fs/cgroup/memory", NONE, 300, 100);
            assert_eq!(tree.rooms(), [(300, 210)]);
        }
    }

    #[test]
    fn a_v2_container_finds_its_limit_wherever_that_is_mounted() {
        let mut tree = Tree::new(
            "0::/docker/1/service",
            &[
                "/docker/1 /my\\040cgroups rw - cgroup2 none rw",
                "/docker/2 /other rw - cgroup2 none rw",
            ],
        );
        tree.write("my cgroups/service/memory.max", "max");
        tree.write("my cgroups/memory.max", 900);
        tree.write("my cgroups/memory.high", 800);
        tree.write("my cgroups/memory.current", 300);
        tree.write("my cgroups/memory.stat", "inactive_file 20");
        assert_eq!(tree.rooms(), [(800, 520)]);
    }
}
