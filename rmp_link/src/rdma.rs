// SPDX-License-Identifier: MIT OR GPL-2.0

//! When a link has queue pairs. Whenever it has none, its pages take TCP.
//!
//! Each round asks for an invitation, connects, moves a page, and uses the pairs until they fail.
//! Their transfers are repeated over TCP once the donor has answered the next `Invite`, because only
//! then can none of their writes still land.

use crate::limits::{FIRST_RDMA_BACK_OFF, LONGEST_RDMA_BACK_OFF, RDMA_ANSWER};
use crate::{transfers::Path, Errno, Host, Secret, Transfers, LANES};
use rmp_pager::{Micros, StoreId};
use rmp_proto::data::SCRATCH_SLAB;
use rmp_proto::handshake::Features;
use rmp_proto::rdma::{Nonce, ToClient, ToDonor};

/// What the host must do before it polls again. It may wait for memory, as no transfer depends on it.
pub enum Step {
    /// Poll again when the link is woken or a queue pair fails, or at this time.
    Wait(Option<Micros>),
    /// Free all queue pairs, none of which is in use.
    Free,
    /// Connect one for each lane to this port, with passes that are made of the key and the nonce.
    Connect(u16, Secret, Nonce),
    /// Move a page each way through each, under this remote key. Connecting takes only small
    /// packets, which pass where MTUs differ.
    Prove(u32),
    /// Give them to the lanes.
    Install,
    /// Take them from the lanes, and halt them, so that they touch no page.
    Halt,
    /// Tell the operator that they are in use.
    Reached,
    /// Tell the operator that they cannot be set up, for a new reason.
    Unreachable(Errno),
    /// Tell the operator that they have failed.
    Failed(Errno),
}

/// What shards' queue pairs need in order to join those of the lanes.
pub struct Admission {
    /// The name of those.
    pub pairs: u32,
    /// Where to connect.
    pub port: u16,
    /// Passes are made of this,
    pub key: Secret,
    /// and this.
    pub nonce: Nonce,
    /// The remote key under which a new pair reads a page, before it is used.
    pub scratch_key: u32,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Idle,
    Resting(Micros),
    Invited(Micros),
    Connecting,
    AwaitingScratch(Micros),
    Proving,
    Installing,
    InUse,
    Ended,
    Halted,
}

/// What has been said on one epoch's control connection.
#[derive(Default)]
struct Epoch {
    /// Unless the donor has no RDMA.
    key: Option<Secret>,
    features: Features,
    /// `Invite`s that are sent and not answered.
    awaited: u32,
    /// An `Unmap` to confirm once each lane has landed so many flights.
    unmap: Option<(u64, [u64; 2])>,
}

#[derive(Default)]
struct Round {
    /// Its epoch lasts.
    is_wanted: bool,
    invite_due: bool,
    invitation: Option<(Nonce, u16)>,
    connected_due: bool,
    /// The name of the queue pairs that the donor's keys are for, from before they are in use.
    pairs: Option<u32>,
    scratch_key: Option<u32>,
    failure: Option<Errno>,
}

/// The setting up of one link's queue pairs.
#[derive(Default)]
pub struct Setup {
    id: StoreId,
    stage: Stage,
    epoch: Epoch,
    round: Round,
    /// When the last attempt to connect ended, how, and how the first did.
    ended_at: Micros,
    error: Option<Errno>,
    outcome: Option<Result<(), Errno>>,
    back_off: Micros,
}

impl Setup {
    pub(crate) fn new(id: StoreId) -> Self {
        Self {
            id,
            ..Self::default()
        }
    }

    /// Whether a step that takes long should go on.
    pub fn is_wanted(&self) -> bool {
        self.round.is_wanted
    }

    /// The last step has failed, or a queue pair has.
    pub fn fail(&mut self, error: Errno) {
        self.round.failure = Some(error);
    }

    /// Whether RDMA is worth keeping the donor for, once the first attempt has ended. Queue pairs that
    /// connect but move no page are tried again, and TCP serves meanwhile.
    pub fn outcome(&self) -> Option<Result<(), Errno>> {
        match self.outcome? {
            Err(Errno::EMSGSIZE) => Some(Ok(())),
            outcome => Some(outcome),
        }
    }

    /// There is one while the lanes' pairs are in use, if the donor admits more.
    pub fn admission(&self) -> Option<Admission> {
        let admits = self.stage == Stage::InUse && self.epoch.features.has(Features::RDMA_QUEUES);
        let (nonce, port) = self.round.invitation.filter(|_| admits)?;
        Some(Admission {
            pairs: self.round.pairs?,
            port,
            key: self.epoch.key.clone()?,
            nonce,
            scratch_key: self.round.scratch_key?,
        })
    }

    pub(crate) fn error(&self) -> Option<Errno> {
        self.error
    }

    pub(crate) fn is_unmapping(&self) -> bool {
        self.epoch.unmap.is_some()
    }

    pub(crate) fn begin_epoch(&mut self, key: &Secret, features: Features) {
        self.epoch.key = Some(key.clone());
        self.epoch.features = features;
    }

    pub(crate) fn end_epoch(&mut self) {
        self.epoch = Epoch::default();
        self.round = Round::default();
    }

    /// Also returns whether it has moved on, of which others may want to know.
    pub(crate) fn poll<H: Host>(&mut self, now: Micros, all: &mut Transfers<H>) -> (Step, bool) {
        let before = self.stage;
        let step = match self.stage {
            Stage::Idle if self.epoch.key.is_none() => Step::Wait(None),
            Stage::Idle | Stage::Halted => self.begin_round(now),
            Stage::Ended => self.halt(now),
            _ => (self.advance(now, all)).unwrap_or_else(|error| self.end_round(now, all, error)),
        };
        (step, self.stage != before)
    }

    fn begin_round(&mut self, now: Micros) -> Step {
        self.round = Round::default();
        self.stage = Stage::Idle;
        if self.epoch.key.is_some() {
            self.round.is_wanted = true;
            self.round.invite_due = true;
            self.stage = Stage::Resting(now + self.back_off);
        }
        Step::Free
    }

    fn advance<H: Host>(&mut self, now: Micros, all: &mut Transfers<H>) -> Result<Step, Errno> {
        let round = &mut self.round;
        let (true, None, Some(key)) = (round.is_wanted, round.failure, &self.epoch.key) else {
            return Err(round.failure.unwrap_or(Errno::ETIMEDOUT));
        };
        let (deadline, has_scratch) =
            (now + RDMA_ANSWER, self.epoch.features.has(Features::PROBES));
        if self.stage == Stage::Connecting {
            round.pairs = Some(all.name_pairs());
            round.connected_due = true;
        }
        let (stage, step) = match (self.stage, round.invitation, round.scratch_key) {
            (Stage::Resting(until), ..) if now < until => (self.stage, Step::Wait(Some(until))),
            (Stage::Resting(_) | Stage::Invited(_), Some((nonce, port)), _) => {
                (Stage::Connecting, Step::Connect(port, key.clone(), nonce))
            }
            (Stage::Resting(_), ..) => (Stage::Invited(deadline), Step::Wait(Some(deadline))),
            (Stage::Connecting, ..) if has_scratch => {
                (Stage::AwaitingScratch(deadline), Step::Wait(Some(deadline)))
            }
            (Stage::AwaitingScratch(_), _, Some(key)) => (Stage::Proving, Step::Prove(key)),
            (Stage::Invited(by) | Stage::AwaitingScratch(by), ..) => match now < by {
                true => (self.stage, Step::Wait(Some(by))),
                false => return Err(Errno::ETIMEDOUT),
            },
            (Stage::Connecting | Stage::Proving, ..) => (Stage::Installing, Step::Install),
            (Stage::Installing, ..) => {
                all.set_path(self.id, round.pairs.map_or(Path::Tcp, Path::Rdma));
                self.conclude(now, Ok(()));
                (Stage::InUse, Step::Reached)
            }
            _ => (self.stage, Step::Wait(None)),
        };
        self.stage = stage;
        Ok(step)
    }

    /// Records how an attempt to connect has ended, and returns whether that is news.
    fn conclude(&mut self, now: Micros, result: Result<(), Errno>) -> bool {
        self.ended_at = now;
        self.outcome.get_or_insert(result);
        self.round.is_wanted && core::mem::replace(&mut self.error, result.err()) != result.err()
    }

    fn end_round<H: Host>(&mut self, now: Micros, all: &mut Transfers<H>, why: Errno) -> Step {
        if all.has_pairs(self.id) {
            all.set_path(self.id, Path::Tcp);
        }
        match core::mem::replace(&mut self.stage, Stage::Ended) {
            Stage::InUse if self.round.is_wanted => Step::Failed(why),
            Stage::InUse => self.halt(now),
            _ if self.conclude(now, Err(why)) => Step::Unreachable(why),
            _ => self.halt(now),
        }
    }

    fn halt(&mut self, now: Micros) -> Step {
        if now >= self.ended_at + LONGEST_RDMA_BACK_OFF {
            self.back_off = 0;
        }
        self.back_off = (2 * self.back_off).clamp(FIRST_RDMA_BACK_OFF, LONGEST_RDMA_BACK_OFF);
        self.stage = Stage::Halted;
        Step::Halt
    }

    pub(crate) fn take_message<H: Host>(
        &mut self,
        all: &mut Transfers<H>,
        message: ToClient,
    ) -> Result<(), Errno> {
        let (epoch, round) = (&mut self.epoch, &mut self.round);
        let pairs = round.pairs.filter(|_| epoch.awaited == 0);
        match message {
            ToClient::Invitation { nonce, port } => {
                epoch.awaited = epoch.awaited.checked_sub(1).ok_or(Errno::EPROTO)?;
                if epoch.awaited == 0 && !round.invite_due {
                    round.invitation = Some((nonce, port));
                    all.repeat_posted(self.id);
                }
            }
            ToClient::Map { slab, key } => match pairs {
                Some(_) if slab == SCRATCH_SLAB => round.scratch_key = Some(key),
                Some(pairs) => all.remote_keys().map(pairs, slab, Some(key)),
                None => {}
            },
            ToClient::Unmap { slab, serial } => {
                if let Some(pairs) = pairs {
                    all.remote_keys().map(pairs, slab, None);
                }
                let posted = LANES.map(|lane| all.outbox(self.id, lane).totals().1);
                epoch.unmap = Some((serial, posted));
            }
        }
        Ok(())
    }

    pub(crate) fn next_message<H: Host>(&mut self, all: &Transfers<H>) -> Option<ToDonor> {
        if core::mem::take(&mut self.round.invite_due) {
            self.epoch.awaited += 1;
            return Some(ToDonor::Invite);
        }
        if core::mem::take(&mut self.round.connected_due) {
            return Some(ToDonor::Connected);
        }
        let landed = LANES.map(|lane| all.outbox(self.id, lane).totals().0);
        let has_landed =
            |(_, posted): &mut (_, [u64; 2])| landed[0] >= posted[0] && landed[1] >= posted[1];
        let (serial, _) = self.epoch.unmap.take_if(has_landed)?;
        Some(ToDonor::Unmapped { serial })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{testing::*, Client};
    use rmp_pager::Lane;

    const INVITATION: ToClient = ToClient::Invitation {
        nonce: [1; 16],
        port: 9,
    };

    struct Rig(Device, Setup);

    impl Rig {
        fn poll(&mut self) -> Step {
            let now = self.0.now();
            self.0
                .with(|_, links| self.1.poll(now, links.transfers_mut()).0)
        }

        fn hear(&mut self, message: ToClient) -> Result<(), Errno> {
            self.0
                .with(|_, links| self.1.take_message(links.transfers_mut(), message))
        }

        fn say(&mut self) -> Option<ToDonor> {
            self.0
                .with(|_, links| self.1.next_message(links.transfers()))
        }

        fn waits_for_tcp(&self) -> bool {
            self.0
                .with(|_, links| links.transfers().has_waiting(0, Lane::Bulk))
        }

        fn invited() -> Self {
            let mut rig = Self(Device::connected(), Setup::new(0));
            rig.1.begin_epoch(&Secret(KEY), Features::ALL);
            assert!(matches!(rig.poll(), Step::Free));
            assert_eq!(rig.say(), Some(ToDonor::Invite));
            rig
        }

        /// Its queue pairs are in use, and have two writes to slab 0.
        fn busy() -> Self {
            let mut rig = Self::invited();
            rig.hear(INVITATION).unwrap();
            assert!(matches!(rig.poll(), Step::Connect(9, ..)));
            assert!(matches!(rig.poll(), Step::Wait(Some(_))));
            assert_eq!(rig.say(), Some(ToDonor::Connected));
            for slab in [SCRATCH_SLAB, 0, u32::MAX - 1] {
                rig.hear(ToClient::Map { slab, key: 4 }).unwrap();
            }
            assert!(matches!(rig.poll(), Step::Prove(4)));
            assert!(matches!(rig.poll(), Step::Install));
            assert!(rig.1.admission().is_none());
            assert!(matches!(rig.poll(), Step::Reached));
            rig.0.enqueue(Lane::Bulk, true, 0..2);
            rig.0.with(|_, links| {
                assert_eq!(links.transfers_mut().postable(0, Lane::Bulk).count(), 2);
                links.transfers_mut().post((0, Lane::Bulk), 2, true, 0);
            });
            rig
        }
    }

    #[test]
    fn a_donor_cannot_give_a_key_to_a_slab_that_is_not_its_own() {
        Device::new().with(|pager, links| {
            let id = links.add(pager, &0, true).unwrap();
            let setup = links.get(id).unwrap().rdma().unwrap();
            setup.begin_epoch(&Secret(KEY), Features::ALL);
            links.poll_rdma(id, 0);
            assert_eq!(links.next_rdma_message(id), Some(ToDonor::Invite));
            links.take_rdma_message(pager, id, INVITATION).unwrap();
            assert!(matches!(links.poll_rdma(id, 0), Some(Step::Connect(..))));
            links.poll_rdma(id, 0);
            let others = 77;
            links.remote_keys().map(others, 0, Some(5));
            for slab in [0, u32::MAX - 1, SCRATCH_SLAB] {
                (links.take_rdma_message(pager, id, ToClient::Map { slab, key: 4 })).unwrap();
            }
            assert!(matches!(links.poll_rdma(id, 0), Some(Step::Prove(4))));
            assert_eq!(links.remote_keys().of(others, 0), Some(5));
        });
    }

    #[test]
    fn posted_transfers_take_tcp_only_once_the_donor_has_destroyed_their_pairs() {
        let mut rig = Rig::busy();
        rig.1.fail(RESET);
        assert!(matches!(rig.poll(), Step::Failed(RESET)));
        assert!(matches!(rig.poll(), Step::Halt));
        assert_eq!(rig.say(), None);
        assert!(matches!(rig.poll(), Step::Free));
        assert_eq!(rig.say(), Some(ToDonor::Invite));
        assert!(!rig.waits_for_tcp());
        rig.hear(INVITATION).unwrap();
        assert!(rig.waits_for_tcp());
        assert!(matches!(rig.poll(), Step::Wait(Some(FIRST_RDMA_BACK_OFF))));
        assert_eq!(rig.hear(INVITATION), Err(Errno::EPROTO));
    }

    #[test]
    fn shards_are_admitted_only_while_the_lanes_use_their_pairs() {
        let endings: [fn(&mut Rig); 3] = [
            |rig| rig.1.epoch.features = Features::PROBES,
            |rig| rig.1.end_epoch(),
            |rig| {
                rig.1.fail(RESET);
                rig.poll();
            },
        ];
        for end in endings {
            let mut rig = Rig::busy();
            let it = rig.1.admission().unwrap();
            assert_eq!((it.port, it.nonce, it.scratch_key), (9, [1; 16], 4));
            let keys = rig.0.with(|_, links| links.remote_keys());
            assert!(keys.are_in_use(0, it.pairs) && keys.of(it.pairs, 0) == Some(4));
            end(&mut rig);
            assert!(rig.1.admission().is_none());
        }
    }

    #[test]
    fn an_unmap_is_confirmed_once_all_that_was_posted_has_landed() {
        let mut rig = Rig::busy();
        rig.hear(ToClient::Unmap { slab: 0, serial: 1 }).unwrap();
        rig.0.enqueue(Lane::Bulk, true, 2..3);
        assert!(rig.waits_for_tcp());
        for _ in 0..2 {
            assert_eq!(rig.say(), None);
            rig.0.with(|_, links| links.land(0, Lane::Bulk, 1));
        }
        assert_eq!(rig.say(), Some(ToDonor::Unmapped { serial: 1 }));
    }

    #[test]
    fn posted_transfers_are_interrupted_only_after_a_halt() {
        let rig = Rig::busy();
        for (halted, expected) in [(false, 0), (true, 2)] {
            let mut count = 0;
            (rig.0).with(|_, it| it.transfers_mut().interrupt(0, halted, |_, _| count += 1));
            assert_eq!(count, expected);
        }
    }

    #[test]
    fn a_donor_that_does_not_invite_is_reported_once() {
        let mut rig = Rig::invited();
        let mut reports = 0;
        for second in 0..100 {
            rig.0.now.set(second * 1_000_000);
            reports += u32::from(matches!(rig.poll(), Step::Unreachable(Errno::ETIMEDOUT)));
        }
        assert_eq!((reports, rig.1.outcome()), (1, Some(Err(Errno::ETIMEDOUT))));
    }

    #[test]
    fn pairs_of_an_ended_epoch_are_not_used_in_the_next() {
        let mut rig = Rig::invited();
        rig.hear(INVITATION).unwrap();
        assert!(matches!(rig.poll(), Step::Connect(..)));
        rig.1.end_epoch();
        rig.1.begin_epoch(&Secret(KEY), Features::default());
        assert!(!rig.1.is_wanted());
        assert!(matches!(rig.poll(), Step::Halt));
    }
}
