// SPDX-License-Identifier: MIT OR GPL-2.0

//! Calls to the kernel module.

use crate::system::process;
use anyhow::{anyhow, Context, Result};
use rmp_admin::version;
use rmp_config::plain;
use rmp_proto::{
    abi::{Call, Cause, Refusal, CONTROL_PATH},
    Wire,
};
use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::fd::AsRawFd,
    path::Path,
    sync::Arc,
};
use zeroize::Zeroizing;

/// The control device, or a stand-in for it.
pub trait ControlDevice: Send + Sync {
    /// Sends the request in `buffer`, and leaves the answer there.
    fn exchange(&self, ioctl: u32, buffer: &mut [u8]) -> io::Result<()>;
}

/// An answer, or the module's reason for refusing.
pub type Answer<T> = std::result::Result<T, Refusal>;

pub const MISMATCH: &str =
    "rmpctl and the loaded rmp_blk do not understand each other; install matching versions";

impl dyn ControlDevice {
    pub fn call<C: Call>(&self, request: &C) -> Result<Answer<C::Answer>> {
        let answer = self.call_if_known(request)?;
        answer.ok_or_else(|| anyhow!("{CONTROL_PATH}: {MISMATCH}"))
    }

    /// Gives nothing if the module is older than the call, or than a field that is set.
    pub fn call_if_known<C: Call>(&self, request: &C) -> Result<Option<Answer<C::Answer>>> {
        // A request may hold a key.
        let mut buffer = Zeroizing::new(vec![0; C::BUFFER]);
        request.put(&mut &mut buffer[..]);
        if let Err(error) = self.exchange(C::IOCTL, &mut buffer) {
            return match error.raw_os_error() {
                Some(libc::ENOTTY | libc::E2BIG) => Ok(None),
                _ => Err(unusable(&error)),
            };
        }
        let mut input = &buffer[..];
        let refusal = Refusal::take(&mut input).context(MISMATCH)?;
        if refusal.cause != Cause::None {
            return Ok(Some(Err(refusal)));
        }
        Ok(Some(Ok(C::Answer::take(&mut input).context(MISMATCH)?)))
    }
}

fn unusable(error: &io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::NotFound => anyhow!(
            "{CONTROL_PATH} does not exist, so the module is not loaded; run: modprobe rmp_blk"
        ),
        ErrorKind::PermissionDenied => anyhow!("{CONTROL_PATH}: permission denied; run as root"),
        _ => anyhow!("{CONTROL_PATH}: {error}; see the kernel's log (dmesg)"),
    }
}

/// The real control device.
pub struct Kernel(File);

impl Kernel {
    pub fn open() -> Result<Arc<dyn ControlDevice>> {
        let file = File::options().read(true).write(true).open(CONTROL_PATH);
        let file = file.map_err(|error| unusable(&error))?;
        process::stay_resident();
        Ok(Arc::new(Self(file)))
    }

    pub fn is_loaded() -> bool {
        Path::new(CONTROL_PATH).exists()
    }

    /// The version of the module, if that is loaded.
    pub fn version() -> Option<String> {
        version_in(Path::new("/sys/module/rmp_blk"))
    }

    /// Loads the module first, if need be.
    pub fn load() -> Result<Arc<dyn ControlDevice>> {
        if !Self::is_loaded() {
            process::run("modprobe", &["rmp_blk"]).map_err(|error| {
                anyhow!("cannot load rmp_blk: {error}; run `rmpctl doctor` as root to see why")
            })?;
        }
        Self::open()
    }
}

fn version_in(module: &Path) -> Option<String> {
    match fs::read_to_string(module.join("version")) {
        Ok(text) => Some(plain(text.trim())),
        Err(_) => module.exists().then(|| version::FIRST.into()),
    }
}

impl ControlDevice for Kernel {
    fn exchange(&self, ioctl: u32, buffer: &mut [u8]) -> io::Result<()> {
        assert_eq!(buffer.len(), (ioctl >> 16 & 0x3fff) as usize);
        // SAFETY: the module touches only as many bytes as the number encodes, checked above.
        process::check(unsafe {
            libc::ioctl(self.0.as_raw_fd(), ioctl as _, buffer.as_mut_ptr())
        })?;
        Ok(())
    }
}

#[test]
fn a_module_without_a_version_is_the_first() {
    let folder = tempfile::tempdir().unwrap();
    let module = folder.path();
    assert_eq!(version_in(&module.join("absent")), None);
    assert_eq!(version_in(module).as_deref(), Some("0.1.0"));
    fs::write(module.join("version"), "1.2.3\n").unwrap();
    assert_eq!(version_in(module).as_deref(), Some("1.2.3"));
}
