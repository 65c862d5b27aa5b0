// SPDX-License-Identifier: MIT OR GPL-2.0

//! The files in `/run`, and locking them in memory.
//!
//! A tmpfs cannot be given `noswap` once it is mounted, and before Linux 6.4 not at all.

use super::daemons::FIRST_USER;
use crate::system::{
    proc,
    process::{self, describe},
};
use crate::{limits, settings::PAGE};
use anyhow::{anyhow, Result};
use procfs::MountEntry;
use rustix::{
    fs::{
        inotify::{self, CreateFlags, WatchFlags},
        open, Mode, OFlags, CWD,
    },
    mm::{mlock, mmap, munmap, MapFlags, ProtFlags},
    mount::{open_tree, OpenTreeFlags},
};
use std::{
    collections::HashMap,
    fs::{self, File, Metadata},
    io::{self, ErrorKind, Read},
    os::{
        fd::{AsFd, AsRawFd},
        unix::fs::MetadataExt,
    },
    path::{Path, PathBuf},
    ptr,
    time::Duration,
};

/// Its files are journald's, which does not swap, and they change all the time.
const JOURNAL: &str = "log/journal";

/// The top of one file system.
pub struct Folder(File);

pub struct Entry {
    /// From the folder's top.
    pub path: PathBuf,
    pub metadata: Metadata,
}

impl Folder {
    /// `/run`, if its files can swap. It comes without the mounts below it: one of those could
    /// hang, and could not be unmounted while a file in it was locked.
    pub fn run() -> Result<Option<Self>> {
        if !run_can_swap(&proc::read::<Vec<_>>("self", "mounts")?) {
            return Ok(None);
        }
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        let top = open_tree(CWD, "/run", flags).map_err(|error| describe(&error.into()));
        let top = top.map_err(|cause| anyhow!("cannot look into /run: {cause}; run as root"))?;
        Ok(Some(Self(top.into())))
    }

    fn path(&self, below: &Path) -> PathBuf {
        path_of(&self.0).join(below)
    }

    /// The files that are not empty. `enter` sees each folder before it is read.
    fn walk(&self, start: &str, mut enter: impl FnMut(&Path)) -> Vec<Entry> {
        let (mut folders, mut files) = (vec![PathBuf::from(start)], Vec::new());
        while let Some(folder) = folders.pop() {
            let whole = self.path(&folder);
            enter(&whole);
            // Anything may vanish meanwhile.
            for entry in fs::read_dir(whole).into_iter().flatten().flatten() {
                let path = folder.join(entry.file_name());
                match entry.file_type() {
                    Ok(kind) if kind.is_dir() && path != Path::new(JOURNAL) => folders.push(path),
                    Ok(kind) if kind.is_file() => {
                        let metadata = entry.metadata().ok().filter(|file| file.len() > 0);
                        files.extend(metadata.map(|metadata| Entry { path, metadata }));
                    }
                    _ => {}
                }
            }
        }
        files
    }

    /// The files that should be locked, and the small ones for which the budget has no room.
    pub fn choose(&self, enter: impl FnMut(&Path)) -> (Vec<Entry>, Vec<Entry>) {
        within(self.walk("", enter), limits::MOST_LOCKED_BYTES)
    }

    /// Opens the very file that was listed, whatever a user has put in its place since.
    fn open(&self, entry: &Entry) -> io::Result<File> {
        let open = |flags, path| open(path, flags | OFlags::CLOEXEC, Mode::empty()).map(File::from);
        let handle = open(OFlags::PATH | OFlags::NOFOLLOW, self.path(&entry.path))?;
        let (is, was) = (handle.metadata()?, &entry.metadata);
        if !is.is_file() || (is.dev(), is.ino()) != (was.dev(), was.ino()) {
            return Err(ErrorKind::NotFound.into());
        }
        Ok(open(OFlags::NONBLOCK, path_of(&handle))?)
    }
}

fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

fn run_can_swap(mounts: &[MountEntry]) -> bool {
    let run = mounts.iter().rfind(|mount| mount.fs_file == "/run");
    run.is_some_and(|run| run.fs_vfstype == "tmpfs" && !run.fs_mntops.contains_key("noswap"))
}

/// The system's files come before users', and small ones before large.
fn within(mut files: Vec<Entry>, budget: u64) -> (Vec<Entry>, Vec<Entry>) {
    files.retain(|file| file.metadata.len() <= limits::LARGEST_LOCKED_FILE);
    files.sort_by_key(|Entry { metadata, .. }| {
        (metadata.uid() >= FIRST_USER, metadata.len(), metadata.ino())
    });
    let mut bytes = 0;
    files.into_iter().partition(|file| {
        bytes += file.metadata.len().next_multiple_of(PAGE);
        bytes <= budget
    })
}

/// A view of a file that is never read, so the file may shrink under it.
struct Mapping {
    start: *mut std::ffi::c_void,
    length: usize,
}

impl Mapping {
    fn new(file: &File, length: usize) -> io::Result<Self> {
        let (access, kind) = (ProtFlags::READ, MapFlags::SHARED);
        // SAFETY: the kernel chooses the place, so no memory in use is affected.
        let start = unsafe { mmap(ptr::null_mut(), length, access, kind, file, 0) }?;
        Ok(Self { start, length })
    }

    /// Also reads back what is in swap.
    fn lock(&self) -> io::Result<()> {
        // SAFETY: the range is this mapping, and the call changes none of its bytes.
        Ok(unsafe { mlock(self.start, self.length) }?)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is this mapping, to which nothing refers.
        let _ = unsafe { munmap(self.start, self.length) };
    }
}

/// Keeps a folder's small files in memory.
pub struct Locker {
    folder: Folder,
    /// An inotify queue. Any event leads to a look at everything, so none has to be understood.
    changes: File,
    /// By inode and length.
    locked: HashMap<(u64, u64), Mapping>,
}

impl Locker {
    pub fn new(folder: Folder) -> Result<Self> {
        let queue =
            inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).map_err(|error| {
                let cause = describe(&error.into());
                anyhow!("cannot watch /run: {cause}; raise fs.inotify.max_user_instances")
            })?;
        Ok(Self {
            folder,
            changes: queue.into(),
            locked: HashMap::new(),
        })
    }

    /// For what went to swap before journald was forbidden to.
    pub fn read_journal_back(&self) {
        for entry in self.folder.walk(JOURNAL, |_| {}) {
            let file = self.folder.open(&entry);
            let _ = file.and_then(|mut file| io::copy(&mut file, &mut io::sink()));
        }
    }

    /// Locks the files that are there now, and lets go of the rest. It goes on after a failure.
    pub fn update(&mut self) -> Result<()> {
        while (self.changes.read(&mut [0; 4096])).is_ok_and(|length| length > 0) {}
        let (files, _) = self.folder.choose(|folder| watch(&self.changes, folder));
        let (mut before, mut outcome) = (std::mem::take(&mut self.locked), Ok(()));
        for entry in files {
            let key = (entry.metadata.ino(), entry.metadata.len());
            let map = || Mapping::new(&self.folder.open(&entry)?, key.1 as usize);
            // One that was rewritten in place has new pages, so each is locked again.
            let mapping = before.remove(&key).map_or_else(map, Ok);
            match mapping.and_then(|mapping| mapping.lock().map(|()| mapping)) {
                Ok(mapping) => drop(self.locked.insert(key, mapping)),
                Err(error) if self.is_unchanged(&entry) => {
                    let (path, cause) = (entry.path.display(), describe(&error));
                    outcome = Err(anyhow!("cannot lock /run/{path} in memory: {cause}"));
                }
                Err(_) => {}
            }
        }
        outcome
    }

    fn is_unchanged(&self, Entry { path, metadata }: &Entry) -> bool {
        let version = |file: &Metadata| (file.ino(), file.len(), file.ctime(), file.ctime_nsec());
        (self.folder.path(path).symlink_metadata())
            .is_ok_and(|now| version(&now) == version(metadata))
    }

    /// Returns whether anything has changed since the last update.
    pub fn wait_for_change(&self, limit: Duration) -> bool {
        process::nap(limit, Some(self.changes.as_fd()))
    }
}

/// A folder that cannot be watched is still looked at in every round.
fn watch(queue: &File, folder: &Path) {
    let events =
        WatchFlags::CREATE | WatchFlags::MODIFY | WatchFlags::MOVED_TO | WatchFlags::DELETE;
    let _ = inotify::add_watch(queue, folder, events);
}

#[cfg(test)]
mod tests {
    use super::*;
    use procfs::{
        process::{MMapPath, MemoryMaps},
        FromRead,
    };
    use std::{
        ffi::OsStr,
        os::unix::{ffi::OsStrExt, fs::symlink},
    };

    fn folder(top: &Path) -> Folder {
        Folder(File::open(top).unwrap())
    }

    /// What the kernel says is locked in memory below a folder, in KiB.
    fn locked_kib(top: &Path) -> u64 {
        let mut maps: MemoryMaps = proc::read("self", "smaps").unwrap();
        maps.0
            .retain(|it| matches!(&it.pathname, MMapPath::Path(path) if path.starts_with(top)));
        maps.iter().map(|it| it.extension.map["Locked"] >> 10).sum()
    }

    #[test]
    fn files_are_locked_as_they_come_change_and_go() {
        let top = tempfile::tempdir().unwrap();
        let top = top.path();
        let mut locker = Locker::new(folder(top)).unwrap();
        locker.update().unwrap();
        let mut expect = |kib| {
            assert!(locker.wait_for_change(Duration::ZERO));
            locker.update().unwrap();
            assert!(!locker.wait_for_change(Duration::ZERO));
            assert_eq!(locked_kib(top), kib);
        };
        let lease = top.join(OsStr::from_bytes(b"a/b/not UTF-8: \xff"));
        fs::create_dir_all(top.join("a/b")).unwrap();
        fs::write(&lease, "old").unwrap();
        expect(4);
        fs::write(&lease, "new").unwrap();
        expect(4);
        fs::write(&lease, [1; 5000]).unwrap();
        expect(8);

        fs::create_dir_all(top.join(JOURNAL)).unwrap();
        fs::write(top.join(JOURNAL).join("system"), "text").unwrap();
        fs::write(
            top.join("large"),
            vec![1; limits::LARGEST_LOCKED_FILE as usize + 1],
        )
        .unwrap();
        fs::write(top.join("empty"), "").unwrap();
        symlink("a", top.join("link")).unwrap();
        expect(8);
        fs::remove_file(&lease).unwrap();
        expect(0);
    }

    #[test]
    fn small_files_get_the_budget_first_and_a_replaced_one_is_not_opened() {
        let top = tempfile::tempdir().unwrap();
        let top = top.path();
        for (name, length) in [("a", 9000), ("b", 1), ("c", 5000)] {
            fs::write(top.join(name), vec![1; length]).unwrap();
        }
        let (chosen, left) = within(folder(top).walk("", |_| {}), 3 * PAGE);
        let names = |files: &[Entry]| String::from_iter(files.iter().flat_map(|f| f.path.to_str()));
        assert_eq!([names(&chosen), names(&left)], ["bc", "a"]);

        assert!(folder(top).open(&chosen[0]).is_ok());
        fs::remove_file(top.join("b")).unwrap();
        symlink("a", top.join("b")).unwrap();
        assert!(folder(top).open(&chosen[0]).is_err());
    }

    #[test]
    fn only_a_tmpfs_without_noswap_needs_it() {
        let run_can_swap = |text: &str| run_can_swap(&Vec::from_read(text.as_bytes()).unwrap());
        let tmpfs = "tmpfs /run tmpfs rw,size=8k 0 0\n";
        assert!(run_can_swap(tmpfs));
        assert!(!run_can_swap(&tmpfs.replace("8k", "8k,noswap")));
        assert!(!run_can_swap(&tmpfs.replace("/run", "/run/lock")));
        assert!(!run_can_swap(&format!("{tmpfs}none /run ramfs rw 0 0\n")));
    }
}
