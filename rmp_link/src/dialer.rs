// SPDX-License-Identifier: MIT OR GPL-2.0

//! Opens an epoch's three connections in turn, and remembers a donor from one epoch to the next.

use crate::handshake::{other_version, Handshake, Opened, Step};
use crate::limits::{HANDSHAKE, LONGEST_STRIDE};
use crate::{Carrier, Client, Errno, Host, Secret, Work};
use rmp_pager::{is_expendable, Micros, StoreId};
use rmp_proto::abi::{Cause, Endpoint, Refusal};
use rmp_proto::handshake::{Channel, Hello, Verdict, Version, Welcome};
use rmp_proto::{ownership::Credentials, Crypto, Key};

type Hmac<C> = <<C as Carrier>::Host as Host>::Crypto;

/// One connection that is being opened.
struct Call {
    channel: Channel,
    handshake: Handshake,
    deadline: Micros,
    /// The device's key when the challenge came.
    key: Secret,
    is_redial: bool,
}

pub(crate) struct Dialer {
    id: StoreId,
    epoch: u64,
    /// By how much the next epoch exceeds it.
    stride: u64,
    version: Version,
    /// The session whose leases the pager counts on, or 0, its secret, and the key that it last had.
    session: u64,
    secret: Option<Secret>,
    proven_key: Option<Secret>,
    call: Option<Call>,
    /// What this attempt's control connection has yielded.
    control: Option<Opened>,
}

impl Dialer {
    pub(crate) fn new(id: StoreId) -> Self {
        Self {
            id,
            epoch: 0,
            stride: 1,
            version: Version::default(),
            session: 0,
            secret: None,
            proven_key: None,
            call: None,
            control: None,
        }
    }

    pub(crate) fn version(&self) -> Version {
        self.version
    }

    /// Begins an attempt, under a new epoch.
    pub(crate) fn begin<R>(&mut self, client: &impl Client) -> Work<R> {
        self.epoch += self.stride;
        self.dial(client, Channel::Control, false)
    }

    /// Begins to open one more queue in this epoch.
    pub(crate) fn begin_queue<R>(&mut self, client: &impl Client) -> Work<R> {
        self.dial(client, Channel::Queue, false)
    }

    pub(crate) fn abandon_queue(&mut self) {
        self.call = None;
    }

    /// Gives an attempt up.
    pub(crate) fn abandon(&mut self, why: Refusal) {
        self.call = None;
        self.control = None;
        // A machine that is restored from a snapshot must get past the epochs that followed that.
        self.stride = match why == Cause::TurnedAway.with(Verdict::StaleEpoch as u8) {
            true => LONGEST_STRIDE.min(2 * self.stride),
            false => 1,
        };
    }

    /// Counts on the session that an attempt has opened. Returns that, and the one before.
    pub(crate) fn commit(&mut self) -> Option<(Opened, u64)> {
        let opened = self.control.take()?;
        let known = core::mem::replace(&mut self.session, opened.welcome.session);
        self.secret.clone_from(&opened.secret);
        self.stride = 1;
        Some((opened, known))
    }

    /// The connection that is being opened, and when it must be.
    pub(crate) fn deadline(&self) -> Option<(Channel, Micros)> {
        self.call.as_ref().map(|call| (call.channel, call.deadline))
    }

    pub(crate) fn handshake(&mut self) -> Option<&mut Handshake> {
        self.call.as_mut().map(|call| &mut call.handshake)
    }

    #[inline(never)]
    fn dial<R>(&mut self, client: &impl Client, channel: Channel, is_redial: bool) -> Work<R> {
        let caller = client.caller();
        let hello = Hello {
            nonce: client.nonce(),
            channel,
            identity: caller.identity,
            epoch: self.epoch,
            session: (self.control.as_ref()).map_or(self.session, |it| it.welcome.session),
            slab_pages: caller.slab_pages,
            name: caller.name,
        };
        self.call = Some(Call {
            channel,
            handshake: Handshake::new(hello, self.version),
            deadline: client.now() + HANDSHAKE,
            key: Secret(Key::default()),
            is_redial,
        });
        Work::Dial(channel)
    }

    /// What the attempt needs next, or `None` once all its connections are open.
    #[inline(never)]
    pub(crate) fn poll<C: Client, R>(
        &mut self,
        client: &C,
        endpoint: &Endpoint,
    ) -> Result<Option<Work<R>>, Refusal> {
        let Some(call) = &mut self.call else {
            return Ok(None);
        };
        let step = call.handshake.poll();
        if let Ok(Step::Prove(_)) = step {
            call.key = client.with(|_, links| links.key().clone());
        }
        let (session, secret) = match &self.control {
            Some(control) => (control.welcome.session, &control.secret),
            None => (self.session, &self.secret),
        };
        let previous = self.proven_key.as_ref().map(|key| &key.0);
        let credentials = Credentials {
            current: &call.key.0,
            previous: previous.filter(|key| !Hmac::<C>::equal(key, &call.key.0)),
            session: secret.as_ref().map(|secret| (session, &secret.0)),
        };
        let channel = call.channel;
        Ok(Some(match step {
            Ok(Step::Send) => Work::Send(channel),
            Ok(Step::Receive) => Work::Receive(channel),
            Ok(Step::Prove(instance)) => {
                // Two links to one daemon would end each other's epochs.
                if let Some(twin) = client.with(|_, links| links.twin(self.id, instance)) {
                    return Err(Cause::Exists.with(twin));
                }
                let caller = client.caller();
                let device = caller.identity.device;
                let token = caller.secret.token::<Hmac<C>>(device, endpoint, &instance);
                call.handshake.prove::<Hmac<C>>(&credentials, token);
                Work::Send(channel)
            }
            Ok(Step::Conclude) => {
                let opened = call.handshake.conclude::<Hmac<C>>(&credentials)?;
                self.call = None;
                match channel {
                    Channel::Control => {
                        self.admit(client, opened)?;
                        self.dial(client, Channel::Fault, false)
                    }
                    Channel::Fault => self.dial(client, Channel::Bulk, false),
                    Channel::Bulk => Work::Attach,
                    Channel::Queue => Work::AttachQueue(0),
                }
            }
            Err(refusal) => {
                let may_redial = channel == Channel::Control && !call.is_redial;
                let version = other_version(refusal).filter(|_| may_redial);
                self.version = version.ok_or(refusal)?;
                self.dial(client, channel, true)
            }
        }))
    }

    /// Decides whether to go on with a daemon that has proved a key.
    fn admit(&mut self, client: &impl Client, opened: Opened) -> Result<(), Refusal> {
        if self.session != 0 && !self.may_follow(client, &opened.welcome) {
            // The donor itself may still lack the key that this daemon has proved.
            return Err(Errno::EREMCHG.into());
        }
        self.proven_key = Some(opened.key.clone());
        let wants_rdma = client.with(|_, links| {
            let link = links.get(self.id)?;
            link.answered(opened.instance);
            Some(link.wants_rdma())
        });
        if wants_rdma == Some(true) && !opened.welcome.rdma && self.session == 0 {
            return Err(Cause::DonorLacksRdma.into());
        }
        self.control = Some(opened);
        Ok(())
    }

    /// Unless a daemon confirms the session, going on with it gives up the donor's slabs, though the
    /// donor may be alive elsewhere.
    fn may_follow(&self, client: &impl Client, welcome: &Welcome) -> bool {
        let id = self.id;
        let verdict = client.with(|pager, links| {
            let (link, same_session) = (links.get(id)?, self.session == welcome.session);
            let on_trial = link.routes().is_on_trial();
            // On the settled route, a new session looks like a restart.
            if link.domain() == &welcome.domain && (same_session || !on_trial) {
                return Some(true);
            }
            let is_empty = pager.store_is_empty(id);
            (is_empty || link.tries_other_address()).then_some(is_empty)
        });
        verdict.unwrap_or_else(|| is_expendable(id, |survey| client.census(survey)))
    }
}
