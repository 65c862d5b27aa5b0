// SPDX-License-Identifier: MIT OR GPL-2.0

//! Loop devices, through which a file serves as the fallback disk.

use crate::system::process::{self, check};
use linux_raw_sys::loop_device::{
    loop_config, LOOP_CONFIGURE, LOOP_CTL_GET_FREE, LO_FLAGS_AUTOCLEAR, LO_FLAGS_DIRECT_IO,
};
use std::{
    fs::{self, File},
    io,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

const CONTROL: &str = "/dev/loop-control";

/// Sets up a loop device, which goes away by itself once nothing holds it open.
pub fn attach(backing: &File) -> io::Result<(String, File)> {
    if !Path::new(CONTROL).exists() {
        let _ = process::run("modprobe", &["loop"]);
    }
    let control = File::open(CONTROL)?;
    // SAFETY: it has only numbers, and zeros ask for the defaults.
    let mut config: loop_config = unsafe { std::mem::zeroed() };
    config.fd = backing.as_raw_fd() as u32;
    // Buffered writes would need the very memory that swapping is meant to free.
    config.info.lo_flags = LO_FLAGS_AUTOCLEAR as u32 | LO_FLAGS_DIRECT_IO as u32;
    let mut attempts = 0..16;
    loop {
        // SAFETY: this ioctl takes no argument.
        let number = check(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE as _) })?;
        let path = format!("/dev/loop{number}");
        let device = File::options().read(true).write(true).open(&path)?;
        // SAFETY: this ioctl reads one `struct loop_config`.
        match check(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE as _, &config) }) {
            // Another program took that one first.
            Err(error)
                if error.kind() == io::ErrorKind::ResourceBusy && attempts.next().is_some() => {}
            result => return result.map(|_| (path, device)),
        }
    }
}

/// The file behind a block device, if it is a loop device.
pub fn backing_file(device: &Path) -> Option<PathBuf> {
    let attributes = Path::new("/sys/block").join(device.file_name()?);
    let path = fs::read_to_string(attributes.join("loop/backing_file")).ok()?;
    Some(path.trim_end_matches('\n').into())
}

/// Whether a loop device uses this file, given its real path.
pub fn is_attached(file: &Path) -> bool {
    let mut devices = fs::read_dir("/sys/block").into_iter().flatten().flatten();
    devices.any(|device| backing_file(&device.path()).is_some_and(|backing| backing == file))
}
