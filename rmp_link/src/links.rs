// SPDX-License-Identifier: MIT OR GPL-2.0

//! What is known of each link under the device's lock. News passes between the parts only here.

use crate::handshake::Opened;
use crate::rdma::{Setup, Step};
use crate::RemoteKeys;
use crate::{rekey::Rekey, transfers::Path, Chain, Errno, Host, Routes, Secret, Transfers};
use rmp_pager::{Kind, Lane, Micros, Pager, SlabId, StoreId, StoreSet, TICKETS};
use rmp_proto::abi::{Cause, Refusal, StoreReport, Transport, MAX_STORES};
use rmp_proto::handshake::{Features, Verdict, Version};
use rmp_proto::{data::SCRATCH_SLAB, rdma, Key, Text};

/// What a donor said of itself when the latest epoch began.
#[derive(Default)]
struct Greeting {
    protocol: u16,
    features: Features,
    domain: Text<64>,
    previous_key: bool,
}

/// One link's record.
pub struct Link<H: Host> {
    routes: Routes<H::Route>,
    /// Unless only TCP is wanted.
    rdma: Option<Setup>,
    /// That of the daemon which last answered.
    instance: Option<[u8; 16]>,
    greeting: Greeting,
    /// How many attempts to connect have ended, and whether this epoch's has.
    attempts: u32,
    is_proved: bool,
    /// Why the settled route does not work.
    trouble: Option<Refusal>,
    /// Why this epoch must end.
    failure: Option<Errno>,
}

impl<H: Host> Link<H> {
    /// Where it calls.
    pub fn routes(&self) -> &Routes<H::Route> {
        &self.routes
    }

    /// Its queue pairs, if it is to have any.
    pub fn rdma(&mut self) -> Option<&mut Setup> {
        self.rdma.as_mut()
    }

    /// Whether it works, once an attempt to connect has ended.
    pub fn outcome(&self) -> Option<Result<(), Refusal>> {
        (self.attempts > 0).then(|| self.trouble.map_or(Ok(()), Err))
    }

    pub(crate) fn wants_rdma(&self) -> bool {
        self.rdma.is_some()
    }

    pub(crate) fn domain(&self) -> &Text<64> {
        &self.greeting.domain
    }

    pub(crate) fn tries_other_address(&self) -> bool {
        H::endpoint(self.routes.current()) != H::endpoint(self.routes.settled())
    }

    /// Returns the route to call. A link that is not `rested` begins only for the sake of an offer.
    pub(crate) fn begin_attempt(&mut self, rested: bool) -> Option<H::Route> {
        if !rested && !self.routes.has_offer() {
            return None;
        }
        self.failure = None;
        self.is_proved = false;
        self.routes.begin_attempt();
        Some(self.routes.current().clone())
    }

    pub(crate) fn answered(&mut self, instance: [u8; 16]) {
        self.instance = Some(instance);
    }

    pub(crate) fn failure(&self) -> Option<Errno> {
        self.failure
    }

    /// Returns the route that is not to be used, if this was a trial.
    fn end_attempt(&mut self, outcome: Result<(), Refusal>) -> Option<H::Route> {
        self.attempts = self.attempts.wrapping_add(1).max(1);
        self.is_proved = outcome.is_ok();
        self.routes.end_trial(outcome)
    }
}

/// A device's links, and their transfers.
pub struct Links<H: Host> {
    links: H::Array<Option<Link<H>>>,
    transfers: Transfers<H>,
    key: Secret,
    rekey: Rekey,
    woken: StoreSet,
}

impl<H: Host> Links<H> {
    /// Takes the device's key, and the pager's bound on slabs. It fails if the host has no memory.
    pub fn new(key: &Key, slab_ids: SlabId) -> Option<Self> {
        Some(Self {
            links: H::array(MAX_STORES, || Some(None))?,
            transfers: Transfers::new(TICKETS, slab_ids)?,
            key: Secret(*key),
            rekey: Rekey::default(),
            woken: StoreSet::default(),
        })
    }

    /// Those of all links, and of the disk.
    pub fn transfers(&self) -> &Transfers<H> {
        &self.transfers
    }

    /// The same.
    pub fn transfers_mut(&mut self) -> &mut Transfers<H> {
        &mut self.transfers
    }

    /// What shards need of them.
    pub fn remote_keys(&self) -> RemoteKeys<H> {
        self.transfers.remote_keys().clone()
    }

    /// Adds a donor, here and to the pager. A [`Session`](crate::Session) then connects to it.
    pub fn add(
        &mut self,
        pager: &mut Pager<H>,
        route: &H::Route,
        wants_rdma: bool,
    ) -> Result<StoreId, Refusal> {
        let is_same = |link: &Link<H>| H::endpoint(link.routes.settled()) == H::endpoint(route);
        if let Some((id, _)) = self.iter().find(|(_, link)| is_same(link)) {
            return Err(Cause::Exists.with(id));
        }
        let id = pager.add_store(Kind::Donor).ok_or(Cause::TooMany)?;
        self.links[usize::from(id)] = Some(Link {
            routes: Routes::new(route.clone()),
            rdma: wants_rdma.then(|| Setup::new(id)),
            instance: None,
            greeting: Greeting::default(),
            attempts: 0,
            is_proved: false,
            trouble: None,
            failure: None,
        });
        Ok(id)
    }

    /// Gives up a donor whose session has stopped. The result is to be dropped outside the lock.
    pub fn remove(&mut self, pager: &mut Pager<H>, id: StoreId) -> Option<Link<H>> {
        pager.remove_store(id);
        self.transfers.remove(id);
        self.links[usize::from(id)].take()
    }

    /// A link's record, if the store is a donor.
    pub fn get(&mut self, id: StoreId) -> Option<&mut Link<H>> {
        self.links.get_mut(usize::from(id))?.as_mut()
    }

    /// Its settled route.
    pub fn route(&self, id: StoreId) -> Option<&H::Route> {
        Some(self.links.get(usize::from(id))?.as_ref()?.routes.settled())
    }

    fn iter(&self) -> impl Iterator<Item = (StoreId, &Link<H>)> {
        let places = (0..).zip(self.links.iter());
        places.filter_map(|(id, link)| Some((id, link.as_ref()?)))
    }

    /// A link whose session, or whoever else waits on it, has news since this last returned it.
    pub fn next_woken(&mut self) -> Option<StoreId> {
        self.woken.pop()
    }

    fn wake(&mut self, id: StoreId) -> Option<&mut Link<H>> {
        self.woken.insert(id);
        self.get(id)
    }

    /// Ends a link's epoch soon. Its session reconnects by itself.
    pub fn fail(&mut self, id: StoreId, error: Errno) {
        if let Some(link) = self.get(id) {
            link.failure.get_or_insert(error);
            self.wake(id);
        }
    }

    /// Ends every epoch, as messages that were signed in them could be replayed.
    pub fn renew_all(&mut self) {
        (0..MAX_STORES as StoreId).for_each(|id| self.fail(id, Errno::EKEYEXPIRED));
    }

    /// Changes the key, to which each link then moves in its turn.
    pub fn set_key(&mut self, key: &Key) {
        self.key = Secret(*key);
        self.rekey.start();
    }

    /// Whether some have yet to.
    pub fn is_rekeying(&self) -> bool {
        !self.rekey.is_done()
    }

    /// Lets time pass. It is due with each tick of the pager.
    pub fn tick(&mut self, now: Micros) {
        let attempts = |id| Some(self.links[usize::from(id)].as_ref()?.attempts);
        let is_up = |id| self.transfers.path(id) != Path::Down;
        if let Some(id) = self.rekey.tick(now, attempts, is_up) {
            self.fail(id, Errno::EKEYEXPIRED);
        }
    }

    /// Offers another route, unless one is on offer. Its maker waits for [`Routes::outcome`], keeps a
    /// clone meanwhile, and then withdraws it.
    pub fn offer(&mut self, id: StoreId, route: &H::Route, now: Micros) -> bool {
        let is_placed = self.get(id).is_some_and(|it| it.routes.offer(route, now));
        if is_placed {
            self.wake(id);
        }
        is_placed
    }

    /// Makes room for the next offer. A trial that has begun goes on.
    pub fn withdraw(&mut self, id: StoreId) {
        if let Some(link) = self.wake(id) {
            link.routes.withdraw();
        }
    }

    /// The next thing to do about a link's queue pairs.
    pub fn poll_rdma(&mut self, id: StoreId, now: Micros) -> Option<Step> {
        let setup = self.links[usize::from(id)].as_mut()?.rdma()?;
        let (step, has_news) = setup.poll(now, &mut self.transfers);
        if has_news {
            self.wake(id);
        }
        Some(step)
    }

    /// Takes the oldest flights of a queue pair, which has completed them. The caller finishes them.
    pub fn land(&mut self, id: StoreId, lane: Lane, count: usize) -> Chain {
        if (self.get(id).and_then(Link::rdma)).is_some_and(|setup| setup.is_unmapping()) {
            self.wake(id);
        }
        self.transfers.land(id, lane, count)
    }

    /// Fills in a link's part of a report, and returns its settled route, if there is such a link.
    pub fn describe(&self, id: StoreId, report: &mut StoreReport) -> Option<&H::Route> {
        let link = self.links.get(usize::from(id))?.as_ref()?;
        let transport = |rdma| match rdma {
            true => Transport::Rdma,
            false => Transport::Tcp,
        };
        let rdma_error = link.rdma.as_ref().and_then(Setup::error);
        let rdma_trouble = rdma_error.map(|error| Cause::RdmaFailed.with(error.0));
        let trouble = link.trouble.or(rdma_trouble).unwrap_or(Cause::None.into());
        let status = &mut report.status;
        status.endpoint = H::endpoint(link.routes.settled());
        status.wanted_transport = transport(link.wants_rdma());
        status.transport = transport(self.transfers.has_pairs(id));
        status.domain = link.greeting.domain;
        status.previous_key = link.greeting.previous_key;
        status.cause = trouble.cause;
        status.detail = trouble.detail;
        report.protocol = link.greeting.protocol;
        report.features = link.greeting.features;
        report.instance = link.instance.unwrap_or_default();
        Some(link.routes.settled())
    }

    pub(crate) fn key(&self) -> &Secret {
        &self.key
    }

    /// Another link that this daemon has answered.
    pub(crate) fn twin(&self, id: StoreId, instance: [u8; 16]) -> Option<StoreId> {
        let mut others = self.iter().filter(|(other, _)| *other != id);
        Some(others.find(|(_, link)| link.instance == Some(instance))?.0)
    }

    /// An attempt has failed before its epoch began.
    pub(crate) fn refused(&mut self, pager: &mut Pager<H>, id: StoreId, why: Refusal) {
        let Some(link) = self.wake(id) else { return };
        // The status tells of the settled route only.
        if link.end_attempt(Err(why)).is_none() {
            pager.store_is_silent(id);
            link.trouble = Some(why);
        }
    }

    pub(crate) fn begin_epoch(&mut self, id: StoreId, opened: &Opened, version: Version) {
        self.transfers.set_path(id, Path::Tcp);
        let Some(link) = self.wake(id) else { return };
        link.greeting = Greeting {
            protocol: version as u16,
            features: opened.features,
            domain: opened.welcome.domain,
            previous_key: opened.welcome.verdict == Verdict::AcceptedPreviousKey,
        };
        if let Some(setup) = link.rdma().filter(|_| opened.welcome.rdma) {
            setup.begin_epoch(&opened.session_key, opened.features);
        }
    }

    /// A page has gone both ways. Returns the old route, if a new one has passed its trial.
    pub(crate) fn proved(&mut self, id: StoreId) -> Option<H::Route> {
        let link = self.wake(id)?;
        link.trouble = None;
        link.end_attempt(Ok(()))
    }

    /// The donor has answered a heartbeat that was sent at this time, so it needs no other route.
    pub(crate) fn still_works(&mut self, id: StoreId, sent_at: Micros) {
        let Some(link) = self.get(id) else { return };
        if link.is_proved && link.routes.decline(sent_at, Cause::InUse.with(id)) {
            self.wake(id);
        }
    }

    /// `why` is `None` for a link that is stopped. Returns the error of an epoch that had worked.
    pub(crate) fn end_epoch(
        &mut self,
        pager: &mut Pager<H>,
        id: StoreId,
        why: Option<Errno>,
    ) -> Option<Errno> {
        let error = why.map(|why| match pager.drops_pages(id) {
            true => Errno::EMSGSIZE,
            false => why,
        });
        match why {
            Some(Errno::EKEYEXPIRED) => pager.store_paused(id),
            _ => pager.store_down(id),
        }
        self.transfers.set_path(id, Path::Down);
        let link = self.wake(id)?;
        link.trouble = error.map(Refusal::from).or(link.trouble);
        link.rdma.iter_mut().for_each(Setup::end_epoch);
        if !link.is_proved {
            link.end_attempt(Err(error.unwrap_or(Errno::EINTR).into()));
            return None;
        }
        error
    }

    pub(crate) fn take_rdma_message(
        &mut self,
        pager: &Pager<H>,
        id: StoreId,
        message: rdma::ToClient,
    ) -> Result<(), Errno> {
        self.wake(id);
        let setup = self.links[usize::from(id)].as_mut().and_then(Link::rdma);
        let setup = setup.ok_or(Errno::EPROTO)?;
        match message {
            // The slab has been released meanwhile, and its name may now be that of another donor's.
            rdma::ToClient::Map { slab, .. }
                if slab != SCRATCH_SLAB && !pager.has_slab(id, slab) =>
            {
                Ok(())
            }
            _ => setup.take_message(&mut self.transfers, message),
        }
    }

    pub(crate) fn next_rdma_message(&mut self, id: StoreId) -> Option<rdma::ToDonor> {
        let setup = self.links[usize::from(id)].as_mut()?.rdma()?;
        setup.next_message(&self.transfers)
    }
}
