// SPDX-License-Identifier: MIT OR GPL-2.0

//! What `rmpctl` remembers of live devices, under `/run`.
//!
//! Each fact is the target of a short symbolic link. Unlike a file's contents that is never swapped
//! out, so it can be read while swap is stalled.

use crate::system::process::describe;
use anyhow::{anyhow, Result};
use rmp_config::NamedKey;
use rmp_crypto::Hmac;
use rmp_proto::{abi::MAX_DEVICES, Crypto};
use rustix::{
    fs::{fcntl_lock, FlockOperation},
    process::{fcntl_getlk, FlockType, Pid},
};
use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::{symlink, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::OnceLock,
};

const FOLDER: &str = "/run/rmp/devices";
/// Holds a link to each named device. udev may remove one late, so these are no record.
pub const LINKS: &str = "/dev/rmp";
/// The bytes of a link's target that tmpfs keeps out of the page cache.
pub const LONGEST: usize = 127;

fn path(name: &str) -> PathBuf {
    Path::new(FOLDER).join(name)
}

fn unwritable(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::PermissionDenied => anyhow!("{FOLDER}: permission denied; run as root"),
        _ => anyhow!("{FOLDER}: {}; make it writable", describe(&error)),
    }
}

fn get(number: u32, fact: &str) -> Option<String> {
    let target = fs::read_link(path(&format!("rmp{number}.{fact}"))).ok()?;
    target.into_os_string().into_string().ok()
}

fn link(target: &str, at: &Path) -> io::Result<()> {
    fs::create_dir_all(at.with_file_name(""))?;
    // A reader never finds it missing.
    let new = at.with_file_name(format!(".{}", std::process::id()));
    let _ = fs::remove_file(&new);
    symlink(target, &new)?;
    fs::rename(new, at)
}

/// The name of the file that a device was made from.
pub fn name(number: u32) -> Option<String> {
    get(number, "name")
}

/// The number of the device that last had this name.
pub fn number(wanted: &str) -> Option<u32> {
    (0..MAX_DEVICES).find(|&number| name(number).as_deref() == Some(wanted))
}

pub fn set_name(device: u32, name: &str) -> Result<()> {
    // Unloading the module destroys devices, and leaves their records.
    number(name).into_iter().for_each(forget);
    link(name, &path(&format!("rmp{device}.name"))).map_err(unwritable)?;
    let _ = link(&format!("../rmp{device}"), &Path::new(LINKS).join(name));
    // udev saw the device before it had a name.
    let _ = fs::write(format!("/sys/block/rmp{device}/uevent"), "change");
    Ok(())
}

fn fingerprint(key: &NamedKey) -> String {
    let tag = Hmac::hmac(key.secret(), &[b"rmp key fingerprint"]);
    tag[..8].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Whether a named device has this key. The module never gives a key back.
pub fn has_key(number: u32, key: &NamedKey) -> bool {
    get(number, "key") == Some(fingerprint(key))
}

pub fn set_key(number: u32, key: &NamedKey) -> Result<()> {
    match name(number) {
        Some(_) => link(&fingerprint(key), &path(&format!("rmp{number}.key"))).map_err(unwritable),
        None => Ok(()),
    }
}

/// For while a device's key changes, so that a process which is killed leaves no wrong record.
pub fn forget_key(number: u32) {
    let _ = fs::remove_file(path(&format!("rmp{number}.key")));
}

/// A bit for each area that has been turned on. Releases without this record always turned on the first.
pub fn areas(number: u32) -> u32 {
    let mask = get(number, "areas").and_then(|mask| mask.parse().ok());
    mask.unwrap_or(1)
}

pub fn set_areas(number: u32, mask: u32) -> Result<()> {
    link(&mask.to_string(), &path(&format!("rmp{number}.areas"))).map_err(unwritable)
}

/// Whether it has ever had a watcher.
pub fn was_watched(number: u32) -> bool {
    get(number, "watched").is_some()
}

pub fn set_watched(number: u32) -> Result<()> {
    link("yes", &path(&format!("rmp{number}.watched"))).map_err(unwritable)
}

fn missing_folder(number: u32) -> PathBuf {
    path(&format!("rmp{number}.missing"))
}

/// A link's name and target for each listed donor that it lacks.
pub fn missing(number: u32) -> BTreeMap<String, String> {
    let read = |entry: fs::DirEntry| {
        let target = fs::read_link(entry.path()).ok()?.to_str()?.into();
        let name = entry.file_name().into_string().ok()?;
        (!name.starts_with('.')).then_some((name, target))
    };
    let entries = fs::read_dir(missing_folder(number)).into_iter().flatten();
    entries.flatten().filter_map(read).collect()
}

/// Touches only what has changed, so that a reader always finds the rest.
pub fn set_missing(number: u32, all: &BTreeMap<String, String>) -> Result<()> {
    let (folder, before) = (missing_folder(number), missing(number));
    for name in before.keys().filter(|&name| !all.contains_key(name)) {
        let _ = fs::remove_file(folder.join(name));
    }
    let mut changed = all
        .iter()
        .filter(|&(name, it)| before.get(name) != Some(it));
    changed.try_for_each(|(name, target)| link(target, &folder.join(name)).map_err(unwritable))
}

/// Removes a device's records, so that a later one of this number does not inherit them.
pub fn forget(number: u32) {
    if let Some(name) = name(number) {
        let _ = fs::remove_file(Path::new(LINKS).join(name));
    }
    let _ = fs::remove_dir_all(missing_folder(number));
    for fact in ["watched", "name", "key", "areas"] {
        let _ = fs::remove_file(path(&format!("rmp{number}.{fact}")));
    }
}

fn open_lock(name: &str) -> io::Result<File> {
    fs::create_dir_all(FOLDER)?;
    let mut options = File::options();
    options.append(true).create(true).mode(0o600);
    options.open(path(name))
}

/// Makes `up`, `down` and the watcher of one device take turns, until the file is dropped.
pub fn take_turn(name: &str) -> Result<File> {
    let file = open_lock(&format!("{name}.turn")).map_err(unwritable)?;
    file.lock().map_err(unwritable)?;
    Ok(file)
}

/// The device that this process watches. Closing its file anywhere would release the lock.
static WATCHED: OnceLock<String> = OnceLock::new();

/// Makes this process a device's watcher until the file is dropped, unless another is.
pub fn become_watcher(name: &str) -> Result<Option<File>> {
    let file = open_lock(&format!("{name}.watch")).map_err(unwritable)?;
    // A POSIX lock, since the kernel tells who holds one.
    if fcntl_lock(&file, FlockOperation::NonBlockingLockExclusive).is_err() {
        return Ok(None);
    }
    let _ = WATCHED.set(name.into());
    Ok(Some(file))
}

/// The process that watches a device. It is 0 if that is in another PID namespace.
pub fn watcher(name: &str) -> Option<i32> {
    if WATCHED.get().is_some_and(|own| own == name) {
        return std::process::id().try_into().ok();
    }
    let file = File::open(path(&format!("{name}.watch"))).ok()?;
    let holder = fcntl_getlk(file, &FlockType::WriteLock.into()).ok()??;
    Some(Pid::as_raw(holder.pid))
}
