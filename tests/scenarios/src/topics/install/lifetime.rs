// SPDX-License-Identifier: MIT OR GPL-2.0

//! The packages from installation to removal, under the DKMS of Debian 12 and that of Debian 13.

use super::{
    built,
    chroot::Chroot,
    dkms, packages, swap_through_a_loss,
    system::{steps, System, MANUAL, README},
};
use anyhow::{Context, Result};
use rmp_qemu::{script, sys::output, Lab, Machine};
use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
    time::Instant,
};

const DEBIAN_12_KERNEL: &str = "6.1";
/// The last release's packages cannot be built without a kernel that has Rust.
const RELEASED_KERNEL: &str = "7.3";

fn follow_readme(debian: &Chroot) -> Result<()> {
    debian.install("first", &steps(README, "On each donor, as root:")?)?;
    debian.install("first", &steps(README, "On the client, as root:")?)?;
    debian.shell("rmpctl --version; rmp_server --version")?;
    dkms::check_built(debian, &debian.release)
}

/// Adds kernels, upgrades beside them, and removes a kernel and then all of rmp.
fn live_on(debian: &Chroot) -> Result<()> {
    let second = dkms::second_kernel(&debian.release);
    let started = Instant::now();
    dkms::install_kernel(debian, &second)?;
    report!("a second kernel: {:.0?}", started.elapsed());
    dkms::complete_headers_later(debian, &second)?;
    dkms::install_odd_kernels(debian, &debian.release)?;

    let said = debian.install("second", &steps(MANUAL, "## Upgrade")?)?;
    dkms::check_refusals(debian, &said)?;
    dkms::check_built(debian, &debian.release)?;
    dkms::check_built(debian, &second)?;

    debian.shell(&format!("apt purge odd-kernels linux-image-{second}"))?;
    let kernels = debian.shell("dkms status rmp | cut -d, -f2")?;
    assert_eq!(kernels.trim(), debian.release);
    packages::check_hints(debian)?;
    debian.shell("apt purge rmp-dkms rmp-server rmpctl librmp-hint0")?;
    let left =
        debian.shell("find /etc /usr /var/lib/dkms /var/log -name '*rmp[-_c]*' -o -name rmp")?;
    assert_eq!(left, "");
    dkms::check_apt(debian)
}

pub fn prepare_debian_12() -> Result<()> {
    Chroot::prepare("bookworm", DEBIAN_12_KERNEL)
}

pub fn debian_12(lab: &Lab) -> Result<()> {
    let debian = Chroot::new(lab, "bookworm", DEBIAN_12_KERNEL)?;
    follow_readme(&debian)?;

    let machine = Machine::new("client").kernel(DEBIAN_12_KERNEL);
    let guest = lab.boot(machine.without_module())?;
    let module = format!("usr/lib/modules/{}/updates/dkms/rmp_blk.ko", debian.release);
    guest.write_file("/tmp/rmp_blk.ko", fs::read(debian.root.join(module))?)?;
    guest.run(
        "modprobe -a $(modinfo -F depends /tmp/rmp_blk.ko | tr , ' '); insmod /tmp/rmp_blk.ko",
    )?;
    swap_through_a_loss(lab, &guest)?;
    drop(guest);
    live_on(&debian)
}

pub fn prepare_upgrade() -> Result<()> {
    Chroot::prepare_debian_13()?;
    let released = script("released.sh", &[RELEASED_KERNEL])?;
    let mut build = Command::new(Path::new(&released).join("source/packaging/build.sh"));
    build.arg(RELEASED_KERNEL).env_remove("CARGO_TARGET_DIR");
    build.env("RMP_DEB_DIR", built("released"));
    output(build.stderr(Stdio::inherit())).map(drop)
}

/// Debian 13, starting from the last release's packages.
pub fn upgrade(lab: &Lab) -> Result<()> {
    let debian = Chroot::debian_13(lab)?;
    let (released, root) = (built("released"), debian.root.display());
    let released = released.to_str().context("the path is not UTF-8")?;
    lab.host(&format!("cp -r '{released}' {root}/root"))?;
    // Its rmp-dkms wants a Rust toolchain, which it never uses for a kernel without Rust. The
    // headers need the real pahole.
    debian.follow(
        "released",
        r"mkdir -p toolchain/DEBIAN
        wanted=$(dpkg-deb --field rmp-dkms_*.deb Depends | tr -d '\n' | cut -d, -f2- | sed 's/, pahole//')
        printf '%s\n' 'Package: toolchain' 'Version: 1' 'Architecture: all' 'Maintainer: none' \
            Provides:$(tr -d ' ' <<<$wanted) 'Description: nothing' >toolchain/DEBIAN/control
        dpkg-deb --build toolchain
        apt install ./toolchain.deb ./rmpctl_*.deb ./rmp-server_*.deb ./rmp-dkms_*.deb
        echo '# mine' | tee -a /etc/needrestart/conf.d/rmp-server.conf /etc/rmp/server.toml
        rmpctl keygen /etc/rmp/old.key; sed -i 's/$/\r\r/' /etc/rmp/old.key; chown rmp /etc/rmp/old.key
        printf 'size\302\240= \0421G\042\nkey-file = \042../old.key\042\ndonors = []' |
            iconv -f UTF-8 -t UTF-16LE >/etc/rmp/devices/old.toml
        rmpctl up --check old",
    )?;

    follow_readme(&debian)?;
    let owner = debian.shell(
        "rmpctl up --check old >/dev/null 2>&1; stat -c '%U %a' /etc/rmp/old.key
        rm /etc/rmp/old.key /etc/rmp/old.key.~1~ /etc/rmp/devices/old.toml /etc/rmp/devices/old.toml.~1~",
    )?;
    assert_eq!(owner.trim(), "rmp 600");
    debian.shell(
        "grep -x '# mine' /etc/needrestart/conf.d/rmp-server.conf
        grep -x '# mine' /etc/rmp/server.toml; rm /etc/rmp/server.toml",
    )?;
    let sources = debian.shell("ls -d /usr/src/rmp-* /var/lib/dkms/rmp/[0-9]*")?;
    assert_eq!(sources.lines().count(), 2, "{sources}");
    live_on(&debian)
}
