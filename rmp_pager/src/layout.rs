// SPDX-License-Identifier: MIT OR GPL-2.0

//! The sizes that follow from a device's settings.

use crate::map::{Cell, Column, Group};
use crate::{slab::Slab, stripe::Stripe, vacancy, CreateError, Seal};
use rmp_proto::abi::{
    Policy, Settings, MAX_DEVICE_BYTES, MAX_OVERFLOW_PERCENT, MAX_SLABS, MAX_STRIPE,
};
use rmp_proto::{is_slab_size, PAGE_SIZE};

/// Frames beyond the overflow, in which writes go on while stripes are closed.
const HEADROOM_PERCENT: u64 = 30;
/// The reserve, the stripe being filled and those of repair, which matter on small devices.
const EXTRA_STRIPES: u32 = 6;

#[derive(Clone, Copy)]
pub(crate) struct Layout {
    pub(crate) slots: u32,
    /// Frames in a slab, and so groups in a stripe.
    pub(crate) rows: u32,
    pub(crate) row_bits: u32,
    /// Data slabs in a stripe of full width.
    pub(crate) width: u8,
    pub(crate) overflow_percent: u64,
    /// The most data slabs at once.
    pub(crate) columns: u32,
    pub(crate) slab_ids: u32,
    pub(crate) seals: u32,
}

impl Layout {
    pub(crate) fn new(settings: &Settings) -> Result<Self, CreateError> {
        let parity = settings.policy == Policy::Parity;
        let valid = is_slab_size(settings.slab_pages)
            && (1..=MAX_DEVICE_BYTES / PAGE_SIZE as u64).contains(&settings.pages)
            && settings.pages <= MAX_SLABS * u64::from(settings.slab_pages)
            && (!parity || (2..=MAX_STRIPE).contains(&settings.stripe.into()))
            && settings.overflow_percent <= MAX_OVERFLOW_PERCENT;
        if !valid {
            return Err(CreateError::BadSetting);
        }
        let (width, overflow_percent) = match parity {
            true => (settings.stripe, settings.overflow_percent.into()),
            false => (1, 0),
        };
        let frames = settings.pages * (100 + overflow_percent + HEADROOM_PERCENT) / 100;
        let columns =
            frames.div_ceil(settings.slab_pages.into()) as u32 + EXTRA_STRIPES * u32::from(width);
        Ok(Self {
            slots: settings.pages as u32,
            rows: settings.slab_pages,
            row_bits: settings.slab_pages.ilog2(),
            width,
            overflow_percent,
            columns,
            // Each column may be mirrored, and some slabs are on their way in or out.
            slab_ids: 2 * columns + 4 * MAX_STRIPE as u32,
            seals: if settings.encrypt {
                settings.pages as u32
            } else {
                0
            },
        })
    }

    pub(crate) fn frames(&self) -> u32 {
        self.columns << self.row_bits
    }

    /// The frames in so many slabs.
    #[inline]
    pub(crate) fn frames_in(&self, slabs: impl Into<u64>) -> u64 {
        slabs.into() << self.row_bits
    }

    pub(crate) fn slab_bytes(&self) -> u64 {
        u64::from(self.rows) * PAGE_SIZE as u64
    }
}

/// The client memory in the tables that grow with the device.
pub fn table_bytes(settings: &Settings) -> Result<u64, CreateError> {
    let layout = Layout::new(settings)?;
    let id = size_of::<u32>();
    let tables = [
        (layout.slots, id),
        (layout.seals, size_of::<Seal>()),
        (layout.frames(), size_of::<Cell>() + size_of::<Group>()),
        (
            layout.columns,
            size_of::<Column>() + size_of::<Stripe>() + id,
        ),
        (layout.slab_ids, size_of::<Slab>() + id),
        (vacancy::words(&layout), size_of::<u64>()),
    ];
    Ok(tables
        .iter()
        .map(|&(len, size)| u64::from(len) * size as u64)
        .sum())
}
