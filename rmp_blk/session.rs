// SPDX-License-Identifier: GPL-2.0

//! A donor's control thread, which connects, sends heartbeats and orders, and reconnects.

use crate::device::Device;
use crate::gauge::Gauges;
use crate::handshake::{self, Exchange, Opened, Standing};
use crate::link::Link;
use crate::sys::crypto::Hmac;
use crate::sys::net::Socket;
use crate::sys::task::{self, Scope, MS, SECOND};
use crate::transport::{Epoch, Remote};
use crate::{blame, follow, refusal, sys};
use kernel::{bindings, prelude::*, sync::Arc};
use rmp_pager::{Lane, Micros, Order};
use rmp_proto::abi::{Cause, Refusal};
use rmp_proto::control::{Signer, ToClient, ToDonor, FRAME_SIZE, HEARTBEAT_MS};
use rmp_proto::handshake::{Channel, Features, Verdict};
use rmp_proto::{Crypto, Wire};

const FIRST_BACK_OFF: Micros = 20 * MS;
const LONGEST_BACK_OFF: Micros = SECOND;
/// The most by which one attempt's epoch exceeds the last one's.
const LONGEST_STRIDE: u64 = 1 << 20;
/// How long a control message, or a goodbye, may take.
const CONTROL_LIMIT: Micros = SECOND;
/// Control messages that are taken in, or sent, before the other things get a turn.
const MESSAGES_IN_TURN: usize = 64;

pub(crate) struct Session<'a> {
    device: &'a Arc<Device>,
    link: &'a Link,
    transport: &'a dyn Remote,
    standing: Standing,
    /// What to log once the donor has proved itself.
    news: Option<&'static str>,
}

/// The control connection of an epoch.
struct Control {
    socket: Arc<Socket>,
    /// They stay open until after a goodbye, as the donor ends the epoch when one closes.
    _data_sockets: [Arc<Socket>; 2],
    to_donor: Signer<ToDonor>,
    from_donor: Signer<ToClient>,
    frame: [u8; FRAME_SIZE],
    filled: usize,
}

impl<'a> Session<'a> {
    pub(crate) fn new(device: &'a Arc<Device>, link: &'a Link, transport: &'a dyn Remote) -> Self {
        Self {
            device,
            link,
            transport,
            standing: Standing::default(),
            news: None,
        }
    }

    /// The body of the control thread.
    pub(crate) fn keep_connected(&mut self) {
        let _scope = Scope::no_reclaim();
        let (link, mut back_off, mut stride) = (self.link, 0, 1);
        while !link.is_stopping() {
            link.routes.begin_attempt();
            self.standing.epoch += stride;
            let (control, began) = (self.begin_epoch(), task::now());
            // A machine that is restored from a snapshot must get past the epochs that followed that.
            let stale = refusal(Cause::TurnedAway, Verdict::StaleEpoch as u8);
            stride = match control.as_ref().err() == Some(&stale) {
                true => LONGEST_STRIDE.min(2 * stride),
                false => 1,
            };
            match control {
                Ok(mut control) => {
                    let result = self.converse(&mut control);
                    self.end_epoch(result);
                    if result.is_ok() {
                        self.say_goodbye(&mut control);
                    }
                }
                Err(refusal) => {
                    // The status tells of the settled route only.
                    if !link.routes.end_trial(Err(refusal)) {
                        self.device.lock().pager.store_is_silent(link.id);
                        self.set_cause(refusal);
                    }
                    link.count_attempt();
                }
            }
            let lasted = task::now() >= began + LONGEST_BACK_OFF;
            back_off = if lasted {
                0
            } else {
                (2 * back_off).clamp(FIRST_BACK_OFF, LONGEST_BACK_OFF)
            };
            link.event.wait_for(Some(task::now() + back_off), || {
                (link.is_stopping() || link.routes.has_offer()).then_some(())
            });
        }
    }

    fn begin_epoch(&mut self) -> Result<Control, Refusal> {
        let (device, link, standing) = (self.device, self.link, &mut self.standing);
        let no_memory = blame(Cause::Unreachable);
        link.forget_failure();
        let proven_key = standing.proven_key.clone();
        let Opened {
            socket,
            features,
            instance,
            welcome,
            leases,
            session_key,
        } = handshake::open(
            device,
            link,
            &link.event,
            Channel::Control,
            &standing.leases.clone(),
            standing,
        )?;
        if let Err(refusal) = follow::admit(device, link, standing.leases.session, &welcome) {
            // The donor itself may still lack the key that this daemon has proved.
            standing.proven_key = proven_key;
            return Err(refusal);
        }
        device.lock().port(link.id).instance = Some(instance);
        if link.wants_rdma && !welcome.rdma && standing.leases.session == 0 {
            return Err(refusal(Cause::DonorLacksRdma, 0u8));
        }
        let mut open = |lane, channel| {
            let event = link.lane_event(lane);
            handshake::open(device, link, event, channel, &leases, standing)
                .map(|opened| opened.socket)
        };
        let sockets = [
            open(Lane::Fault, Channel::Fault)?,
            open(Lane::Bulk, Channel::Bulk)?,
        ];
        let epoch = Epoch {
            sockets: &sockets,
            key: &session_key,
            donor_has_rdma: welcome.rdma,
            donor_has_scratch: features.has(Features::PROBES),
        };
        self.transport.begin(device, &epoch).map_err(&no_memory)?;
        let known = core::mem::replace(&mut standing.leases, leases).session;
        let domain = u64::decode(&Hmac::hmac(&[0; 32], &[welcome.domain.raw()])).unwrap_or(0);

        let gauges = Gauges::new([&sockets[0], &sockets[1], &socket].map(Arc::clone));
        let mut state = device.lock();
        let port = state.port(link.id);
        (port.protocol, port.features, port.gauges) =
            (standing.version as u16, features, Some(gauges));
        (port.up, port.status.domain) = (true, welcome.domain);
        port.status.previous_key = welcome.verdict == Verdict::AcceptedPreviousKey;
        // The top bit stays clear, as the disk's domain is all ones.
        state.pager.store_up(
            link.id,
            domain >> 1,
            known == welcome.session,
            &welcome.load,
        );
        device.hand_off(state);
        // No epoch may have got as far as the log since it lost its pages.
        self.news = match self.news {
            _ if known == 0 => Some("is connected"),
            _ if known != welcome.session => Some("is back, without its pages"),
            news => news.or(Some("is back, with its pages")),
        };
        Ok(Control {
            socket,
            _data_sockets: sockets,
            to_donor: Signer::new(*session_key),
            from_donor: Signer::new(*session_key),
            frame: [0; FRAME_SIZE],
            filled: 0,
        })
    }

    /// Runs an epoch until it fails, or the link is stopped.
    fn converse(&mut self, control: &mut Control) -> Result {
        let (link, mut next_ping) = (self.link, 0);
        loop {
            let seen = link.event.count();
            if link.is_stopping() {
                return Ok(());
            }
            self.notice_proof();
            link.check()?;
            let mut count = 0;
            while let Some(message) = (count < MESSAGES_IN_TURN)
                .then(|| control.receive())
                .transpose()?
                .flatten()
            {
                self.take_message(message)?;
                count += 1;
            }
            let now = task::now();
            if now >= next_ping {
                next_ping = now + Micros::from(HEARTBEAT_MS) * MS;
                self.send(control, &ToDonor::Ping { token: now })?;
            }
            let limit = count + MESSAGES_IN_TURN;
            while let Some(message) = (count < limit)
                .then(|| self.next_message())
                .transpose()?
                .flatten()
            {
                self.send(control, &message)?;
                count += 1;
            }
            match count < MESSAGES_IN_TURN {
                true => link
                    .event
                    .wait(seen, Some(next_ping.saturating_sub(task::now()))),
                false => task::yield_cpu(),
            }
        }
    }

    fn take_message(&self, message: ToClient) -> Result {
        if let ToClient::Rdma { message } = message {
            return self.transport.take_message(self.device, message);
        }
        if let (ToClient::Pong { token, .. }, None) = (message, self.news) {
            follow::still_works(self.link, token);
        }
        let (id, now, mut state) = (self.link.id, task::now(), self.device.lock());
        match message {
            ToClient::Pong {
                token,
                load,
                vitals,
            } => {
                state.pager.vitals(id, &vitals);
                state.pager.report(id, &load, now.saturating_sub(token))
            }
            ToClient::Leased {
                slab,
                granted,
                load,
            } => state.pager.leased(id, slab, granted, &load),
            ToClient::Rdma { .. } => {}
        }
        self.device.hand_off(state);
        Ok(())
    }

    fn next_message(&self) -> Result<Option<ToDonor>> {
        let (device, id) = (self.device, self.link.id);
        let mut state = device.lock();
        let order = state.pager.poll_order(id);
        device.hand_off(state);
        Ok(match order {
            Some(Order::Disconnect) => return Err(sys::error(bindings::ETIMEDOUT)),
            Some(Order::DropQueuePairs) => {
                self.transport.drop_queue_pairs();
                // Other orders may wait behind it.
                self.link.event.signal();
                None
            }
            Some(Order::Lease(slab)) => Some(ToDonor::Lease { slab }),
            Some(Order::Release(slab)) => Some(ToDonor::Release { slab }),
            Some(Order::Keep { first, bits }) => Some(ToDonor::Keep { first, bits }),
            None => self
                .transport
                .next_message(device)
                .map(|message| ToDonor::Rdma { message })
                .or_else(|| {
                    let frames = device.lock().pager.poll_announcement(id)?;
                    Some(ToDonor::Announce { frames })
                }),
        })
    }

    fn send(&self, control: &mut Control, message: &ToDonor) -> Result {
        let frame = control.to_donor.seal::<Hmac>(message);
        Exchange {
            socket: &control.socket,
            event: &self.link.event,
            link: self.link,
            deadline: task::now() + CONTROL_LIMIT,
        }
        .send(&frame)
    }

    fn set_cause(&self, Refusal { cause, detail }: Refusal) {
        let mut state = self.device.lock();
        let status = &mut state.port(self.link.id).status;
        (status.cause, status.detail) = (cause, detail);
    }

    /// An attempt to connect has succeeded only once a page has gone both ways.
    fn notice_proof(&mut self) {
        let (device, link) = (self.device, self.link);
        if let Some(news) = self
            .news
            .take_if(|_| !device.lock().pager.is_proving(link.id))
        {
            self.set_cause(refusal(Cause::None, 0u8));
            follow::settle(device, link);
            link.count_attempt();
            log!(device, "donor {} {news}", link.route().label);
        }
    }

    fn end_epoch(&self, result: Result) {
        let (device, link) = (self.device, self.link);
        let mut state = device.lock();
        let error = result
            .err()
            .map(|error| match state.pager.drops_pages(link.id) {
                true => sys::error(bindings::EMSGSIZE),
                false => error,
            });
        let port = state.port(link.id);
        (port.up, port.gauges) = (false, None);
        if let Some(error) = error {
            Refusal {
                cause: port.status.cause,
                detail: port.status.detail,
            } = blame(Cause::Unreachable)(error);
        }
        match result == Err(sys::error(bindings::EKEYEXPIRED)) {
            true => state.pager.store_paused(link.id),
            false => state.pager.store_down(link.id),
        }
        device.hand_off(state);
        self.transport.end(device);
        if self.news.is_some() {
            let why = blame(Cause::Unreachable)(error.unwrap_or(EINTR));
            link.routes.end_trial(Err(why));
            link.count_attempt();
        } else if let Some(error) = error {
            log!(
                device,
                "lost the connection to donor {}: {error:?}",
                link.route().label
            );
        }
    }

    /// Waits for the donor to hang up, as a reset could overtake the message.
    fn say_goodbye(&self, control: &mut Control) {
        if self.send(control, &ToDonor::Goodbye).is_ok() {
            let deadline = Some(task::now() + CONTROL_LIMIT);
            (self.link.event).wait_for(deadline, || control.socket.check().err());
        }
    }
}

impl Control {
    fn receive(&mut self) -> Result<Option<ToClient>> {
        while self.filled < FRAME_SIZE {
            match self.socket.receive(&mut self.frame[self.filled..])? {
                0 => return Ok(None),
                more => self.filled += more,
            }
        }
        self.filled = 0;
        self.from_donor
            .open::<Hmac>(&self.frame)
            .map(Some)
            .map_err(|_| sys::error(bindings::EPROTO))
    }
}
