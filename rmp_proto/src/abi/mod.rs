// SPDX-License-Identifier: MIT OR GPL-2.0

//! The control ABI: ioctls on [`CONTROL_PATH`], for holders of `CAP_SYS_ADMIN`.
//!
//! Each call has one buffer. It goes in holding the request, and comes back holding a
//! [`Refusal`] and, if that is `None`, the answer. An errno means that the call itself was bad.
//!
//! Records only ever grow at the end. The kernel dispatches on the number alone, reads a short
//! request as if zeros followed, fails with `E2BIG` if bytes past what it knows are not zero, and
//! cuts or zero-fills its answer to the caller's size.

mod report;
mod status;

pub use report::*;
pub use status::*;

use crate::{ownership::MachineSecret, Key, List, Text, Wire};

/// The control device.
pub const CONTROL_PATH: &str = "/dev/rmp-control";
/// The type byte of every ioctl.
pub const IOCTL_TYPE: u8 = 0xB9;
/// The most devices at once.
pub const MAX_DEVICES: u32 = 64;
/// The most stores of one device, its fallback disk included.
pub const MAX_STORES: usize = 256;
/// The most areas of one device. The kernel has room for under 30 swap areas in all.
pub const MAX_AREAS: usize = 8;
/// The most data slabs in a stripe.
pub const MAX_STRIPE: usize = 16;
/// The largest overflow.
pub const MAX_OVERFLOW_PERCENT: u8 = 100;
/// The largest Differentiated Services code point.
pub const MAX_DSCP: u8 = 63;
/// The largest device (4 TiB).
pub const MAX_DEVICE_BYTES: u64 = 1 << 42;
/// A device is at most this many slabs long, as a store's change of state visits them all.
pub const MAX_SLABS: u64 = 1 << 18;
/// The start of a fallback disk holds `rmpctl`'s label, and zeros. The kernel's probes write
/// zeros at the end of that part, and nothing else is written there.
pub const FALLBACK_LABEL_BYTES: u64 = 1 << 20;

/// A request, and what answers it.
pub trait Call: Wire {
    /// The ioctl's number.
    const NUMBER: u8;
    /// What follows the [`Refusal`].
    type Answer: Wire;
    /// Bytes in the buffer.
    const BUFFER: usize = {
        let answer = Refusal::SIZE + Self::Answer::SIZE;
        if answer > Self::SIZE {
            answer
        } else {
            Self::SIZE
        }
    };
    /// `_IOWR(IOCTL_TYPE, NUMBER, BUFFER)`.
    const IOCTL: u32 = (3 << 30)
        | ((Self::BUFFER as u32) << 16)
        | ((IOCTL_TYPE as u32) << 8)
        | Self::NUMBER as u32;
}

/// The answer of a call that has nothing to tell.
pub type Nothing = [u8; 0];

macro_rules! calls {
    ($($number:literal: $request:ty => $answer:ty,)*) => {$(
        impl Call for $request {
            const NUMBER: u8 = $number;
            type Answer = $answer;
        }
    )*};
}

calls! {
    1: Create => u32,
    2: Destroy => Nothing,
    3: ListDevices => u64,
    4: GetDevice => DeviceStatus,
    5: GetStore => StoreStatus,
    6: AddServer => u16,
    7: RemoveServer => Nothing,
    8: CountLoss => u64,
    9: Scrub => Nothing,
    10: SetKey => Nothing,
    11: Announce => u32,
    12: DescribeDevice => DeviceReport,
    13: DescribeStore => StoreReport,
    14: SplitArea => u32,
    15: MoveServer => Nothing,
}

code! {
    /// Why a call was refused. A refused call has changed nothing.
    #[derive(Default)]
    pub enum Cause {
        /// It was not.
        #[default]
        None = 0,
        /// There is no such device.
        NoSuchDevice = 1,
        /// There is no such store.
        NoSuchStore = 2,
        /// A setting is outside its limits.
        BadSetting = 3,
        /// The tables would not fit in memory. The detail is the bytes that they need.
        NoMemory = 4,
        /// There are [`MAX_DEVICES`] devices, [`MAX_STORES`] stores, or [`MAX_AREAS`] areas.
        TooMany = 5,
        /// The device is open, or is swap.
        InUse = 6,
        /// The device exists, or already has this donor. The detail is its number.
        Exists = 7,
        /// The donor cannot be reached. The detail is the errno, and `EMSGSIZE` if it answers but
        /// no page gets through. It is `EREMCHG` if a daemon answers that lacks the donor's pages.
        Unreachable = 8,
        /// The peer does not speak this protocol.
        NotADonor = 9,
        /// The donor speaks another version, which is the detail.
        WrongVersion = 10,
        /// The donor did not accept the key, or could not prove that it holds it.
        WrongKey = 11,
        /// The donor turned the client away. The detail is its verdict.
        TurnedAway = 12,
        /// The donor was started without RDMA.
        DonorLacksRdma = 13,
        /// No queue pair could be set up. The detail is the errno, and `EMSGSIZE` if one connects
        /// but moves no page.
        RdmaFailed = 14,
        /// The fallback disk cannot be used. The detail is the errno.
        BadFallback = 15,
    }
}

record! {
    /// The start of every answer.
    #[derive(Debug)]
    pub struct Refusal {
        /// What was wrong.
        pub cause: Cause,
        /// See the cause.
        pub detail: u64,
    }
}

impl Cause {
    /// A refusal for this cause.
    pub fn with(self, detail: impl Into<u64>) -> Refusal {
        Refusal {
            cause: self,
            detail: detail.into(),
        }
    }
}

impl From<Cause> for Refusal {
    fn from(cause: Cause) -> Self {
        cause.with(0u8)
    }
}

code! {
    /// How pages are protected.
    #[derive(Default)]
    pub enum Policy {
        /// One copy.
        None = 0,
        /// Two copies.
        Mirror = 1,
        /// One copy, and parity over each group.
        #[default]
        Parity = 2,
        /// One copy on a donor and one on the fallback disk.
        WriteThrough = 3,
    }
}

record! {
    /// What is fixed when a device is created.
    #[derive(Debug, Default)]
    pub struct Settings {
        /// The device's size in pages.
        pub pages: u64,
        /// Pages in each slab.
        pub slab_pages: u32,
        /// How pages are protected.
        pub policy: Policy,
        /// Data slabs in a full-width parity stripe.
        pub stripe: u8,
        /// The dead pages that parity may keep, as a share of the live ones.
        pub overflow_percent: u8,
        /// Fail a write that cannot be protected.
        pub strict: bool,
        /// Encrypt pages before they leave the client.
        pub encrypt: bool,
        /// How long a donor may be away before its slabs are rebuilt elsewhere.
        pub grace_ms: u32,
        /// How long I/O waits for unreachable donors before it fails; 0 is for ever.
        pub give_up_ms: u32,
        /// Fetch no page before it is asked for.
        pub no_prefetch: bool,
    }
}

/// In [`Create::device`], asks for the lowest free number.
pub const ANY_DEVICE: u32 = u32::MAX;

record! {
    /// Creates a device, and answers with the N of `/dev/rmpN`.
    pub struct Create {
        /// The number wanted, or [`ANY_DEVICE`].
        pub device: u32,
        /// Its settings.
        pub settings: Settings,
        /// The key that its donors hold.
        pub key: Key,
        /// Stands for this machine across reboots.
        pub machine: [u8; 16],
        /// This machine's name, for donors' operators.
        pub name: Text<64>,
        /// The path of a block device to fall back on, or nothing.
        pub fallback: Text<256>,
        /// By which donors tell this machine's reboot from its clones.
        pub secret: MachineSecret,
        /// Marks the packets of faults and of control, unless it is 0.
        pub dscp: u8,
    }
}

record! {
    /// Destroys a device that is not in use, and gives its slabs back.
    pub struct Destroy {
        /// Which one.
        pub device: u32,
    }
}

record! {
    /// Answers with bit N set for each `/dev/rmpN`.
    pub struct ListDevices {
        /// Zero.
        pub reserved: u32,
    }
}

record! {
    /// Answers with a device's status.
    pub struct GetDevice {
        /// Which one.
        pub device: u32,
    }
}

record! {
    /// Answers with the status of the first store whose number is at least `first`.
    pub struct GetStore {
        /// Whose store.
        pub device: u32,
        /// Where to start.
        pub first: u16,
    }
}

record! {
    /// As [`GetDevice`], with all that has been added since.
    pub struct DescribeDevice {
        /// Which one.
        pub device: u32,
    }
}

record! {
    /// As [`GetStore`], with all that has been added since.
    pub struct DescribeStore {
        /// Whose store.
        pub device: u32,
        /// Where to start.
        pub first: u16,
    }
}

code! {
    /// How pages reach a store.
    #[derive(Default)]
    pub enum Transport {
        /// Over TCP.
        #[default]
        Tcp = 0,
        /// By one-sided RDMA.
        Rdma = 1,
        /// It is the fallback disk.
        Disk = 2,
    }
}

record! {
    /// An IP address and port.
    #[derive(Debug, Default)]
    pub struct Endpoint {
        /// In network order. An IPv4 address is mapped into IPv6.
        pub ip: [u8; 16],
        /// The port.
        pub port: u16,
        /// The interface of a link-local address, or 0.
        pub scope: u32,
    }
}

record! {
    /// Connects to a donor, and answers with its store number once it is usable.
    pub struct AddServer {
        /// For which device.
        pub device: u32,
        /// Where it listens.
        pub endpoint: Endpoint,
        /// The transport wanted.
        pub transport: Transport,
        /// What the operator calls it.
        pub label: Text<264>,
    }
}

code! {
    /// A step in removing a donor.
    pub enum Removal {
        /// Start moving its pages away.
        Drain = 0,
        /// Stop doing that.
        Cancel = 1,
        /// Remove it if it holds nothing; otherwise refuse with [`Cause::InUse`].
        IfEmpty = 2,
        /// Remove it now, and give up what it holds.
        Force = 3,
    }
}

record! {
    /// Takes a step in removing a donor.
    pub struct RemoveServer {
        /// From which device.
        pub device: u32,
        /// Which donor.
        pub store: u16,
        /// Which step.
        pub step: Removal,
    }
}

record! {
    /// Answers with the number of pages that would be lost for good if a store were given up.
    pub struct CountLoss {
        /// Whose store.
        pub device: u32,
        /// Which one.
        pub store: u16,
    }
}

record! {
    /// Starts to check and repair every group.
    pub struct Scrub {
        /// Of which device.
        pub device: u32,
    }
}

record! {
    /// Changes a device's key. The old one still serves for donors that lack the new.
    pub struct SetKey {
        /// Of which device.
        pub device: u32,
        /// The new key.
        pub key: Key,
    }
}

record! {
    /// Says that slots will be read soon, and answers with how many are to be brought up from disks.
    pub struct Announce {
        /// Of which device.
        pub device: u32,
        /// The pages of the device, soonest first.
        pub slots: List<u32, 128>,
    }
}

record! {
    /// Cuts a device's last area short, and answers with the K of the new area `/dev/rmpNaK`, which
    /// has the slots that follow. Area 0 is `/dev/rmpN`. Page 0 of each area is a header of its own,
    /// and no slot. An area that is open is refused with [`Cause::InUse`].
    pub struct SplitArea {
        /// Of which device.
        pub device: u32,
        /// The slots that the area keeps: at least one, and not all.
        pub slots: u32,
    }
}

record! {
    /// Reconnects to a donor at this address, from the caller's network namespace, and keeps to that
    /// if its pages are there. It is refused with [`Cause::InUse`] if the donor still answers where
    /// it was, or if nothing would change.
    pub struct MoveServer {
        /// Of which device.
        pub device: u32,
        /// Which donor.
        pub store: u16,
        /// Where it listens now.
        pub endpoint: Endpoint,
        /// What the operator calls it now.
        pub label: Text<264>,
    }
}
