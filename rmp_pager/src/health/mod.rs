// SPDX-License-Identifier: MIT OR GPL-2.0

//! What is known of each store's health. These parts keep records; `liveness` judges by them.

mod conduct;
mod loss;
mod pace;
mod probes;
mod speed;

pub(crate) use conduct::Conduct;
pub(crate) use pace::{Cohort, Pace};
pub(crate) use probes::{Probes, Proof, PROBE_TICKETS};
pub(crate) use speed::Speed;
