// SPDX-License-Identifier: MIT OR GPL-2.0

//! A Debian with its default kernel and no compiler, in which apt and DKMS run at the host's speed.
//! An emulated CPU takes about ten minutes for one build. Nothing starts here, and no module loads.

use super::{built, packages, system::System};
use anyhow::Result;
use rmp_qemu::{script, sys::output, Donor, Guest, Kernel, Lab, Machine, KEY_FILE};
use std::{fs, path::PathBuf, process::Command};

/// Leaves out of a boot what would take an emulated CPU long, and has no bearing on rmp.
const SLIM: &str = r"
    rm -f /usr/lib/systemd/system-generators/* /usr/lib/udev/hwdb.bin /usr/lib/udev/rules.d/80-*
    for unit in {getty,timers}.target {ldconfig,modprobe@,kmod-static-nodes,ifupdown-pre}.service \
        {dev-{hugepages,mqueue},sys-kernel-{config,debug,tracing},sys-fs-fuse-connections}.mount \
        systemd-{binfmt,hwdb-update,journal-catalog-update,modules-load,pstore,random-seed,remount-fs}.service \
        systemd-{sysctl,sysusers,tmpfiles-setup-dev{,-early},udev-{load-credentials,trigger},update-done}.service
    do ln -sf /dev/null /etc/systemd/system/$unit; done";

const NETWORK: &str = "network";

pub fn prepare_network_root() -> Result<()> {
    let root = script("network-root.sh", &[])?;
    fs::create_dir_all(built(""))?;
    Ok(fs::write(built(&format!("{NETWORK}.txt")), root)?)
}

/// Where [`prepare_network_root`] made it.
pub fn network_root() -> Result<PathBuf> {
    Ok(fs::read_to_string(built(&format!("{NETWORK}.txt")))?.into())
}

/// A copy of what `scripts/stock-root.sh` made, with the packages in `/root`. It goes with the lab.
pub struct Chroot {
    pub root: PathBuf,
    pub release: String,
    kernel: &'static str,
}

impl Chroot {
    pub fn prepare(suite: &str, kernel: &str) -> Result<()> {
        packages::build()?;
        Kernel::prepare_without_module(kernel)?;
        let root = script("stock-root.sh", &[suite, &Kernel::find(kernel)?.release])?;
        // Under sudo the cache would be root's, so the path is noted here.
        Ok(fs::write(built(&format!("{suite}.txt")), root)?)
    }

    pub fn prepare_debian_13() -> Result<()> {
        Self::prepare("trixie", packages::KERNEL)
    }

    /// Prepares [`Chroot::with_daemons`].
    pub fn prepare_with_daemons() -> Result<()> {
        packages::build()?;
        Kernel::prepare_without_module(packages::KERNEL)?;
        prepare_network_root()
    }

    /// What `scripts/network-root.sh` made instead, with the prebuilt modules installed.
    pub fn with_daemons(lab: &Lab) -> Result<Self> {
        let debian = Self::new(lab, NETWORK, packages::KERNEL)?;
        // The disk of the kernel's own modules would hide an index that was made here.
        debian.shell(
            r#"dpkg -i /root/first/rmp-modules-*.deb
            module=$(echo /lib/modules/*/updates/rmp_blk.ko)
            needs=$(modinfo -F depends $module; modinfo -F softdep $module)
            echo install rmp_blk modprobe -qa $(sed 's/\w*://g; y/,/ /' <<<"$needs") "; insmod $module" \
                >/etc/modprobe.d/rmp_blk.conf"#,
        )?;
        Ok(debian)
    }

    pub fn new(lab: &Lab, suite: &str, kernel: &'static str) -> Result<Self> {
        let stock = fs::read_to_string(built(&format!("{suite}.txt")))?;
        let (scratch, built) = (lab.scratch().display(), built(""));
        let built = built.display();
        lab.host(&format!(
            "cd {scratch}; mkdir upper work root
            mount -t overlay -o 'lowerdir={stock},upperdir=upper,workdir=work' stock root
            cp -r '{built}/first' '{built}/second' root/root"
        ))?;
        Ok(Self {
            root: lab.scratch().join("root"),
            release: Kernel::find(kernel)?.release,
            kernel,
        })
    }

    pub fn debian_13(lab: &Lab) -> Result<Self> {
        Self::new(lab, "trixie", packages::KERNEL)
    }

    /// Runs only the `apt` lines of some steps.
    pub fn install(&self, packages: &str, steps: &str) -> Result<String> {
        let lines: Vec<_> = (steps.lines().filter(|line| line.starts_with("apt "))).collect();
        let lines = lines.join("\n").replace("$(uname -r)", &self.release);
        self.follow(packages, &lines)
    }

    /// Boots a copy of it as it is now.
    pub fn power_on(&self, lab: &Lab, memory_mib: u64) -> Result<Guest> {
        self.shell(SLIM)?;
        let image = lab.scratch().join("root.img");
        lab.host(&format!(
            "mke2fs -q -t ext4 -O ^has_journal -d {} {} 2G",
            self.root.display(),
            image.display()
        ))?;
        let machine = Machine::new("client").kernel(self.kernel).systemd(image);
        lab.boot(machine.memory_mib(memory_mib).cpus(1))
    }

    /// The same, with a network, a key and names for the donors.
    pub fn boot(&self, lab: &Lab, donors: &[Donor]) -> Result<Guest> {
        // A second start of systemd takes long, and only scenarios that lose their link need it.
        self.shell(
            "mkdir -p /etc/systemd/system.control
            ln -sf /dev/null /etc/systemd/system.control/rmp-reexec.service",
        )?;
        let guest = self.power_on(lab, 256)?;
        let hosts: String = (donors.iter().zip(1..))
            .map(|(donor, number)| format!("{} donor{number}\n", donor.ip()))
            .collect();
        let ip = guest.ip();
        // An emulated CPU would take minutes to index all of the kernel's modules.
        guest.run(&format!(
            r"printf '{hosts}' >>/etc/hosts; cp {KEY_FILE} first/rmp.key
            mkdir -p /etc/depmod.d; cd /lib/modules/$(uname -r)/kernel
            printf 'exclude %s\n' sound net hw ulp $(ls drivers fs | grep -vxE 'infiniband|configfs|crypto|.*:') \
                >/etc/depmod.d/few.conf
            systemctl is-system-running --wait
            printf 'auto eth0\niface eth0 inet static\naddress {ip}/24\npre-up ip address flush eth0\n' \
                >/etc/network/interfaces.d/eth0
            ifup eth0"
        ))?;
        Ok(guest)
    }
}

impl System for Chroot {
    fn shell(&self, script: &str) -> Result<String> {
        let enter =
            r#"mount --rbind /dev "$0/dev"; mount -t proc proc "$0/proc"; exec chroot "$0" "$@""#;
        let mut chroot = Command::new("unshare");
        chroot.args(["-m", "sh", "-ec", enter]).arg(&self.root);
        chroot.args(["env", "-i", "PATH=/usr/sbin:/usr/bin", "INITRD=No"]);
        // An error shows only what went to standard error.
        let script = format!("(\n{script}\n) 2>&1 | tee /dev/stderr");
        output(chroot.args(["bash", "-eo", "pipefail", "-c", &script]))
    }
}
