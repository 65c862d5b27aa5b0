// SPDX-License-Identifier: GPL-2.0

//! Tells the kernel's log when a device's health changes, or what ails one of its stores.

use crate::device::Device;
use crate::sys::trace;
use rmp_pager::{StoreId, Survey};
use rmp_proto::abi::{Ailment, Condition, Health, StoreReport, MAX_STORES};
use rmp_proto::Text;

#[derive(Default)]
pub(crate) struct Journal {
    health: Option<Health>,
}

impl Journal {
    pub(crate) fn review(&mut self, device: &Device) {
        let mut next = 0;
        while let Some((id, label, ailment)) = next_change(device, next) {
            log!(device, "{label} {}", describe(ailment));
            next = id + 1;
        }
        let condition @ Condition { health, census, .. } = device.condition(Survey::new());
        if self
            .health
            .replace(health)
            .is_some_and(|last| last != health)
        {
            trace::device_health(device.number, &condition);
            let word = match health {
                Health::Healthy => "healthy",
                Health::Degraded => "degraded",
                Health::Stalled => "stalled",
                Health::DataLost => "data lost",
            };
            log!(
                device,
                "{word}: {} pages unprotected, {} unreachable, {} lost",
                census.unprotected,
                census.unreachable,
                census.lost
            );
        }
    }
}

/// The first store from `first` on whose ailment the log does not have.
#[inline(never)]
fn next_change(device: &Device, first: StoreId) -> Option<(StoreId, Text<264>, Ailment)> {
    let (mut report, mut state) = (StoreReport::default(), device.lock());
    (first..MAX_STORES as StoreId).find_map(|id| {
        state.pager.describe_store(id, &mut report)?;
        let port = state.port(id);
        (core::mem::replace(&mut port.logged, report.ailment) != report.ailment).then_some((
            id,
            port.status.label,
            report.ailment,
        ))
    })
}

fn describe(ailment: Ailment) -> &'static str {
    match ailment {
        Ailment::None => "no longer shows that fault",
        Ailment::Far => "is much further away than the other stores",
        Ailment::LosesPackets => "loses packets",
        Ailment::Sluggish => "is much slower than the other stores",
        Ailment::Flapping => "keeps going away",
        Ailment::DropsPages => "answers, but no page gets through; check the path's MTU",
        Ailment::Errors => "answers with errors",
        Ailment::Corrupt => "keeps returning wrong bytes",
        Ailment::SpillDisk => "has pages on a spill disk that does not work",
        Ailment::Hung => "does not answer",
    }
}
