// SPDX-License-Identifier: MIT OR GPL-2.0

//! Makes or changes an operator's file in one step.

use crate::Error;
use rustix::fs::{fsetxattr, getxattr, XattrFlags};
use rustix::io::Errno;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{fchown, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// Linux's limit on an extended attribute.
const ATTRIBUTE_BYTES: usize = 64 << 10;

pub fn unwritable(path: &Path, error: &io::Error) -> Error {
    let message = match error.kind() {
        ErrorKind::NotFound => "its directory does not exist; create that first".into(),
        ErrorKind::PermissionDenied => {
            "permission denied; run as root, or choose another path".into()
        }
        _ => format!("cannot write it: {error}"),
    };
    Error::in_file(path, message)
}

/// Writes a file that did not exist, with mode 0600, or leaves none.
pub fn create(path: &Path, text: &str) -> io::Result<()> {
    let mut options = File::options();
    let mut file = options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    file.write_all(text.as_bytes())
        .and_then(|()| file.sync_all())
        .inspect_err(|_| drop(fs::remove_file(path)))
}

/// The file itself is replaced, so writers take turns on its folder.
pub fn lock_folder(real: &Path) -> io::Result<File> {
    let folder = File::open(real.with_file_name(""))?;
    folder.lock()?;
    Ok(folder)
}

/// Gives a file a second name, `NAME.~1~` or the next that is free.
pub fn back_up(real: &Path) -> io::Result<PathBuf> {
    let mut number = 1;
    loop {
        let backup = real.with_added_extension(format!("~{number}~"));
        match fs::hard_link(real, &backup) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => number += 1,
            linked => return linked.map(|()| backup),
        }
    }
}

/// Replaces a file, given by its canonical path. It keeps its owner, mode, ACL and SELinux label.
pub fn replace(real: &Path, text: &str) -> io::Result<()> {
    let (folder, old) = (real.with_file_name(""), fs::metadata(real)?);
    let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
    fchown(&draft, Some(old.uid()), Some(old.gid()))?;
    let mut value = vec![0; ATTRIBUTE_BYTES];
    for name in ["system.posix_acl_access", "security.selinux"] {
        if let Ok(length) = getxattr(real, name, &mut value[..]) {
            // A file system with one label for all of its files takes none.
            match fsetxattr(&draft, name, &value[..length], XattrFlags::empty()) {
                Ok(()) | Err(Errno::NOTSUP) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
    draft.as_file().set_permissions(old.permissions())?;
    draft.write_all(text.as_bytes())?;
    draft.as_file().sync_all()?;
    draft.persist(real)?;
    File::open(folder)?.sync_all()
}
