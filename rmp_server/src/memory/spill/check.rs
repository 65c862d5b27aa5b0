// SPDX-License-Identifier: MIT OR GPL-2.0

//! Tries the spill disk before a client has to.

use super::disk::Disk;
use super::file::{nameless, SpillFile};
use crate::donor::Donor;
use crate::limits::{CHECK_PERIOD, DIRECTORY_LIMIT};
use anyhow::{bail, ensure, Context, Result};
use rmp_proto::control::SpillHealth;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{mpsc, Arc};

/// The magic numbers of tmpfs and ramfs.
const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6];

pub fn start(donor: &Arc<Donor>) -> Result<()> {
    crate::spawn("check", donor, |donor| {
        for turn in 0.. {
            std::thread::sleep(CHECK_PERIOD);
            let directory = donor.settings().spill.clone();
            check(&donor.disk, next_file(donor, turn), directory.as_deref());
        }
    })
}

/// One that has failed, or else each in turn: a reload may have left some on another disk.
fn next_file(donor: &Donor, turn: usize) -> Option<Arc<SpillFile>> {
    let ledger = donor.ledger();
    (ledger.lent > ledger.resident).then_some(())?;
    let sessions = donor.sessions();
    let slabs = sessions.iter().flat_map(|session| session.all_slabs());
    let files: Vec<_> = slabs.filter_map(|(_, slab)| slab.file()).collect();
    let suspect = files.iter().find(|file| file.is_suspect());
    suspect.or(files.get(turn % files.len().max(1))).cloned()
}

fn check(disk: &Arc<Disk>, file: Option<Arc<SpillFile>>, directory: Option<&Path>) {
    match (file, directory) {
        (Some(file), _) if file.check().is_err() => return,
        // An idle disk that holds nothing may sleep. Any error that counts is noted, and stands.
        (None, Some(directory)) if disk.is_busy() || disk.health() != SpillHealth::Working => {
            drop(SpillFile::create(disk, directory, 0))
        }
        _ => {}
    }
    disk.note_check_passed();
}

pub fn directory(directory: &Path) -> Result<()> {
    let name = directory.display();
    let file = nameless(directory).with_context(|| {
        format!("cannot spill to {name}; name a directory that the daemon can write to")
    })?;
    let kind = rustix::fs::fstatfs(&file).map_or(0, |system| system.f_type as u32);
    ensure!(
        !IN_MEMORY.contains(&kind),
        "cannot spill to {name}, as its file system is itself in memory; name a directory on a disk"
    );
    Ok(())
}

/// The same for the thread that handles signals, which a hung disk must not keep.
pub fn directory_in_time(path: &Path) -> Result<()> {
    static IS_TRYING: AtomicBool = AtomicBool::new(false);
    let (name, owned, (done, result)) = (path.display(), path.to_owned(), mpsc::channel());
    if IS_TRYING.swap(true, Relaxed) {
        bail!("cannot try {name}, as the last new spill directory has still not answered");
    }
    let trial = move || {
        let verdict = directory(&owned);
        IS_TRYING.store(false, Relaxed);
        done.send(verdict)
    };
    let started = crate::thread("directory").spawn(trial);
    started.inspect_err(|_| IS_TRYING.store(false, Relaxed))?;
    let answer = result.recv_timeout(DIRECTORY_LIMIT).ok();
    answer.with_context(|| format!("cannot spill to {name}, as its disk does not answer"))?
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::memory::spill::disk::tests::after;

    #[test]
    fn a_disk_is_found_failing_and_mended_with_or_without_a_slab_on_it() {
        let (disk, directory) = (Disk::new(), std::env::temp_dir());
        let file = SpillFile::create(&disk, &directory, 1).unwrap();
        for later in [Some(file.clone()), None] {
            for file in [Some(file.clone()), later.clone()] {
                disk.troubles.fail();
                check(&disk, file, Some(&directory));
                assert_eq!(after(&disk, 100), SpillHealth::Failing);
            }
            check(&disk, later, Some(&directory));
            assert_eq!(after(&disk, 1), SpillHealth::Working);
        }
    }
}
