// SPDX-License-Identifier: MIT OR GPL-2.0

//! Stripes: their slabs, how fit each is for new pages, and a running count of all pages.

mod grade;
mod places;
mod stripe;
mod table;
#[cfg(test)]
mod tests;
mod vacancy;

pub use grade::Safety;
pub(crate) use grade::{Fitness, Grade, Tally};
pub(crate) use places::Places;
pub(crate) use stripe::{Frame, Stripe, StripeId};
pub(crate) use table::{table_bytes, Lenders, Repaired, Stripes};
