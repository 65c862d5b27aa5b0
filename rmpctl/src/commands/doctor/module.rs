// SPDX-License-Identifier: MIT OR GPL-2.0

//! Whether the running kernel has the module, or can get it.

use super::{machine::read, Findings};
use crate::system::{control::Kernel, device::Device, process};
use anyhow::{ensure, Result};
use std::{fs, path::Path};

pub fn examine(found: &mut Findings, release: &str) {
    let installed = installed("version");
    if !Kernel::is_loaded() {
        if let Some(state) = found.expect("module", loadable(release)) {
            let version = installed.map_or(String::new(), |version| version + " ");
            found.ok("module", format_args!("rmp_blk {version}is {state}"));
        }
    } else if found.expect("module", Device::existing()).is_some() {
        let loaded = Kernel::version().unwrap_or_else(|| "of an unknown version".into());
        match installed.filter(|installed| *installed != loaded) {
            None => found.ok(
                "module",
                format_args!("rmp_blk {loaded} is loaded, and answers"),
            ),
            Some(installed) => found.warn(
                "module",
                format_args!(
                    "rmp_blk {loaded} is loaded, but {installed} is installed; reboot when it \
                     suits, or take the devices down and run `modprobe -r rmp_blk`"
                ),
            ),
        }
    }
}

/// For a device that has a donor over RDMA.
pub fn examine_rdma(found: &mut Findings) {
    // The rmp_blk of 0.1.0, which has no version, needs no second module.
    let version = match Kernel::is_loaded() {
        true => Kernel::version(),
        false => installed("version"),
    };
    if version.is_some() && process::run("modprobe", &["--dry-run", "rmp_rdma"]).is_err() {
        let problem =
            "rmp_rdma is not installed; reinstall rmp's modules, or list donors as tcp://";
        found.fail("rdma", problem);
    }
}

/// A field of the module that `modprobe` would load.
fn installed(field: &str) -> Option<String> {
    let value = process::run("modinfo", &["-F", field, "rmp_blk"]).ok();
    value.filter(|value| !value.is_empty())
}

fn loadable(release: &str) -> Result<&'static str> {
    ensure!(
        process::run("modprobe", &["--dry-run", "rmp_blk"]).is_ok(),
        "rmp_blk is not installed for Linux {release}{}",
        how_to_install(Path::new("/"), release)
    );
    let lockdown = read("/sys/kernel/security/lockdown");
    let needs_signature = read("/sys/module/module/parameters/sig_enforce").starts_with('Y')
        || !(lockdown.is_empty() || lockdown.contains("[none]"));
    if !needs_signature {
        return Ok("installed, and `rmpctl up` will load it");
    }
    ensure!(
        installed("signer").is_some(),
        "this kernel loads only signed modules, and rmp_blk is not signed; sign it with a key \
         that `mokutil --import` has enrolled"
    );
    Ok("installed and signed, and will load if its key is enrolled")
}

/// The rest of the cause, and the next step, on the system at `root`.
fn how_to_install(root: &Path, release: &str) -> String {
    let has_headers = root.join(format!("lib/modules/{release}/build")).exists();
    let mut sources = fs::read_dir(root.join("usr/src"))
        .into_iter()
        .flatten()
        .flatten();
    let has_source = sources.any(|folder| {
        folder.file_name().to_string_lossy().starts_with("rmp-")
            && folder.path().join("dkms.conf").exists()
    });
    let headers = match root.join("etc/debian_version").exists() {
        true => format!("linux-headers-{release}"),
        false => format!("kernel-devel-{release}"),
    };
    match (has_source, has_headers) {
        (false, false) => format!("; install rmp-dkms and {headers}"),
        (false, true) => "; install rmp-dkms".into(),
        (true, false) => format!(", as DKMS lacks that kernel's headers; install {headers}"),
        (true, true) => format!(
            ", as DKMS has not built it; run `dkms autoinstall -k {release}`, and if that fails \
             see /var/lib/dkms/rmp/*/build/make.log"
        ),
    }
}

#[test]
fn the_advice_names_what_is_lacking() {
    let (debian, headers) = ("etc/debian_version", "lib/modules/6.1/build");
    let source = "usr/src/rmp-1.0/dkms.conf";
    for (present, advice) in [
        (&[][..], "; install rmp-dkms and kernel-devel-6.1"),
        (&[debian], "; install rmp-dkms and linux-headers-6.1"),
        (
            &[headers, "usr/src/other-1.0/dkms.conf"],
            "; install rmp-dkms",
        ),
        (&[debian, source], "headers; install linux-headers-6.1"),
        (&[headers, source], "/build/make.log"),
    ] {
        let root = tempfile::tempdir().unwrap();
        for path in present {
            fs::create_dir_all(root.path().join(path)).unwrap();
        }
        let text = how_to_install(root.path(), "6.1");
        assert!(text.ends_with(advice), "{text}");
    }
}
