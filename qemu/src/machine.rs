// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a guest is made of, and the QEMU command that makes it.

use crate::{
    emulator::{self, Processor},
    message::PORT_NAME,
    sys::output,
    Kernel,
};
use anyhow::Result;
use std::{
    fs::File,
    path::{Path, PathBuf},
    process::Command,
};

/// The socket of QEMU's monitor, in the guest's folder.
pub(crate) const MONITOR: &str = "monitor";
/// Its saved memory and devices, likewise.
pub(crate) const SNAPSHOT: &str = "snapshot";
/// What `virtio_net` takes in addition if each receive buffer must hold the largest packet.
const UNMERGED_BUFFERS_MIB: u64 = 68;

/// A guest that has yet to boot.
#[derive(Clone, Debug)]
pub struct Machine {
    pub(crate) name: String,
    memory_mib: u64,
    cpus: u32,
    processor: Processor,
    disks_mib: Vec<u64>,
    arguments: Vec<String>,
    pub(crate) kernel: String,
    pub(crate) share: Option<PathBuf>,
    pub(crate) systemd_root: Option<PathBuf>,
    pub(crate) load_module: bool,
    tracks_leaks: bool,
    runs_softroce: bool,
    keeps_page_pool: bool,
    generation: Option<u32>,
    /// It goes on from its snapshot, with its disks as they are now.
    pub(crate) is_restored: bool,
}

impl Machine {
    /// A guest with this host name, 512 MiB, 2 CPUs, and `rmp_blk` loaded.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            memory_mib: 512,
            cpus: 2,
            processor: Processor::default(),
            disks_mib: Vec::new(),
            arguments: Vec::new(),
            kernel: Kernel::usual(),
            share: None,
            systemd_root: None,
            load_module: true,
            tracks_leaks: false,
            runs_softroce: false,
            keeps_page_pool: false,
            generation: None,
            is_restored: false,
        }
    }

    /// Sets its RAM.
    pub fn memory_mib(self, memory_mib: u64) -> Self {
        Self { memory_mib, ..self }
    }

    /// Sets how many CPUs it has.
    pub fn cpus(self, cpus: u32) -> Self {
        Self { cpus, ..self }
    }

    /// Gives it one CPU, on which each instruction takes a nanosecond and idling takes no time.
    /// Its clock races while it waits, so it cannot wait for anything outside itself.
    pub fn icount(mut self) -> Self {
        self.processor.icount = Some("shift=0,sleep=off");
        self.cpus(1)
    }

    /// As [`Machine::icount`], but it idles in real time, and so can use donors outside itself.
    pub fn icount_with_real_waits(mut self) -> Self {
        self.processor.icount = Some("shift=0,sleep=on");
        self.cpus(1)
    }

    /// Emulates its CPUs even where KVM works, so that they are the same on every host.
    pub fn emulated(mut self) -> Self {
        self.processor.is_emulated = true;
        self
    }

    /// Hides the instructions for AES and carry-less multiplication. It must be an x86-64 guest.
    pub fn without_crypto_instructions(mut self) -> Self {
        self.processor.hides_crypto = true;
        self
    }

    /// Adds a blank disk. They are `/dev/vdd`, `/dev/vde` and so on; under systemd, from `/dev/vde`.
    pub fn disk_mib(mut self, size: u64) -> Self {
        self.disks_mib.push(size);
        self
    }

    /// Adds to its kernel's command line.
    pub fn kernel_argument(mut self, argument: &str) -> Self {
        self.arguments.push(argument.to_owned());
        self
    }

    /// Boots another series or release, which [`Kernel::prepare`] must have seen.
    pub fn kernel(mut self, wanted: &str) -> Self {
        self.kernel = wanted.to_owned();
        self
    }

    /// Gives its kernel the self-contained build: see [`Kernel::self_contained`].
    pub fn self_contained(mut self) -> Self {
        self.kernel = Kernel::self_contained(&self.kernel);
        self
    }

    /// Mounts a folder of the host's at `/mnt/share`.
    pub fn share(mut self, folder: impl Into<PathBuf>) -> Self {
        self.share = Some(folder.into());
        self
    }

    /// Leaves `rmp_blk` unloaded.
    pub fn without_module(mut self) -> Self {
        self.load_module = false;
        self
    }

    /// Keeps the debug kernel's kmemleak on, which slows every allocation.
    pub fn tracking_leaks(mut self) -> Self {
        self.tracks_leaks = true;
        self
    }

    /// Gives it a network adapter on which SoftRoCE cannot freeze the kernel.
    pub(crate) fn for_softroce(mut self) -> Self {
        self.runs_softroce = !self.keeps_page_pool;
        self
    }

    /// Keeps its usual adapter even for SoftRoCE, which may then freeze it. The other adapter
    /// allocates for each packet, and so receives less well when memory is short.
    pub fn keeping_page_pool(mut self) -> Self {
        self.keeps_page_pool = true;
        self
    }

    /// Gives it a VM generation ID that is made from this number. It must be an x86-64 guest.
    pub fn generation(mut self, generation: u32) -> Self {
        self.generation = Some(generation);
        self
    }

    /// Boots systemd from an image that `scripts/guest-root.sh` made. The guest has nothing of
    /// rmp's but the key and the workloads, may reboot, and keeps its files when it does.
    pub fn systemd(mut self, root_image: impl Into<PathBuf>) -> Self {
        self.systemd_root = Some(root_image.into());
        self.without_module()
    }

    /// The guest's console is the command's standard output, and its agent is on standard input.
    pub(crate) fn command(&self, kernel: &Kernel, number: u8, folder: &Path) -> Result<Command> {
        let mut qemu = emulator::command(kernel, self.share.is_some());
        qemu.args(self.processor.options(kernel)?);
        // The debug kernel's shadow memory and tables should not come out of what a scenario counts on.
        let debug = kernel.is_debug();
        let extra_mib = match (debug, self.runs_softroce) {
            (true, _) => self.memory_mib / 6 + 160,
            (false, true) => UNMERGED_BUFFERS_MIB,
            (false, false) => 0,
        };
        qemu.args(["-m", &format!("{}M", self.memory_mib + extra_mib)]);
        qemu.args(["-smp", &self.cpus.to_string()]);
        qemu.arg("-initrd").arg(kernel.boot.join("initramfs"));
        let mut line = format!(
            "{} rmp_host={number} {}",
            self.processor.kernel_arguments(kernel),
            self.arguments.join(" ")
        );
        if debug {
            // Under KASAN, the firmware's interrupt routing takes seconds for each device.
            line += " acpi=noirq rmp_kasan=1";
            if !self.tracks_leaks {
                line += " kmemleak=off";
            }
        }

        let root = self.systemd_root.clone();
        add_disk(
            &mut qemu,
            &root.unwrap_or(kernel.boot.join("root.img")),
            "readonly=on",
        );
        add_disk(&mut qemu, &kernel.boot.join("modules.img"), "readonly=on");
        add_disk(&mut qemu, &folder.join("payload.img"), "readonly=on");
        if self.systemd_root.is_some() {
            let changes = folder.join("changes.img");
            output(
                Command::new("mke2fs")
                    .args(["-qt", "ext4"])
                    .arg(&changes)
                    .arg("4G"),
            )?;
            add_disk(&mut qemu, &changes, "cache=unsafe");
            line += " rmp_systemd=1";
        } else {
            qemu.arg("-no-reboot");
        }
        for (index, size) in self.disks_mib.iter().enumerate() {
            let disk = folder.join(format!("disk{index}.img"));
            if !self.is_restored {
                File::create(&disk)?.set_len(size << 20)?;
            }
            add_disk(&mut qemu, &disk, "cache=unsafe");
        }
        qemu.args(["-append", &line]);

        let tap = format!("tap,id=net,ifname=tap{number},script=no,downscript=no");
        let mut nic = format!("virtio-net-pci,netdev=net,romfile=,mac=52:54:00:77:00:{number:02x}");
        if debug || self.runs_softroce {
            // SoftRoCE frees a failed queue pair's packets under that pair's lock. If they came from a
            // page pool, as merged buffers do, that runs softirqs, which may want the same lock.
            nic += ",mrg_rxbuf=off";
        }
        qemu.args(["-netdev", &tap, "-device", &nic]);
        qemu.args([
            "-chardev",
            "socket,id=agent,fd=0",
            "-device",
            "virtio-serial-pci,max_ports=2",
        ]);
        qemu.args([
            "-device",
            &format!("virtserialport,chardev=agent,name={PORT_NAME}"),
        ]);
        let monitor = format!("unix:{},server=on,wait=off", escaped(&folder.join(MONITOR)));
        qemu.args(["-monitor", &monitor]);
        if let Some(generation) = self.generation {
            let id = format!("{generation:08x}-0000-4000-8000-000000000000");
            qemu.args(["-device", &format!("vmgenid,guid={id}")]);
        }
        if self.is_restored {
            let snapshot = escaped(&folder.join(SNAPSHOT));
            qemu.args(["-incoming", &format!("file:{snapshot}")]);
        }
        if let Some(share) = &self.share {
            let options = "local,mount_tag=share,security_model=none,multidevs=remap";
            qemu.args(["-virtfs", &format!("{options},path={}", escaped(share))]);
        }
        Ok(qemu)
    }
}

fn add_disk(qemu: &mut Command, file: &Path, option: &str) {
    let drive = format!("if=virtio,format=raw,{option},file={}", escaped(file));
    qemu.args(["-drive", &drive]);
}

fn escaped(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}
