// SPDX-License-Identifier: MIT OR GPL-2.0

//! A device's settings as the pager uses them. Only this file knows the ABI's.

use crate::limits::{EXTRA_STRIPES, HEADROOM_PERCENT, MS};
use crate::stripes::Grade;
use crate::{map, stores, stripes, CreateError, Micros};
use rmp_proto::abi::{
    self, Settings, MAX_DEVICE_BYTES, MAX_OVERFLOW_PERCENT, MAX_SLABS, MAX_STRIPE,
};
use rmp_proto::{is_slab_size, PAGE_SIZE};

/// The stores of a new stripe. Slow donors are taken only where it says so.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Recipe {
    Never,
    OneDonor,
    OneSlowDonor,
    AnyOneDonor,
    /// As many as there are domains for, up to the width, and one more for parity.
    Donors,
    AnyDonors,
    DonorAndDisk,
    Disk,
}

pub(crate) struct Policy {
    /// Pages are to survive the loss of a store.
    pub(crate) protects: bool,
    /// Stripes can have several data slabs, and so dead pages.
    striped: bool,
    /// For each writable grade.
    recipes: [Recipe; Grade::WRITABLE.len()],
}

impl Policy {
    fn of(policy: abi::Policy) -> &'static Self {
        use Recipe::*;
        macro_rules! row {
            ($protects:expr, $striped:expr, $recipes:expr) => {
                &Policy {
                    protects: $protects,
                    striped: $striped,
                    recipes: $recipes,
                }
            };
        }
        #[rustfmt::skip]
        let row = match policy {
            //                                                Good          Paired        Disk  Slow          Bare
            abi::Policy::None =>         row!(false, false, [OneDonor,     Never,        Disk, OneSlowDonor, Never]),
            abi::Policy::Mirror =>       row!(true,  false, [Donors,       DonorAndDisk, Disk, AnyDonors,    AnyOneDonor]),
            abi::Policy::Parity =>       row!(true,  true,  [Donors,       DonorAndDisk, Disk, AnyDonors,    AnyOneDonor]),
            abi::Policy::WriteThrough => row!(true,  false, [DonorAndDisk, Donors,       Disk, AnyDonors,    AnyOneDonor]),
        };
        row
    }

    #[inline]
    pub(crate) fn recipe(&self, grade: Grade) -> Recipe {
        *self.recipes.get(grade as usize).unwrap_or(&Recipe::Never)
    }

    /// Whether every page belongs on the disk too.
    #[inline]
    pub(crate) fn uses_disk(&self) -> bool {
        self.recipe(Grade::Good) == Recipe::DonorAndDisk
    }
}

/// The sizes that follow from the settings.
#[derive(Clone, Copy)]
pub(crate) struct Geometry {
    pub(crate) slots: u32,
    /// The most data slabs at once.
    pub(crate) columns: u32,
    pub(crate) slab_ids: u32,
    /// Data slabs in a stripe of full width.
    pub(crate) width: u8,
    pub(crate) encrypted: bool,
    row_bits: u8,
    overflow_percent: u8,
}

impl Geometry {
    /// Frames in a slab, and so groups in a stripe.
    #[inline]
    pub(crate) fn rows(&self) -> u32 {
        1 << self.row_bits
    }

    #[inline]
    pub(crate) fn row_bits(&self) -> u32 {
        self.row_bits.into()
    }

    /// The frames in so many slabs.
    #[inline]
    pub(crate) fn frames_in(&self, slabs: impl Into<u64>) -> u64 {
        slabs.into() << self.row_bits
    }

    /// The data frames in a stripe of full width.
    #[inline]
    pub(crate) fn full_stripe(&self) -> u64 {
        self.frames_in(self.width)
    }

    pub(crate) fn slab_bytes(&self) -> u64 {
        (PAGE_SIZE as u64) << self.row_bits
    }

    /// The dead pages that may be left beside 100 live ones.
    #[inline]
    pub(crate) fn overflow_percent(&self) -> u64 {
        self.overflow_percent.into()
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Tunables {
    pub(crate) strict: bool,
    pub(crate) prefetches: bool,
    grace_ms: u32,
    give_up_ms: u32,
}

impl Tunables {
    /// How long a store may be away before its slabs are rebuilt elsewhere.
    #[inline]
    pub(crate) fn grace(&self) -> Micros {
        Micros::from(self.grace_ms) * MS
    }

    /// How long a request waits for stores, if not for ever.
    #[inline]
    pub(crate) fn give_up_time(&self) -> Option<Micros> {
        (self.give_up_ms > 0).then(|| Micros::from(self.give_up_ms) * MS)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Config {
    pub(crate) geometry: Geometry,
    pub(crate) policy: &'static Policy,
    pub(crate) tunables: Tunables,
}

impl Config {
    pub(crate) fn new(settings: &Settings) -> Result<Self, CreateError> {
        let policy = Policy::of(settings.policy);
        let valid = is_slab_size(settings.slab_pages)
            && (1..=MAX_DEVICE_BYTES / PAGE_SIZE as u64).contains(&settings.pages)
            && settings.pages <= MAX_SLABS * u64::from(settings.slab_pages)
            && (!policy.striped || (2..=MAX_STRIPE).contains(&settings.stripe.into()))
            && settings.overflow_percent <= MAX_OVERFLOW_PERCENT;
        if !valid {
            return Err(CreateError::BadSetting);
        }
        let (width, overflow_percent) = match policy.striped {
            true => (settings.stripe, settings.overflow_percent),
            false => (1, 0),
        };
        let frames = settings.pages * (100 + u64::from(overflow_percent) + HEADROOM_PERCENT) / 100;
        let columns =
            frames.div_ceil(settings.slab_pages.into()) as u32 + EXTRA_STRIPES * u32::from(width);
        Ok(Self {
            geometry: Geometry {
                slots: settings.pages as u32,
                columns,
                // Each column may be mirrored, and some slabs are on their way in or out.
                slab_ids: 2 * columns + 4 * MAX_STRIPE as u32,
                width,
                encrypted: settings.encrypt,
                row_bits: settings.slab_pages.ilog2() as u8,
                overflow_percent,
            },
            policy,
            tunables: Tunables {
                strict: settings.strict,
                prefetches: !settings.no_prefetch,
                grace_ms: settings.grace_ms,
                give_up_ms: settings.give_up_ms,
            },
        })
    }

    /// Whether pages that cannot be protected are written all the same.
    #[inline]
    pub(crate) fn may_go_bare(&self) -> bool {
        self.policy.protects && !self.tunables.strict
    }
}

/// The client memory in the tables that grow with the device.
pub fn table_bytes(settings: &Settings) -> Result<u64, CreateError> {
    let geometry = &Config::new(settings)?.geometry;
    Ok(map::table_bytes(geometry) + stripes::table_bytes(geometry) + stores::table_bytes(geometry))
}
