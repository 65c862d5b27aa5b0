// SPDX-License-Identifier: MIT OR GPL-2.0

//! The names of states.

use super::State;
use crate::system::swap::State as SwapState;
use crate::views::capacity::Limit;
use rmp_proto::{
    abi::{Activity, Ailment, Cipher, DiskReason, Health, Transport},
    control::SpillHealth,
};
use serde::{Serialize, Serializer};

/// A state with a name that scripts may rely on.
pub trait Named: Copy + PartialEq + 'static {
    fn name(self) -> &'static str;
}

macro_rules! names {
    ($($type:ident { $($variant:ident: $name:literal),* })*) => {$(
        impl Named for $type {
            fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }
        }
    )*};
}

names! {
    Health { Healthy: "healthy", Degraded: "degraded", Stalled: "stalled", DataLost: "data_lost" }
    Transport { Tcp: "tcp", Rdma: "rdma", Disk: "disk" }
    Cipher { None: "none", ChaChaPoly: "chacha20-poly1305", AesGcm: "aes-256-gcm" }
    Activity {
        Idle: "idle", Rebuilding: "rebuilding", Scrubbing: "scrubbing", Migrating: "migrating",
        Compacting: "compacting"
    }
    DiskReason {
        None: "none", Policy: "policy", DonorsFull: "donors_full", DonorsGone: "donors_gone",
        DonorsSlow: "donors_slow"
    }
    State {
        Up: "up", Unreachable: "unreachable", Slow: "slow", Busy: "busy", Probation: "probation",
        Draining: "draining", Failing: "failing"
    }
    Ailment {
        None: "none", Far: "far", LosesPackets: "loses_packets", Sluggish: "sluggish",
        Flapping: "flapping", DropsPages: "drops_pages", Errors: "errors", Corrupt: "corrupt",
        SpillDisk: "spill_disk", Hung: "hung"
    }
    SwapState { Unmanaged: "unmanaged", Waiting: "waiting", On: "on", TurnedOff: "turned_off" }
    SpillHealth { Working: "working", Failing: "failing", Hung: "hung" }
    Limit {
        Donors: "donors", DonorsAway: "donors_away", SlabSize: "slab_size",
        FallbackSize: "fallback_size", FallbackDown: "fallback_down"
    }
}

pub(super) fn by_name<S: Serializer>(value: &impl Named, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(value.name())
}

pub(super) fn by_name_or_null<S: Serializer>(
    value: &Option<impl Named>,
    out: S,
) -> Result<S::Ok, S::Error> {
    value.map(Named::name).serialize(out)
}
