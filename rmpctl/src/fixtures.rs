// SPDX-License-Identifier: MIT OR GPL-2.0

//! Devices, donors and a module for tests.

use crate::settings::Choices;
use crate::system::{
    control::ControlDevice,
    describe::from_fixed_record,
    device::{to_endpoint, Device},
};
use crate::views::report::Report;
use rmp_config::Size;
use rmp_proto::{
    abi::{
        Ailment, Call, Cause, DescribeDevice, DescribeStore, DeviceReport, GetDevice, GetStore,
        Refusal, Scrub, Settings, StoreReport, StoreState, StoreStatus, Transport, MAX_DEVICES,
    },
    handshake::Features,
    Text, Wire,
};
use std::{
    io,
    sync::{
        atomic::{AtomicUsize, Ordering::Relaxed},
        Arc,
    },
};

/// A name that would clear a terminal, end a line and leave a quoted string.
pub const HOSTILE: &str = "a\x1b[2J\nforged\"} 1\u{202e}\u{9b}\\";

/// Whether nothing of [`HOSTILE`] is left active in a text that shows it.
pub fn is_harmless(text: &str) -> bool {
    text.contains("forged")
        && !text.contains("\nforged")
        && !text.contains(['\x1b', '\u{9b}', '\u{202e}'])
}

/// 1 GiB, under parity.
pub fn settings() -> Settings {
    let choices = Choices {
        size: Size(1 << 30),
        ..Choices::default()
    };
    choices.settings().unwrap()
}

/// A healthy donor at 192.0.2.N, in a failure domain of its own.
pub fn donor(number: u8) -> StoreStatus {
    let mut donor = StoreStatus {
        store: number.into(),
        label: Text::new(&format!("donor{number}")).unwrap(),
        endpoint: to_endpoint(([192, 0, 2, number], 19960).into()),
        domain: Text::new(&format!("rack{number}")).unwrap(),
        ..StoreStatus::default()
    };
    donor.condition.state = StoreState::Up;
    donor.condition.slabs = 4;
    donor.condition.load.offer_bytes = 1 << 30;
    donor
}

/// The same, as a module of today describes it.
pub fn described(number: u8) -> StoreReport {
    StoreReport {
        status: donor(number),
        protocol: 2,
        features: Features::ALL,
        ..StoreReport::default()
    }
}

/// An empty fallback disk.
pub fn disk(bytes: u64) -> StoreReport {
    let mut disk = StoreReport::default();
    let status = &mut disk.status;
    (status.store, status.label) = (255, Text::new("/dev/fallback").unwrap());
    (status.transport, status.wanted_transport) = (Transport::Disk, Transport::Disk);
    status.condition.state = StoreState::Up;
    status.condition.load.offer_bytes = bytes;
    disk
}

pub fn fail(donor: &mut StoreReport, ailment: Ailment) {
    donor.status.condition.state = StoreState::Probation;
    (donor.failing, donor.ailment) = (true, ailment);
}

/// Makes a store unreachable, since well before the grace.
pub fn lose(store: &mut StoreReport) {
    store.status.condition.state = StoreState::Unreachable;
    store.status.condition.since_ms = 60_000;
}

pub type Snapshot = (DeviceReport, Vec<StoreReport>);

/// A healthy device with two donors, after `change`.
pub fn state(change: impl FnOnce(&mut DeviceReport, &mut Vec<StoreReport>)) -> Snapshot {
    let mut device = DeviceReport::default();
    device.status.settings = settings();
    device.status.condition.census.protected = 1000;
    device.status.condition.room_pages = 1 << 20;
    device.survives_one_loss = true;
    let mut donors = vec![described(1), described(2)];
    change(&mut device, &mut donors);
    device.survives_one_loss &=
        device.overdue == 0 && from_fixed_record(device.status).survives_one_loss;
    (device, donors)
}

/// The report of that.
pub fn report(change: impl FnOnce(&mut DeviceReport, &mut Vec<StoreReport>)) -> Report {
    let (device, stores) = state(change);
    Report::new("/dev/rmp0".into(), None, &device, &stores)
}

/// A device whose first donor has [`HOSTILE`] as its name and its failure domain.
pub fn hostile_report() -> Report {
    report(|_, donors| {
        donors[0].status.label = Text::new(HOSTILE).unwrap();
        donors[0].status.domain = Text::new(HOSTILE).unwrap();
        donors[0].status.condition.corrupt = 1;
    })
}

/// Stands in for the module. Each look at the device finds the next state, until the last.
pub struct Module {
    states: Vec<Snapshot>,
    looks: AtomicUsize,
    describes: bool,
}

impl Module {
    pub fn new(states: impl Into<Vec<Snapshot>>) -> Self {
        Self {
            states: states.into(),
            looks: AtomicUsize::new(0),
            describes: true,
        }
    }

    /// One that has only the fixed records.
    pub fn released(states: impl Into<Vec<Snapshot>>) -> Self {
        Self {
            describes: false,
            ..Self::new(states)
        }
    }

    pub fn device(self) -> Device {
        Device {
            control: Arc::new(self),
            number: MAX_DEVICES - 1,
        }
    }

    fn at(&self, look: usize) -> &Snapshot {
        &self.states[look.min(self.states.len() - 1)]
    }
}

impl ControlDevice for Module {
    fn exchange(&self, ioctl: u32, buffer: &mut [u8]) -> io::Result<()> {
        fn answer(mut out: &mut [u8], found: Option<impl Wire>) {
            let cause = found.as_ref().map_or(Cause::NoSuchStore, |_| Cause::None);
            Refusal { cause, detail: 0 }.put(&mut out);
            found.inspect(|found| found.put(&mut out));
        }
        let device = || self.at(self.looks.fetch_add(1, Relaxed)).0;
        let store = GetStore::decode(buffer).ok().and_then(|request| {
            let stores = &self.at(self.looks.load(Relaxed).saturating_sub(1)).1;
            stores.iter().find(|one| one.status.store >= request.first)
        });
        match ioctl {
            DescribeDevice::IOCTL if self.describes => answer(buffer, Some(device())),
            DescribeStore::IOCTL if self.describes => answer(buffer, store.copied()),
            GetDevice::IOCTL => answer(buffer, Some(device().status)),
            GetStore::IOCTL => answer(buffer, store.map(|store| store.status)),
            Scrub::IOCTL => answer(buffer, Some([0u8; 0])),
            _ => return Err(io::Error::from_raw_os_error(libc::ENOTTY)),
        }
        Ok(())
    }
}
