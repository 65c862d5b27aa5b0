// SPDX-License-Identifier: MIT OR GPL-2.0

//! The device from which initramfs-tools would resume, while rmp's disks are the largest swap.

use super::{chroot::Chroot, system::System};
use anyhow::Result;
use rmp_qemu::Lab;

const UUID: &str = "7e57d15c-0000-4000-8000-000000000001";
const OURS: &str = "/dev/rmp0 partition 8000 0 100\n/dev/rmp0a1 partition 9000 0 100";
const BOTH: &str = "/dev/rmp0 partition 8000 0 100\n/dev/shm/disk partition 1000 0 -2\n\
    /dev/rmp0a1 partition 9000 0 100";

pub fn run(lab: &Lab) -> Result<()> {
    let debian = &Chroot::debian_13(lab)?;
    // The hook chooses nothing in a chroot. The others, and modules, would only take time.
    debian.shell(
        r"ln -sf false /usr/bin/ischroot
        find /usr/share/initramfs-tools/hooks -type f ! -name resume -delete
        printf 'MODULES=list\nCOMPRESS=gzip\nCOMPRESSLEVEL=1\n' >/etc/initramfs-tools/conf.d/small",
    )?;
    assert_eq!(resume(debian, "", BOTH)?, "/dev/rmp0a1");

    debian.follow("first", "dpkg -i rmpctl_*.deb")?;
    let local = &*format!("UUID={UUID}");
    for (setting, swaps, expected) in [
        ("", BOTH, local),
        ("auto", BOTH, local),
        ("", OURS, ""),
        ("auto", OURS, ""),
        ("none", BOTH, "none"),
        ("/dev/shm/disk", OURS, "/dev/shm/disk"),
        ("/dev/gone", BOTH, local),
        ("/dev/gone", OURS, "/dev/gone"),
    ] {
        let chosen = resume(debian, setting, swaps)?;
        assert_eq!(chosen, expected, "RESUME={setting} with\n{swaps}");
    }
    Ok(())
}

/// Makes an image, and reads its settings as its `init` would. A file stands for a local partition.
fn resume(debian: &Chroot, setting: &str, swaps: &str) -> Result<String> {
    let release = &debian.release;
    let said = debian.shell(&format!(
        r#"mount -t tmpfs shm /dev/shm; cd /dev/shm
        head -c 1M /dev/zero >disk; mkswap -q -U {UUID} disk
        echo '{swaps}' >swaps; mount --bind swaps /proc/swaps
        echo RESUME={setting} >/etc/initramfs-tools/conf.d/resume
        mkinitramfs -o image {release}; unmkinitramfs image files
        for file in $(find files -path '*/conf/conf.d/*' | sort); do . $file; done
        echo "chosen: $RESUME.""#
    ))?;
    let (_, chosen) = said.rsplit_once("chosen: ").unwrap_or_default();
    Ok(chosen.trim_end_matches('.').into())
}
