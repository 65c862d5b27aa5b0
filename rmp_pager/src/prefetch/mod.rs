// SPDX-License-Identifier: MIT OR GPL-2.0

//! Pages that are fetched before they are asked for.

mod cache;
#[cfg(test)]
mod tests;
mod trend;

pub(crate) use cache::Cache;
