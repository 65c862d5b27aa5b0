// SPDX-License-Identifier: MIT OR GPL-2.0

//! Sweeps the stores between ticks, for donors that have fallen behind their peers.
//!
//! That is no verdict on a donor. It lasts only until the transfers that show it have ended.

use super::{store::Rank, Store, Stores};
use crate::limits::{BEHIND, BEHIND_PEERS, MOST_PEERS, SHUN, SWEEP};
use crate::news::Fact;
use crate::{Host, Lane, Micros, StoreId};

const LANES: [Lane; 2] = [Lane::Fault, Lane::Bulk];

/// Each set has a bit for each lane.
#[derive(Default)]
pub(crate) struct Lookout {
    /// The lanes about whose late transfers something could be done.
    watched: u8,
    /// Those that the last sweep found at work, and those that the next is soon enough for.
    busy: u8,
    covered: u8,
    /// The delay that was last asked for, and the host's clock at the last sweep.
    delay: Micros,
    swept_at: Micros,
}

/// What a sweep has found.
pub(crate) struct Sweep {
    /// By lane, whether some donor is behind.
    pub(crate) behind: [bool; 2],
}

fn bit(lane: Lane, is_set: bool) -> u8 {
    u8::from(is_set) << lane as u8
}

impl Lookout {
    /// Follows a change to the stores.
    pub(crate) fn review<H: Host>(&mut self, stores: &Stores<H>) {
        let has_peers = stores.limit() > 1;
        self.watched = bit(Lane::Bulk, has_peers)
            | bit(Lane::Fault, has_peers && stores.config().policy.protects);
    }

    /// How soon a sweep is due, if that is sooner than was last said.
    #[inline]
    pub(crate) fn next_sweep<H: Host>(&mut self, stores: &Stores<H>) -> Option<Micros> {
        let lanes = ((stores.active_lanes() & self.watched) | self.busy) & !self.covered;
        let lane = LANES.into_iter().find(|&it| lanes & bit(it, true) != 0)?;
        // The fault lane's sweeps do for both.
        self.covered = u8::MAX << lane as u8;
        self.delay = SWEEP[lane as usize];
        Some(self.delay)
    }

    pub(crate) fn sweep<H: Host>(&mut self, stores: &mut Stores<H>, clock: Micros) -> Sweep {
        let mut sweep = Sweep { behind: [false; 2] };
        let elapsed = clock.saturating_sub(core::mem::replace(&mut self.swept_at, clock));
        // A client that was itself held up must not blame its donors.
        let elapsed = elapsed.min(2 * self.delay);
        // One sweep after a lane's last transfer costs less than setting the alarm for the next.
        self.busy = stores.take_active_lanes();
        self.covered = 0;
        for id in 0..stores.limit() {
            for lane in LANES {
                let store = stores.record(id);
                let pace = &mut store.paces[lane as usize];
                self.busy |= bit(lane, !pace.is_idle() && store.up);
                pace.sweep(elapsed);
                // A donor that works through a queue is not late.
                let wait = pace.swept_quiet();
                let is_behind = wait >= BEHIND[lane as usize]
                    && self.watched & bit(lane, true) != 0
                    && is_behind(stores, id, lane, wait);
                let behind = &mut stores.record(id).behind[lane as usize];
                if core::mem::replace(behind, is_behind) != is_behind {
                    stores.publish(id);
                }
                sweep.behind[lane as usize] |= stores[id].is_behind(lane);
            }
            if stores[id].is_behind(Lane::Bulk) {
                pass_over(stores, id);
            } else if stores[id].awaited > 0 {
                self.busy |= bit(Lane::Bulk, true);
                probe_lender(stores, id, elapsed);
            }
        }
        self.busy &= self.watched;
        sweep
    }

    /// Makes the next sweep due as soon as any is.
    pub(crate) fn hurry(&mut self) {
        self.busy |= bit(Lane::Fault, true);
    }
}

/// Whether most of a donor's peers would have answered in the time that it has stood still.
pub(crate) fn is_behind<H: Host>(
    stores: &Stores<H>,
    id: StoreId,
    lane: Lane,
    wait: Micros,
) -> bool {
    let store = &stores[id];
    if !store.is_live_donor() {
        return false;
    }
    // A link that is always slow takes long over a long message.
    if lane == Lane::Bulk && wait < 2 * store.speed.usual_worst(lane) {
        return false;
    }
    let is_slower = |it: &Store| it.is_disk() && it.up && it.speed.usual_worst(lane) > wait;
    if lane == Lane::Fault && stores.config().policy.uses_disk() && stores.any(is_slower) {
        return false;
    }
    let would_be_done = |peer: &Store| {
        // If others stand still too, the fault is the network's or the client's.
        2 * peer.paces[lane as usize].swept_quiet() < wait
            && BEHIND_PEERS[lane as usize] * peer.speed.usual_worst(lane) <= wait
    };
    let peers = stores.all().filter(|&(other, it)| other != id && it.up);
    let votes = peers.take(MOST_PEERS).map(|(_, it)| would_be_done(it));
    votes.map(|yes| if yes { 1 } else { -1 }).sum::<i32>() > 0
}

/// A lease may rightly take long, so only a page shows whether a donor that owes one is there.
fn probe_lender<H: Host>(stores: &mut Stores<H>, id: StoreId, elapsed: Micros) {
    let store = stores.record(id);
    store.swept_lease += elapsed;
    if store.swept_lease >= SWEEP[Lane::Bulk as usize] && store.is_live_donor() {
        store.swept_lease = 0;
        stores.probe_now(id);
    }
}

/// Has new pages go elsewhere for a while, if they can.
fn pass_over<H: Host>(stores: &mut Stores<H>, id: StoreId) {
    let (now, store) = (stores.now(), stores.record(id));
    // The judge has found that the device cannot do without it.
    let is_needed = store.is_avoided() && store.rank() == Rank::Well;
    let was_avoided = store.rank() == Rank::Avoided;
    store.passed_over_until = Some(now + SHUN);
    store.needed = is_needed;
    if !is_needed && !was_avoided {
        stores.fitness_changed();
        stores.news().tell(Fact::Unsettled);
    }
}
