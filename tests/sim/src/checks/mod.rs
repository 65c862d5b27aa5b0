// SPDX-License-Identifier: MIT OR GPL-2.0

//! What the pager must hold to.

mod health;
mod model;
mod pages;

pub use health::DETECTION;
pub(crate) use health::{is_useless, Auditor};
pub(crate) use model::Moment;
pub(crate) use pages::Checker;

use crate::clock::Clock;
use crate::host::within_budget;
use crate::memory::Pages;
use crate::site::Sites;
use crate::{world::Event, Heap};
use rmp_pager::{Micros, Pager, StoreId, Survey};
use rmp_proto::abi::{Condition, DeviceReport, Settings, StoreCondition, StoreReport, StoreState};

/// How things really are.
pub(crate) struct Truth {
    pub settings: Settings,
    pub clock: Clock<Event>,
    pub sites: Sites,
    pub pages: Pages,
    /// When the pager last met a dead link, a refusal or a wrong frame.
    pub trouble_at: Micros,
    pub abandoned: bool,
    /// Donors may say anything, so nobody can tell how safe a page is, or whether a request may fail.
    pub is_hostile: bool,
}

/// What the pager says, beside how things are.
#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub pager: &'a Pager<Heap>,
    pub truth: &'a Truth,
}

impl<'a> View<'a> {
    pub fn new(pager: &'a Pager<Heap>, truth: &'a Truth) -> Self {
        Self { pager, truth }
    }

    pub fn now(self) -> Micros {
        self.truth.clock.now()
    }

    pub fn pages(self) -> u32 {
        self.truth.settings.pages as u32
    }

    fn complete(self, mut survey: Survey) -> Survey {
        while !within_budget("survey", || self.pager.survey(&mut survey)) {}
        survey
    }

    pub fn condition_from(self, survey: Survey) -> Condition {
        self.pager.condition(&self.complete(survey))
    }

    pub fn report(self) -> DeviceReport {
        let mut report = DeviceReport::default();
        let survey = self.complete(Survey::new());
        within_budget("describe", || self.pager.describe(&survey, &mut report));
        report
    }

    pub fn store_condition(self, id: StoreId) -> StoreCondition {
        (self.pager.store_condition(id)).expect("the pager knows the store")
    }

    pub fn store_report(self, id: StoreId) -> StoreReport {
        let mut report = StoreReport::default();
        (self.pager.describe_store(id, &mut report)).expect("the pager knows the store");
        report
    }

    pub fn counts(self, id: StoreId) -> bool {
        let report = self.store_report(id);
        !report.failing && report.status.condition.state != StoreState::Unreachable
    }

    pub fn describe(self) -> String {
        let mut text = format!("{:?}", self.condition_from(Survey::new()));
        for (id, _) in self.truth.sites.iter().take(20) {
            let (ailment, condition) = (self.store_report(id).ailment, self.store_condition(id));
            text += &format!("\nstore {id}: {ailment:?} {condition:?}");
        }
        text
    }
}
