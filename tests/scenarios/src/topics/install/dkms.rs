// SPDX-License-Identifier: MIT OR GPL-2.0

//! What `rmp-dkms` does as kernels come and go.

use super::system::System;
use anyhow::Result;

const ODD_KERNELS: &str = include_str!("odd-kernels.sh");

/// The cloud flavour, which `scripts/stock-root.sh` offers.
pub fn second_kernel(release: &str) -> String {
    release.replace("-amd64", "-cloud-amd64")
}

pub fn check_apt(system: &impl System) -> Result<()> {
    assert_eq!(system.shell("apt-get -qq check; dpkg --audit")?, "");
    Ok(())
}

/// Checks that `modprobe` would find both modules, built for that kernel and signed by DKMS.
pub fn check_built(system: &impl System, release: &str) -> Result<()> {
    let said = system.shell(&format!(
        "for field in vermagic signer; do modinfo -k {release} -F $field rmp_blk rmp_rdma; done"
    ))?;
    let words: Vec<_> = (said.lines().filter_map(|line| line.split(' ').next())).collect();
    assert_eq!(words, [release, release, "DKMS", "DKMS"], "{said}");
    check_apt(system)
}

pub fn install_kernel(system: &impl System, release: &str) -> Result<()> {
    system.shell(&format!("apt install linux-{{image,headers}}-{release}"))?;
    check_built(system, release)
}

/// Has headers come without what they depend on, so that a later run only sets them up.
pub fn complete_headers_later(system: &impl System, release: &str) -> Result<()> {
    system.shell(&format!(
        "dkms remove $(dkms status rmp -k {release} | cut -d, -f1) -k {release}
        dpkg --purge --force-depends linux-headers-{release} $(basename /usr/src/linux-headers-*-common)
        if dpkg --install /srv/debian/linux-headers-{release}_*.deb; then exit 1; fi
        apt-get --fix-broken install"
    ))?;
    check_built(system, release)
}

/// Installs kernels that cannot be built for, which are made from the headers of `release`.
pub fn install_odd_kernels(system: &impl System, release: &str) -> Result<()> {
    let said = system.shell(&format!(
        "cd /tmp; bash -s {release} <<'SCRIPT'\n{ODD_KERNELS}SCRIPT
        apt install ./odd-kernels.deb"
    ))?;
    check_refusals(system, &said)
}

/// Checks that apt, which printed `said`, gave one sentence to each odd kernel, and is healthy.
pub fn check_refusals(system: &impl System, said: &str) -> Result<()> {
    let is_ours = |line: &&str| line.starts_with("rmp: ") && line.contains("Linux 99.");
    let ours: Vec<_> = said.lines().filter(is_ours).collect();
    let sentences = [
        "Linux 99.0-bare will have no rmp_blk until its headers are installed",
        "cannot be built for Linux 99.1-lacking, which lacks ChaCha20-Poly1305",
        "failed to build for Linux 99.2-broken, for the reason in /var/log/rmp-dkms/99.2-broken.log",
    ];
    assert_eq!(ours.len(), sentences.len(), "{said}");
    for (line, sentence) in ours.into_iter().zip(sentences) {
        assert!(line.contains(sentence), "{said}");
    }
    assert!(!said.contains("Error!"), "{said}");
    system.shell("grep 'these headers are broken' /var/log/rmp-dkms/99.2-broken.log")?;
    check_apt(system)
}
