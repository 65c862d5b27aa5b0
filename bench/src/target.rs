// SPDX-License-Identifier: MIT OR GPL-2.0

//! The block devices that are compared, and how each is set up.

use anyhow::Result;
use rmp_qemu::{Guest, KEY_FILE, PORT};
use std::fmt::{self, Display};

/// The size of every device, unless a section chooses another.
pub const SIZE_MIB: u32 = 128;
/// Small like the device, so that it spans many stripes, yet a whole huge page.
pub const SLAB_SIZE: &str = "2M";
const RDMA_IP: &str = "10.78.0.1";
const DISK_MODEL: &str = "modprobe null_blk gb=1 bs=4096 memory_backed=1 irqmode=2";
const SSD: &str = "completion_nsec=100000 hw_queue_depth=32 no_sched=1";
/// Half a turn at 7200 rpm for each request, however long it is and wherever it goes.
const HARD_DISK: &str = "completion_nsec=4170000 hw_queue_depth=1 rotational=1";
/// cryptsetup's default cipher and key size, with the sector size that is fastest for pages.
const DM_CRYPT: &str = "modprobe -a aesni-intel dm-crypt
    key=$(od -An -vtx1 -N64 /dev/urandom | tr -d ' \\n')
    dmsetup create crypt --noudevsync --table \
        \"0 $(blockdev --getsz /dev/md0) crypt aes-xts-plain64 $key 0 /dev/md0 0 1 sector_size:4096\"";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Brd,
    Ssd,
    HardDisk,
    NvmeTcp,
    Nbd,
    NvmeRdma,
    Raid1,
    Raid5,
    Raid5Crypt,
    RmpNone,
    RmpMirror,
    RmpParity,
    RmpWriteThrough,
    RmpEncrypted,
    RmpParityCrypt,
    RmpRdma,
}

use Target::*;

/// The set-up that the manual recommends, and its peer.
pub const RECOMMENDED: (Target, Target) = (RmpParityCrypt, Raid5Crypt);

/// The targets of the tables that count instructions.
pub const NETWORKED: [Target; 13] = [
    Brd,
    NvmeTcp,
    Nbd,
    NvmeRdma,
    Raid1,
    Raid5,
    Raid5Crypt,
    RmpNone,
    RmpMirror,
    RmpParity,
    RmpEncrypted,
    RmpParityCrypt,
    RmpRdma,
];

impl Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Brd => "brd",
            Ssd => "ssd-model",
            HardDisk => "disk-model",
            NvmeTcp => "nvme-tcp",
            Nbd => "nbd",
            NvmeRdma => "nvme-rdma",
            Raid1 => "raid1",
            Raid5 => "raid5",
            Raid5Crypt => "raid5-crypt",
            RmpNone => "rmp-none",
            RmpMirror => "rmp-mirror",
            RmpParity => "rmp-parity",
            RmpWriteThrough => "rmp-write-through",
            RmpEncrypted => "rmp-encrypted",
            RmpParityCrypt => "rmp-parity-crypt",
            RmpRdma => "rmp-rdma",
        })
    }
}

impl Target {
    /// The options of `rmpctl create`, if it is rmp.
    fn rmp_options(self) -> Option<&'static str> {
        match self {
            RmpNone | RmpRdma => Some("--policy none"),
            RmpMirror => Some("--policy mirror"),
            RmpParity => Some("--policy parity"),
            RmpWriteThrough => Some("--policy write-through --fallback /dev/nullb0"),
            RmpEncrypted => Some("--policy none --encrypt"),
            RmpParityCrypt => Some("--policy parity --encrypt"),
            _ => None,
        }
    }

    pub fn is_rmp(self) -> bool {
        self.rmp_options().is_some()
    }

    /// How many donors or NVMe namespaces it uses.
    pub fn servers(self) -> u16 {
        match self {
            Raid1 | RmpMirror => 2,
            Raid5 | Raid5Crypt | RmpParity | RmpParityCrypt => 5,
            _ => 1,
        }
    }

    fn transport(self) -> &'static str {
        match self {
            NvmeRdma | RmpRdma => "rdma",
            _ => "tcp",
        }
    }

    /// Sets up its servers and its device in one guest, and returns the device's path.
    pub fn set_up(self, guest: &Guest) -> Result<String> {
        self.set_up_sized(guest, SIZE_MIB)
    }

    /// The same, with a device of this size.
    pub fn set_up_sized(self, guest: &Guest, mib: u32) -> Result<String> {
        let mut ip = "127.0.0.1";
        if self.transport() == "rdma" {
            // Jumbo frames let a page travel in one packet.
            guest.run(&format!(
                "modprobe -a veth rdma_rxe rdma_ucm
                ip link add near mtu 9000 up type veth peer name far mtu 9000
                ip link set far up
                ip address add {RDMA_IP}/24 dev near
                rdma link add rxe0 type rxe netdev near"
            ))?;
            ip = RDMA_IP;
        }
        self.serve(guest, ip, self.servers(), mib)?;
        self.attach(guest, ip, mib)
    }

    /// Starts this many of its servers, for a device of `mib`.
    pub fn serve(self, guest: &Guest, ip: &str, count: u16, mib: u32) -> Result<()> {
        let transport = self.transport();
        if self == RmpWriteThrough {
            guest.run(&format!("{DISK_MODEL} {SSD}"))?;
        }
        if self.is_rmp() {
            let rdma = if self == RmpRdma { "--rdma" } else { "" };
            return (PORT..PORT + count).try_for_each(|port| {
                let daemon = guest.start(&format!(
                    "exec rmp_server --listen {ip}:{port} --domain {port} --memory {}M \
                     --key-file {KEY_FILE} {rdma}",
                    2 * mib
                ))?;
                daemon.wait_for_output("lending")
            });
        }
        let ramdisks = format!("modprobe brd rd_nr={count} rd_size={}", mib << 10);
        let script = match self {
            Brd => ramdisks,
            Ssd => format!("{DISK_MODEL} {SSD}"),
            HardDisk => format!(
                "{DISK_MODEL} {HARD_DISK}
                echo mq-deadline >/sys/block/nullb0/queue/scheduler"
            ),
            Nbd => format!("nbdkit --ipaddr {ip} memory {mib}M"),
            _ => format!(
                "{ramdisks}
                modprobe nvmet-{transport}
                cd /sys/kernel/config/nvmet
                mkdir ports/1
                echo ipv4 >ports/1/addr_adrfam
                echo {transport} >ports/1/addr_trtype
                echo {ip} >ports/1/addr_traddr
                echo 4420 >ports/1/addr_trsvcid
                for ((n = 0; n < {count}; n++)); do
                    mkdir -p subsystems/ram$n/namespaces/1
                    echo 1 >subsystems/ram$n/attr_allow_any_host
                    echo -n /dev/ram$n >subsystems/ram$n/namespaces/1/device_path
                    echo 1 >subsystems/ram$n/namespaces/1/enable
                    ln -s $PWD/subsystems/ram$n ports/1/subsystems/
                done"
            ),
        };
        guest.run(&script).map(drop)
    }

    /// Connects to its server of this number, and leaves it at `/dev/nvmeNn1` or in `/dev/rmp0`.
    pub fn connect(self, ip: &str, number: u16) -> String {
        let transport = self.transport();
        if self.is_rmp() {
            return format!("rmpctl add-server {transport}://{ip}:{}\n", PORT + number);
        }
        // Without keep-alives, which could time out while a counting guest waits for its disks.
        format!(
            "echo transport={transport},traddr={ip},trsvcid=4420,nqn=ram{number},keep_alive_tmo=0 \
                >/dev/nvme-fabrics
            until [ -b /dev/nvme{number}n1 ]; do sleep 0.1; done\n"
        )
    }

    /// Makes its device from the servers at `ip`, and returns the device's path.
    pub fn attach(self, guest: &Guest, ip: &str, mib: u32) -> Result<String> {
        let count = self.servers();
        let connect: String = (0..count).map(|number| self.connect(ip, number)).collect();
        let nvme = format!("modprobe nvme-{}\n{connect}", self.transport());
        let raid = |level: u8, options: &str| {
            format!(
                "{nvme}modprobe raid{level}
                mdadm --create /dev/md0 --quiet --run --assume-clean --bitmap=none \
                    --level={level} --raid-devices={count} {options} /dev/nvme?n1"
            )
        };
        let raid5 = raid(5, &format!("--chunk=16 --size={}M", mib / 4));
        let (device, script) = match self {
            Brd => ("ram0", String::new()),
            Ssd | HardDisk => ("nullb0", String::new()),
            NvmeTcp | NvmeRdma => ("nvme0n1", nvme),
            Nbd => (
                "nbd0",
                format!(
                    "modprobe nbd nbds_max=1
                    nbd-client {ip} /dev/nbd0 -block-size 4096
                    echo none >/sys/block/nbd0/queue/scheduler"
                ),
            ),
            // Metadata at the end takes the least of a small member.
            Raid1 => ("md0", raid(1, "--metadata=1.0")),
            Raid5 => ("md0", raid5),
            Raid5Crypt => ("dm-0", format!("{raid5}\n{DM_CRYPT}")),
            _ => (
                "rmp0",
                format!(
                    "rmpctl create --size {mib}M --slab-size {SLAB_SIZE} \
                     --key-file {KEY_FILE} {}\n{connect}",
                    self.rmp_options().unwrap_or_default()
                ),
            ),
        };
        guest.run(&script)?;
        Ok(format!("/dev/{device}"))
    }

    /// Fails if an rmp device has not done the work that its name promises.
    pub fn check(self, guest: &Guest) -> Result<()> {
        if !self.is_rmp() {
            return Ok(());
        }
        // Donors share the CPU, but sample it apart. For a moment some seem busy, and are left out.
        let is_calm = |donor: &rmp_qemu::Status| donor.text("state") != "busy";
        let status = rmp_qemu::Device::at(guest, "/dev/rmp0")
            .wait_for("no donor to be busy", |status| {
                status.list("donors").iter().all(is_calm)
            })?;
        let failures =
            ["reads", "writes"].map(|of| status.number(&format!("counters.failed_{of}")));
        let is_right = |donor: &rmp_qemu::Status| donor.text("transport") == self.transport();
        let is_sound = failures == [0, 0]
            && status.text("health") == "healthy"
            && status.list("donors").iter().all(is_right)
            && status.get("encrypted") == matches!(self, RmpEncrypted | RmpParityCrypt)
            && (!matches!(self, RmpParity | RmpParityCrypt) || status.number("layout.data") == 4);
        anyhow::ensure!(is_sound, "the device is not as it should be: {status}");
        Ok(())
    }
}
