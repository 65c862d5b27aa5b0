// SPDX-License-Identifier: MIT OR GPL-2.0

//! What each operation has asked of the host, from its request until that has ended.

use super::queues::{buffer_of, OpId, OPS};
use crate::pool::Pool;
use crate::stores::{Cohort, Landing, Trouble};
use crate::stripes::Frame;
use crate::table::Short;
use crate::{Action, Combine, CreateError, Data, Host, Lane, Outcome, SlabId, Ticket, Transfer};
use rmp_proto::abi::Counters;

/// What an operation's transfers count as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Caller,
    Repair,
    Prefetch,
    Patrol,
    /// Checks a frame that has just been written.
    ReadBack,
}

/// What is done with a buffer and an operation's own page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mix {
    CopyFrom,
    XorFrom,
    CopyInto,
    XorInto,
}

/// What the host has yet to be given.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Request {
    None,
    /// A transfer on one leg, and perhaps then on the next.
    Transfer {
        leg: u8,
        and_next: bool,
    },
    Combine {
        buffer: u16,
        mix: Mix,
    },
    /// Takes its page back from this operation's transfers.
    Recall(OpId),
}

/// One of an operation's two tickets.
#[derive(Clone, Copy, Default)]
struct Leg {
    slab: SlabId,
    /// While it is with the host as a transfer.
    cohort: Option<Cohort>,
    /// The transfer has yet to let go of a page that the partner has taken over.
    is_recalled: bool,
}

#[derive(Clone, Copy)]
struct Record<P> {
    page: Data<P>,
    lane: Lane,
    purpose: Purpose,
    /// The operation that waits for it: itself, unless it reads a part of another's page, or is in a run.
    owner: OpId,
    next_part: Option<OpId>,
    request: Request,
    /// Actions and parts that it waits for, and the worst that has happened to them.
    awaited: u8,
    trouble: Trouble,
    /// What the checksum of its action must be, if that matters.
    expected: Option<u32>,
    write: bool,
    frame: Frame,
    legs: [Leg; 2],
    /// The open group whose buffer its combine has locked.
    locked: Option<u16>,
    is_combining: bool,
    /// Of a read and its hedge each names the other. A stray names the one that has its page.
    partner: Option<OpId>,
}

impl<P> Record<P> {
    fn new(owner: OpId, page: Data<P>, lane: Lane, purpose: Purpose) -> Self {
        Self {
            page,
            lane,
            purpose,
            owner,
            next_part: None,
            request: Request::None,
            awaited: 0,
            trouble: Trouble::None,
            expected: None,
            write: false,
            frame: Frame::default(),
            legs: Default::default(),
            locked: None,
            is_combining: false,
            partner: None,
        }
    }
}

pub(super) struct Transfers<H: Host>(Short<H, Record<H::Page>>);

impl<H: Host> Transfers<H> {
    pub(super) fn new() -> Result<Self, CreateError> {
        let unused = Record::new(0, Data::Scratch, Lane::Bulk, Purpose::Caller);
        Short::new(OPS, unused).map(Self)
    }

    pub(super) fn begin_for_caller(&mut self, id: OpId, lane: Lane, page: Data<H::Page>) {
        self.0[id] = Record::new(id, page, lane, Purpose::Caller);
    }

    pub(super) fn begin_run(&mut self, id: OpId) {
        self.begin_for_caller(id, Lane::Bulk, Data::Scratch);
    }

    pub(super) fn begin_in_buffer(&mut self, id: OpId, lane: Lane, purpose: Purpose) {
        self.0[id] = Record::new(id, Data::Buffer(buffer_of(id)), lane, purpose);
    }

    /// Has a buffer read for another operation, which may have one for that already.
    pub(super) fn begin_part(&mut self, id: OpId, owner: OpId, next_part: Option<OpId>) {
        let Record { lane, purpose, .. } = self.0[owner];
        self.begin_in_buffer(id, lane, purpose);
        self.0[id].owner = owner;
        self.0[id].next_part = next_part;
        self.0[owner].awaited += 1;
    }

    /// Has a run wait for a write of a caller's page, which its store has been told of.
    #[inline]
    pub(super) fn write_in_run(
        &mut self,
        (id, run): (OpId, OpId),
        frame: Frame,
        slab: SlabId,
        cohort: Cohort,
    ) {
        let record = &mut self.0[id];
        record.legs[0].slab = slab;
        record.legs[0].cohort = Some(cohort);
        record.owner = run;
        record.awaited = 1;
        record.frame = frame;
        record.write = true;
        record.expected = None;
        self.0[run].awaited += 1;
    }

    /// Has a run wait for the host to finish its own ticket.
    pub(super) fn await_fold(&mut self, run: OpId) {
        self.0[run].awaited = 1;
    }

    /// The run that waits for a caller's write.
    #[inline]
    pub(super) fn run_of(&self, id: OpId) -> Option<OpId> {
        Some(self.0[id].owner).filter(|&owner| owner != id)
    }

    /// Has a write wait for its own transfer, and returns whether it has one.
    pub(super) fn leave_run(&mut self, id: OpId) -> bool {
        self.0[id].owner = id;
        self.0[id].awaited > 0
    }

    pub(super) fn next_part(&self, id: OpId) -> Option<OpId> {
        self.0[id].next_part
    }

    pub(super) fn lane(&self, id: OpId) -> Lane {
        self.0[id].lane
    }

    pub(super) fn page(&self, id: OpId) -> Data<H::Page> {
        self.0[id].page
    }

    /// How all that an operation has waited for since it last asked this has gone.
    pub(super) fn take_trouble(&mut self, id: OpId) -> Trouble {
        core::mem::take(&mut self.0[id].trouble)
    }

    pub(super) fn is_troubled(&self, id: OpId) -> bool {
        self.0[id].trouble != Trouble::None
    }

    fn ask(
        &mut self,
        pool: &mut Pool<H>,
        id: OpId,
        frame: Frame,
        slabs: &[SlabId],
        expected: Option<u32>,
    ) {
        let record = &mut self.0[id];
        for (leg, &slab) in record.legs.iter_mut().zip(slabs) {
            pool.slabs.hold(slab);
            leg.slab = slab;
            record.awaited += 1;
        }
        record.frame = frame;
        record.write = expected.is_none();
        record.expected = expected;
        record.request = Request::Transfer {
            leg: 0,
            and_next: slabs.len() > 1,
        };
    }

    pub(super) fn read(&mut self, pool: &mut Pool<H>, id: OpId, frame: Frame, checksum: u32) {
        self.ask(pool, id, frame, &[pool.slab_at(frame)], Some(checksum));
    }

    /// Writes to a frame's row in one slab, or in two at once.
    pub(super) fn write(&mut self, pool: &mut Pool<H>, id: OpId, frame: Frame, slabs: &[SlabId]) {
        self.ask(pool, id, frame, slabs, None);
    }

    pub(super) fn combine(&mut self, id: OpId, mix: Mix, buffer: u16, expected: Option<u32>) {
        let record = &mut self.0[id];
        record.request = Request::Combine { buffer, mix };
        record.is_combining = true;
        record.expected = expected;
        record.awaited += 1;
    }

    pub(super) fn pair(&mut self, read: OpId, hedge: OpId) {
        self.0[read].partner = Some(hedge);
        self.0[hedge].partner = Some(read);
    }

    pub(super) fn is_paired(&self, id: OpId) -> bool {
        self.0[id].partner.is_some()
    }

    /// The operation that one was paired with, unless that has ended.
    pub(super) fn partner(&self, id: OpId) -> Option<OpId> {
        let partner = self.0[id].partner?;
        let other = &self.0[partner];
        (other.partner == Some(id) && other.awaited > 0).then_some(partner)
    }

    pub(super) fn unpair(&mut self, id: OpId) {
        self.0[id].partner = None;
    }

    /// Whether an operation waits for transfers that have all been issued, and for nothing else.
    pub(super) fn awaits_only_stores(&self, id: OpId) -> bool {
        let record = &self.0[id];
        record.awaited > 0 && record.request == Request::None && !record.is_combining
    }

    /// The slabs that have its own page.
    pub(super) fn slabs_awaited(&self, id: OpId) -> impl Iterator<Item = SlabId> + '_ {
        let legs = self.0[id].legs.iter();
        legs.filter(|leg| leg.cohort.is_some()).map(|leg| leg.slab)
    }

    /// Takes over the page of an operation that awaits only stores, and which is then a stray. The
    /// taker advances again once no transfer has the page.
    pub(super) fn take_over(&mut self, id: OpId, stray: OpId) {
        let other = &mut self.0[stray];
        let page = core::mem::replace(&mut other.page, Data::Scratch);
        other.partner = Some(id);
        other.expected = None;
        other.trouble = other.trouble.max(Trouble::Interrupted);
        let mut awaited = 1;
        for leg in other.legs.iter_mut().filter(|leg| leg.cohort.is_some()) {
            leg.is_recalled = true;
            awaited += 1;
        }
        let record = &mut self.0[id];
        record.page = page;
        record.partner = None;
        record.request = Request::Recall(stray);
        record.awaited = awaited;
    }

    #[inline]
    pub(super) fn is_stray(&self, id: OpId) -> bool {
        matches!(self.0[id].page, Data::Scratch)
    }

    pub(super) fn is_being_recalled(&self, id: OpId) -> bool {
        self.0[id].legs.iter().any(|leg| leg.is_recalled)
    }

    /// A transfer has let go of its page. Returns the operation that was waiting for that, if any.
    #[inline]
    pub(super) fn let_go(&mut self, ticket: Ticket) -> Option<OpId> {
        self.0.get(usize::from(ticket / 2))?;
        let record = &mut self.0[ticket / 2];
        let leg = &mut record.legs[usize::from(ticket % 2)];
        core::mem::take(&mut leg.is_recalled).then_some(record.partner)?
    }

    /// `None` if the transfers have ended meanwhile.
    #[cold]
    fn recall(&mut self, id: OpId, stray: OpId) -> Option<Action<H::Page>> {
        let other = &self.0[stray];
        let is_out = |leg: u16| other.partner == Some(id) && other.legs[leg as usize].is_recalled;
        let tickets = [0, 1].map(|leg| is_out(leg).then_some(2 * stray + leg));
        (tickets != [None; 2]).then(|| {
            self.0[id].awaited -= 1;
            Action::Recall(tickets)
        })
    }

    pub(super) fn note_lock(&mut self, id: OpId, buffer: u16) {
        self.0[id].locked = Some(buffer);
    }

    pub(super) fn take_lock(&mut self, id: OpId) -> Option<u16> {
        self.0[id].locked.take()
    }

    #[inline]
    pub(super) fn has_request(&self, id: OpId) -> bool {
        self.0[id].request != Request::None
    }

    /// The next part of an operation's request. `None` if its store cannot take it, and then it has
    /// been interrupted.
    #[inline]
    pub(super) fn issue(
        &mut self,
        pool: &mut Pool<H>,
        counters: &mut Counters,
        id: OpId,
    ) -> Option<Action<H::Page>> {
        let record = &mut self.0[id];
        let leg = match core::mem::replace(&mut record.request, Request::None) {
            Request::None => return None,
            Request::Recall(stray) => return self.recall(id, stray),
            Request::Combine { buffer, mix } => {
                let (into, from) = match mix {
                    Mix::CopyFrom | Mix::XorFrom => (record.page, Data::Buffer(buffer)),
                    Mix::CopyInto | Mix::XorInto => (Data::Buffer(buffer), record.page),
                };
                return Some(Action::Combine(Combine {
                    ticket: 2 * id,
                    into,
                    from,
                    xor: matches!(mix, Mix::XorFrom | Mix::XorInto),
                    verify: record.expected.is_some(),
                }));
            }
            Request::Transfer { leg, and_next } => {
                if and_next {
                    record.request = Request::Transfer {
                        leg: 1,
                        and_next: false,
                    };
                }
                leg
            }
        };
        let Leg { slab, cohort, .. } = &mut record.legs[usize::from(leg)];
        let is_check = matches!(record.purpose, Purpose::Patrol | Purpose::ReadBack);
        let store = pool.lenders().owner(*slab).map(|(store, _)| store);
        *cohort = store.and_then(|it| pool.stores.start(it, record.lane, record.write, is_check));
        let Some(store) = store.filter(|_| cohort.is_some()) else {
            pool.slabs.let_go(&mut pool.stores, *slab);
            return None;
        };
        match (record.purpose, record.lane) {
            (Purpose::Repair, _) => counters.repair_transfers += 1,
            (Purpose::Caller, Lane::Bulk) => counters.write_transfers += 1,
            _ => {}
        }
        Some(Action::Transfer(Transfer {
            ticket: 2 * id + Ticket::from(leg),
            write: record.write,
            store,
            slab: *slab,
            row: record.frame.row.into(),
            data: record.page,
            is_check,
            is_fresh: record.write && record.purpose == Purpose::Caller,
        }))
    }

    /// Takes in the end of an action. `None` if no operation waits for that ticket.
    #[inline]
    pub(super) fn finish(
        &mut self,
        pool: &mut Pool<H>,
        ticket: Ticket,
        outcome: Outcome,
    ) -> Option<(OpId, Trouble)> {
        let id = ticket / 2;
        self.0
            .get(usize::from(id))
            .filter(|record| record.awaited > 0)?;
        let record = &mut self.0[id];
        let trouble = match outcome {
            Outcome::Done(sum) if record.expected.is_some_and(|it| it != sum) => Trouble::Corrupt,
            Outcome::Done(_) => Trouble::None,
            Outcome::Refused => Trouble::Refused,
            Outcome::Interrupted => Trouble::Interrupted,
        };
        let leg = &mut record.legs[usize::from(ticket % 2)];
        if let Some(cohort) = leg.cohort.take() {
            let landing = Landing {
                slab: leg.slab,
                stripe: record.frame.stripe,
                row: record.frame.row,
                lane: record.lane,
                cohort,
                write: record.write,
                trouble,
            };
            if let Some((store, _)) = pool.lenders().owner(leg.slab) {
                pool.stores.land(store, &landing);
                if trouble >= Trouble::Refused {
                    blame(pool, store, &landing, record.purpose);
                }
            }
            pool.slabs.let_go(&mut pool.stores, leg.slab);
        } else {
            record.is_combining = false;
        }
        Some((id, trouble))
    }

    /// Ends one of the things that an operation waits for, and returns that if it was the last.
    #[inline]
    pub(super) fn settle(&mut self, id: OpId, trouble: Trouble) -> Option<OpId> {
        let owner = self.0[id].owner;
        if owner != id {
            self.0[id].awaited = 0;
            self.0[id].trouble = trouble;
        }
        let record = &mut self.0[owner];
        record.trouble = record.trouble.max(trouble);
        record.awaited -= 1;
        (record.awaited == 0).then_some(owner)
    }
}

#[cold]
fn blame<H: Host>(pool: &mut Pool<H>, store: crate::StoreId, landing: &Landing, purpose: Purpose) {
    let is_news = !pool.refreshed(landing.stripe).is_suspect();
    (pool.stores).blame(store, landing, purpose == Purpose::ReadBack, is_news);
    if !landing.write {
        let (stripes, lenders) = pool.split();
        stripes.suspect(lenders, landing.stripe, purpose != Purpose::Repair);
    }
}
