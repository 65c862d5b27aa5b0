// SPDX-License-Identifier: MIT OR GPL-2.0

//! Builds the packages, and checks what needs no running system.

use super::{built, system::System};
use anyhow::Result;
use rmp_qemu::{project, script, sys::output, Lab};
use std::{
    fs,
    process::{Command, Stdio},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

/// Debian 13's default kernel.
pub const KERNEL: &str = "6.12";

/// Runs `make TARGET`, into an empty folder.
fn make(target: &str, folder: &str, settings: &[&str]) -> Result<()> {
    if built(folder).exists() {
        fs::remove_dir_all(built(folder))?;
    }
    let mut make = Command::new("make");
    make.arg("-C").arg(project()).arg(target).args(settings);
    make.arg(format!("KERNEL={KERNEL}"));
    make.env(format!("RMP_{}_DIR", target.to_uppercase()), built(folder));
    output(make.stderr(Stdio::inherit())).map(drop)
}

/// Puts revisions 1 and 2 of the Debian packages in `first` and `second`.
/// An error from lintian fails the build.
pub fn build() -> Result<()> {
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    if IS_DONE.swap(true, Relaxed) {
        return Ok(());
    }
    make("deb", "second", &["RMP_DEB_REVISION=2"])?;
    // Relabelling them is far quicker than building again.
    let relabel = r#"rm -rf first; mkdir first; cd second
        for package in *-2_*.deb; do
            dpkg-deb --raw-extract "$package" ../first/files
            sed -Ei '/^(Version|Depends):/s/(\.[0-9]+)-2\b/\1-1/' ../first/files/DEBIAN/control
            dpkg-deb --root-owner-group -Znone --build ../first/files ../first
            rm -r ../first/files
        done"#;
    output((Command::new("sh").args(["-ec", relabel])).current_dir(built(""))).map(drop)
}

/// Builds the example as the manual says, and runs it with only the library's own package.
pub fn check_hints(system: &impl System) -> Result<()> {
    system.follow(
        "first",
        "apt install ./librmp-hint*.deb gcc libc6-dev pkgconf
        cc /usr/share/doc/librmp-hint-dev/examples/tour.c $(pkg-config --cflags --libs rmp_hint)
        dpkg --purge librmp-hint-dev",
    )?;
    let said = system.follow("first", "./a.out profile")?;
    assert_eq!(said.lines().last(), Some("ok"), "{said}");
    Ok(())
}

pub fn build_rpms() -> Result<()> {
    script("host-packages.sh", &["rpm"])?;
    make("rpm", "rpm", &[])
}

pub fn inspect_rpms(lab: &Lab) -> Result<()> {
    let (folder, scratch) = (built("rpm"), lab.scratch().display());
    let folder = folder.display();
    let query = |package: &str, what: &str| {
        lab.host(&format!(
            "rpm --dbpath {scratch}/rpm --query --package {what} '{folder}'/{package}-[0-9]*.rpm"
        ))
    };
    for (package, what, wanted) in [
        ("rmpctl", "--list", "/usr/sbin/rmpctl"),
        ("rmpctl", "--list", "/NetworkManager.service.d/50-rmp-no-"),
        ("rmpctl", "--list", "/wg-quick@.service.d/50-rmp-before-"),
        ("rmpctl", "--list", "/sysinit.target.wants/rmp-reexec."),
        ("rmpctl", "--scripts", "/rmp/after-install"),
        ("rmpctl", "--requires", "libc.so.6("),
        ("rmp-server", "--configfiles", "/etc/needrestart/"),
        ("rmp-dkms", "--list", "/dkms.conf"),
        ("rmp-dkms", "--filetriggers", "rmp/build-modules"),
        ("rmp-modules", "--list", "/updates/rmp_rdma.ko"),
        ("librmp-hint", "--provides", "librmp_hint.so.0("),
        ("librmp-hint-devel", "--list", "/pkgconfig/rmp_hint.pc"),
    ] {
        let said = query(package, what)?;
        assert!(said.contains(wanted), "{package} {what}: {said}");
    }
    Ok(())
}
