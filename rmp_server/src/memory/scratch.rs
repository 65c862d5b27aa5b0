// SPDX-License-Identifier: MIT OR GPL-2.0

//! The frames through which a client probes its paths. They are in no table of slabs, so they are
//! never counted, spilled or released, and other requests pay nothing for them.

use rmp_datapath::span::Span;
use rmp_datapath::Mapping;
use rmp_proto::data::SCRATCH_PAGES;
use rmp_proto::PAGE_SIZE;
use std::io;
use std::sync::Arc;

/// It is locked with the rest of the daemon, and not as a slab.
pub struct Scratch(pub Arc<Mapping>);

impl Scratch {
    pub fn new() -> io::Result<Self> {
        Mapping::aligned(SCRATCH_PAGES as usize * PAGE_SIZE).map(|memory| Self(Arc::new(memory)))
    }

    /// Consecutive frames, if it has them all.
    pub fn span(&self, row: u32, pages: usize) -> Option<Span<'_>> {
        let offset = (row as usize).checked_mul(PAGE_SIZE)?;
        self.0.span(offset, pages * PAGE_SIZE)
    }
}
