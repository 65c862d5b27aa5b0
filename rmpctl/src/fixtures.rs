// SPDX-License-Identifier: MIT OR GPL-2.0

//! Devices and donors for tests.

use crate::{device::to_endpoint, report::Report, settings::Choices};
use rmp_config::Size;
use rmp_proto::{
    abi::{DeviceStatus, Settings, StoreState, StoreStatus},
    Text,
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

/// A healthy device with two donors, after `change`.
pub fn report(change: impl FnOnce(&mut DeviceStatus, &mut Vec<StoreStatus>)) -> Report {
    let mut status = DeviceStatus {
        settings: settings(),
        ..DeviceStatus::default()
    };
    status.condition.census.protected = 1000;
    status.condition.room_pages = 1 << 20;
    let mut donors = vec![donor(1), donor(2)];
    change(&mut status, &mut donors);
    Report::new("/dev/rmp0".into(), None, &status, &donors)
}

/// A device whose first donor has [`HOSTILE`] as its name and its failure domain.
pub fn hostile_report() -> Report {
    report(|_, donors| {
        donors[0].label = Text::new(HOSTILE).unwrap();
        donors[0].domain = Text::new(HOSTILE).unwrap();
        donors[0].condition.corrupt = 1;
    })
}
