// SPDX-License-Identifier: GPL-2.0

//! Tells the kernel's log when a device's health changes, or what ails one of its stores.

use crate::{device::Device, limits::SURVEY_STEPS_IN_TICK, sys::trace};
use rmp_pager::{StoreId, Survey};
use rmp_proto::abi::{Ailment, Condition, Health};
use rmp_proto::Text;

#[derive(Default)]
pub(crate) struct Journal {
    health: Option<Health>,
    /// One that is under way. It can take several ticks.
    survey: Option<Survey>,
}

impl Journal {
    /// Logs the stores' news, and starts to look at the device's health.
    pub(crate) fn review(&mut self, device: &Device) {
        let mut next = 0;
        while let Some((id, label, ailment)) = next_change(device, next) {
            log!(device, "{label} {}", describe(ailment));
            next = id + 1;
        }
        self.survey.get_or_insert_with(Survey::new);
    }

    /// Goes on with that.
    pub(crate) fn advance(&mut self, device: &Device) {
        let Some(survey) = &mut self.survey else {
            return;
        };
        let step = |_| {
            let state = device.lock();
            (state.pager.survey(survey)).then(|| state.pager.condition(survey))
        };
        let Some(condition) = (0..SURVEY_STEPS_IN_TICK).find_map(step) else {
            return;
        };
        self.survey = None;
        let Condition { health, census, .. } = condition;
        if self.health.replace(health).is_none_or(|it| it == health) {
            return;
        }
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

#[inline(never)]
fn next_change(device: &Device, first: StoreId) -> Option<(StoreId, Text<264>, Ailment)> {
    let state = &mut **device.lock();
    let (id, ailment) = state.stores.next_to_log(&state.pager, first)?;
    Some((id, *state.stores.label(&state.links, id), ailment))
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
