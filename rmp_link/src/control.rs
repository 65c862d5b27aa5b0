// SPDX-License-Identifier: MIT OR GPL-2.0

//! An epoch's control connection: heartbeats and the pager's orders go out, and their answers come in.

use crate::limits::{CONTROL_MESSAGE, HEARTBEAT, MESSAGES_IN_TURN, UNMAP_POLL};
use crate::{buffer::Buffer, unmapping::Unmapping, Client, Errno, Host, Secret, Work};
use rmp_pager::{Micros, Order, StoreId};
use rmp_proto::control::{Signer, ToClient, ToDonor, FRAME_SIZE};
use rmp_proto::{handshake::Channel, rdma::ToDonor::Unmapped, Wire};

pub(crate) struct Conversation {
    id: StoreId,
    to_donor: Signer<ToDonor>,
    from_donor: Signer<ToClient>,
    incoming: Buffer<FRAME_SIZE>,
    outgoing: Buffer<FRAME_SIZE>,
    /// For `outgoing`.
    deadline: Micros,
    next_ping: Micros,
    /// Messages of this turn. It receives first, and then sends.
    received: usize,
    sent: Option<usize>,
    unmapping: Unmapping,
}

impl Conversation {
    pub(crate) fn new(id: StoreId, key: &Secret) -> Self {
        Self {
            id,
            to_donor: Signer::new(key.0),
            from_donor: Signer::new(key.0),
            incoming: Buffer::new(FRAME_SIZE),
            outgoing: Buffer::new(0),
            deadline: 0,
            next_ping: 0,
            received: 0,
            sent: None,
            unmapping: Unmapping::default(),
        }
    }

    /// When a message must have gone, if one is being sent. Nothing else happens meanwhile.
    pub(crate) fn send_deadline(&self) -> Option<Micros> {
        self.outgoing.whole().is_none().then_some(self.deadline)
    }

    /// The message that is being sent, or else the one that is being received.
    pub(crate) fn buffer(&mut self) -> &mut Buffer<FRAME_SIZE> {
        match self.outgoing.whole() {
            None => &mut self.outgoing,
            Some(_) => &mut self.incoming,
        }
    }

    pub(crate) fn send<C: Client, R>(&mut self, client: &C, message: &ToDonor) -> Work<R> {
        let frame = self.to_donor.seal::<<C::Host as Host>::Crypto>(message);
        frame.put(&mut self.outgoing.start(FRAME_SIZE));
        self.deadline = client.now() + CONTROL_MESSAGE;
        Work::Send(Channel::Control)
    }

    /// `is_drained` says that the last attempt to receive found nothing. An error ends the epoch.
    #[inline(never)]
    pub(crate) fn poll<C: Client, R>(
        &mut self,
        client: &C,
        is_drained: bool,
    ) -> Result<Work<R>, Errno> {
        if let Some(frame) = self.incoming.whole() {
            let message = self.from_donor.open::<<C::Host as Host>::Crypto>(frame);
            self.incoming.start(FRAME_SIZE);
            self.received += 1;
            self.take(client, message.map_err(|_| Errno::EPROTO)?)?;
        }
        if self.sent.is_none() && !is_drained && self.received < MESSAGES_IN_TURN {
            return Ok(Work::Receive(Channel::Control));
        }
        let (now, sent) = (client.now(), *self.sent.get_or_insert(0));
        if now >= self.next_ping {
            self.next_ping = now + HEARTBEAT;
            return Ok(self.send(client, &ToDonor::Ping { token: now }));
        }
        if sent < MESSAGES_IN_TURN {
            if let Some(work) = self.obey(client)? {
                self.sent = Some(sent + 1);
                return Ok(work);
            }
        }
        let is_busy = self.received + sent >= MESSAGES_IN_TURN;
        self.received = 0;
        self.sent = None;
        let until = match self.unmapping.is_holding() {
            _ if is_busy => now,
            true => self.next_ping.min(now + UNMAP_POLL),
            false => self.next_ping,
        };
        Ok(Work::Wait(Channel::Control, until))
    }

    /// Has the next turn follow this one at once, as a wait in between may use up a message's signal.
    pub(crate) fn look_again(&mut self) {
        self.received = MESSAGES_IN_TURN;
    }

    fn take(&self, client: &impl Client, message: ToClient) -> Result<(), Errno> {
        let (id, now) = (self.id, client.now());
        client.with(|pager, links| {
            match message {
                ToClient::Pong {
                    token,
                    load,
                    vitals,
                } => {
                    links.still_works(id, token);
                    pager.vitals(id, &vitals);
                    pager.report(id, &load, now.saturating_sub(token));
                }
                ToClient::Leased {
                    slab,
                    granted,
                    load,
                } => pager.leased(id, slab, granted, &load),
                ToClient::Rdma { message } => return links.take_rdma_message(pager, id, message),
            }
            Ok(())
        })
    }

    fn obey<R>(&mut self, client: &impl Client) -> Result<Option<Work<R>>, Errno> {
        let id = self.id;
        let message = match client.with(|pager, _| pager.poll_order(id)) {
            Some(Order::Disconnect) => return Err(Errno::ETIMEDOUT),
            Some(Order::DropQueuePairs) => return Ok(Some(Work::DropQueuePairs)),
            Some(Order::Lease(slab)) => Some(ToDonor::Lease { slab }),
            Some(Order::Release(slab)) => Some(ToDonor::Release { slab }),
            Some(Order::Keep { first, bits }) => Some(ToDonor::Keep { first, bits }),
            None => self.next_other_message(client),
        };
        Ok(message.map(|message| self.send(client, &message)))
    }

    fn next_other_message(&mut self, client: &impl Client) -> Option<ToDonor> {
        let id = self.id;
        match client.with(|_, links| links.next_rdma_message(id)) {
            Some(Unmapped { serial }) => self.unmapping.hold(client, id, serial),
            Some(message) => return Some(ToDonor::Rdma { message }),
            None => {}
        }
        if let Some(serial) = self.unmapping.release(client, id) {
            let message = Unmapped { serial };
            return Some(ToDonor::Rdma { message });
        }
        let frames = client.with(|pager, _| pager.poll_announcement(id))?;
        Some(ToDonor::Announce { frames })
    }
}
