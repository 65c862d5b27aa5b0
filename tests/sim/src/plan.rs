// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a seed decides before its run starts.

use crate::clock::MS;
use crate::site::Store;
use crate::world::{settings, slabs_by_the_manual};
use fastrand::Rng;
use rmp_pager::Micros;
use rmp_proto::abi::{Policy, Settings};

/// A kind of trouble that a seeded run can cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    /// A whole failure domain dies, loudly or silently, and comes back empty.
    Crash,
    Partition,
    /// Connections break several times in quick succession.
    Flap,
    Delay,
    FlipBit,
    BadSector,
    /// A store refuses some transfers for a while.
    Errors,
    /// A donor's machine wants some or all of its memory back.
    Shrink,
    BusyCpu,
    /// A donor asks for everything back, or the operator drains it.
    Drain,
    /// The operator removes a donor that is empty, or by force.
    Remove,
    AddDonor,
    Scrub,
    /// A path drops large packets, one way or both.
    DropPages,
    /// A donor is cut off for most of the time, again and again.
    ComeAndGo,
    /// The disk stops answering.
    HangDisk,
    LosePackets,
    /// A donor's queue pairs stop moving pages.
    StickRdma,
    /// The client's threads for one store do not get to run.
    StallClient,
    /// The disk to which a donor has spilled its slabs fails.
    FailSpill,
    /// A donor's memory keeps going bad.
    Rot,
    /// Every donor is cut off, and they return one by one.
    Blip,
    /// A donor never answers one transfer.
    Ignore,
}

const FAULTS: [Fault; 23] = [
    Fault::Crash,
    Fault::Partition,
    Fault::Flap,
    Fault::Delay,
    Fault::FlipBit,
    Fault::BadSector,
    Fault::Errors,
    Fault::Shrink,
    Fault::BusyCpu,
    Fault::Drain,
    Fault::Remove,
    Fault::AddDonor,
    Fault::Scrub,
    Fault::DropPages,
    Fault::ComeAndGo,
    Fault::HangDisk,
    Fault::LosePackets,
    Fault::StickRdma,
    Fault::StallClient,
    Fault::FailSpill,
    Fault::Rot,
    Fault::Blip,
    Fault::Ignore,
];

#[derive(Debug)]
pub(crate) struct Plan {
    pub settings: Settings,
    pub donors: u32,
    pub domains: u32,
    /// The slabs of an average donor.
    pub donor_slabs: u32,
    /// Every donor has just that, which is what docs/policies.md asks.
    pub by_the_manual: bool,
    pub disk_slabs: Option<u32>,
    pub latency: Micros,
    pub jitter: Micros,
    /// Within this time, what a partition has held up arrives.
    pub spread: Micros,
    /// The most requests at once.
    pub depth: usize,
    /// A run has only some kinds of fault, so that rare sequences of those come up.
    pub faults: Vec<Fault>,
    /// Whether faults may overlap. If not, a protecting policy must lose nothing at all.
    pub overlapping: bool,
    pub rounds: u32,
}

pub(crate) fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Plan {
    pub fn draw(rng: &mut Rng) -> Self {
        let plan = Self::draw_small(rng);
        let is_protected = matches!(plan.settings.policy, Policy::Mirror | Policy::Parity);
        match is_protected && rng.u8(..8) == 0 {
            true => plan.by_the_manual(rng),
            false => plan,
        }
    }

    /// Makes it a device such as people have. Large ones are rare, as they take long.
    fn by_the_manual(self, rng: &mut Rng) -> Self {
        let (most_pages, most_doublings) = match rng.u8(..64) {
            0 => (100_000, 6),
            1..=8 => (16_000, 6),
            _ => (3000, 3),
        };
        let settings = Settings {
            pages: rng.u64(most_pages / 4..=most_pages),
            slab_pages: self.settings.slab_pages << rng.u32(..=most_doublings),
            ..self.settings
        };
        let columns = match settings.policy {
            Policy::Parity => u32::from(settings.stripe) + 1,
            _ => 2,
        };
        let sharing = columns + pick(rng, &[0, 0, 0, 1, 3]);
        let donors = sharing + pick(rng, &[0, 0, 1]);
        let slabs = (settings.pages as u32).div_ceil(settings.slab_pages);
        Self {
            settings,
            donors,
            domains: donors,
            donor_slabs: slabs_by_the_manual(&settings, sharing),
            by_the_manual: true,
            disk_slabs: self.disk_slabs.map(|_| slabs * pick(rng, &[1, 4]) / 2 + 1),
            ..self
        }
    }

    fn draw_small(rng: &mut Rng) -> Self {
        use Policy::{Mirror, Parity, WriteThrough};
        let policy = pick(
            rng,
            &[
                Policy::None,
                Mirror,
                Mirror,
                WriteThrough,
                Parity,
                Parity,
                Parity,
                Parity,
            ],
        );
        let any_stripe = rng.u8(2..=16);
        let stripe = pick(rng, &[2, 3, 4, 4, any_stripe]);
        let columns = if policy == Parity {
            u32::from(stripe) + 1
        } else {
            2
        };
        let huge = rng.u8(..40) == 0;
        let pages = rng.u32(64..=if huge { 3000 } else { 400 + 80 * columns });
        let donors = match rng.u8(..4) {
            _ if huge => 100,
            0 => rng.u32(1..=columns),
            _ => columns + rng.u32(..4),
        };
        let settings = Settings {
            stripe,
            overflow_percent: pick(rng, &[0, 10, 25, 25, 50, 100]),
            strict: rng.u8(..5) == 0,
            encrypt: rng.u8(..4) == 0,
            grace_ms: pick(rng, &[0, 300, 1000, 3000, 10_000]),
            give_up_ms: pick(rng, &[0, 0, 0, 500, 3000]),
            ..settings(policy, pages)
        };
        let slabs = pages.div_ceil(settings.slab_pages);
        let has_disk = policy == WriteThrough || rng.u8(..4) == 0;
        let mut faults = FAULTS.to_vec();
        rng.shuffle(&mut faults);
        faults.truncate(rng.usize(1..=FAULTS.len()));
        Self {
            settings,
            donors,
            domains: if rng.u8(..5) == 0 {
                rng.u32(1..=donors)
            } else {
                donors
            },
            donor_slabs: (slabs * pick(rng, &[1, 2, 3, 6, 12])).div_ceil(donors) + rng.u32(..3),
            by_the_manual: false,
            disk_slabs: has_disk.then(|| slabs * pick(rng, &[1, 2, 4, 8]) / 2 + 1),
            latency: pick(rng, &[5, 50, 50, 500, 3 * MS]),
            jitter: pick(rng, &[0, 10, 100, MS]),
            spread: pick(rng, &[MS, 20 * MS, 100 * MS]),
            depth: pick(rng, &[1, 4, 32, 32, 256, 3000]),
            faults,
            overlapping: rng.bool(),
            rounds: rng.u32(20..100),
        }
    }

    /// The donor that is the `index`th to be added.
    pub fn donor(&self, index: u32, rng: &mut Rng) -> Store {
        let domain = if index < self.donors {
            index % self.domains
        } else {
            index
        };
        let capacity = match self.by_the_manual {
            true => self.donor_slabs,
            false => self.donor_slabs * pick(rng, &[1, 2, 2, 2, 2, 6]) / 2,
        };
        let mut donor = Store::donor(domain.into(), capacity);
        donor.latency = self.latency;
        donor.has_scratch = rng.u8(..8) > 0;
        donor.path.forgets_after = (rng.u8(..4) == 0).then_some(20_000 * MS);
        donor
    }
}
