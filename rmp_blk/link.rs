// SPDX-License-Identifier: GPL-2.0

//! The connections to one donor, and the threads that keep them: one for each lane, and one that
//! connects, sends heartbeats and orders, and reconnects. None of them waits for memory.

use crate::device::Device;
use crate::handshake::{self, Exchange, Opened, Standing};
use crate::lane::{DataLane, Shortcut};
use crate::rdma::Rdma;
use crate::state::LANES;
use crate::sys::crypto::Hmac;
use crate::sys::net::{Namespace, Socket};
use crate::sys::task::{self, Bell, Scope, MS, SECOND};
use crate::{blame, refusal, sys};
use kernel::sync::atomic::{Acquire, Atomic, Relaxed, Release};
use kernel::sync::{Arc, ArcBorrow};
use kernel::{bindings, prelude::*};
use rmp_pager::{Lane, Micros, Order, StoreId};
use rmp_proto::abi::{AddServer, Cause, Endpoint, Refusal, Transport};
use rmp_proto::control::{Signer, ToClient, ToDonor, FRAME_SIZE, HEARTBEAT_MS};
use rmp_proto::handshake::{Channel, Verdict};
use rmp_proto::{Crypto, Text, Wire};

const FIRST_BACK_OFF: Micros = 20 * MS;
const LONGEST_BACK_OFF: Micros = SECOND;
/// How long a control message, or a goodbye, may take.
const CONTROL_LIMIT: Micros = SECOND;
/// Control messages that are taken in, or sent, before the other things get a turn.
const MESSAGES_IN_TURN: usize = 64;

pub(crate) struct Link {
    pub(crate) id: StoreId,
    pub(crate) label: Text<264>,
    pub(crate) endpoint: Endpoint,
    pub(crate) namespace: Namespace,
    /// For the control thread, and for whoever waits to see how an attempt to connect ends.
    pub(crate) bell: Arc<Bell>,
    pub(crate) attempt_bell: Arc<Bell>,
    pub(crate) attempts: Atomic<u32>,
    pub(crate) lanes: [Pin<KBox<DataLane>>; 2],
    pub(crate) rdma: Option<Pin<KBox<Rdma>>>,
    /// Why this epoch must end, as a negative errno, or 0.
    failure: Atomic<i32>,
    stopping: Atomic<bool>,
}

/// The control connection of an epoch.
struct Control {
    socket: Socket,
    /// They stay open until after a goodbye, as the donor ends the epoch when one closes.
    _data_sockets: [Arc<Socket>; 2],
    to_donor: Signer<ToDonor>,
    from_donor: Signer<ToClient>,
    frame: [u8; FRAME_SIZE],
    filled: usize,
}

impl Link {
    pub(crate) fn new(id: StoreId, server: &AddServer) -> Result<Arc<Self>> {
        let link = Self {
            id,
            label: server.label,
            endpoint: server.endpoint,
            namespace: Namespace::current(),
            bell: Bell::new()?,
            attempt_bell: Bell::new()?,
            attempts: Atomic::new(0),
            lanes: [DataLane::new()?, DataLane::new()?],
            rdma: (server.transport == Transport::Rdma)
                .then(Rdma::new)
                .transpose()?,
            failure: Atomic::new(0),
            stopping: Atomic::new(false),
        };
        Ok(Arc::new(link, GFP_KERNEL)?)
    }

    /// Ends the epoch soon. The link reconnects by itself.
    pub(crate) fn fail(&self, error: Error) {
        let _ = self.failure.cmpxchg(0, error.to_errno(), Relaxed);
        self.bell.ring();
    }

    /// Has every thread of the link return.
    pub(crate) fn stop(&self) {
        self.stopping.store(true, Release);
        self.bell.ring();
        self.lanes.iter().for_each(|lane| lane.bell.ring());
        self.rdma.iter().for_each(|rdma| rdma.bell.ring());
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Acquire)
    }

    /// The body of the control thread.
    pub(crate) fn keep_connected(self: ArcBorrow<'_, Self>, device: &Arc<Device>) {
        let _scope = Scope::no_reclaim();
        let (mut standing, mut back_off) = (Standing::default(), 0);
        while !self.is_stopping() {
            let (control, began) = (self.begin_epoch(device, &mut standing), task::now());
            let Refusal { cause, detail } = control
                .as_ref()
                .map_or_else(|refusal| *refusal, |_| refusal(Cause::None, 0u8));
            let mut state = device.lock();
            let status = &mut state.port(self.id).status;
            (status.cause, status.detail) = (cause, detail);
            drop(state);
            self.attempts.fetch_add(1, Release);
            self.attempt_bell.ring();
            if let Ok(mut control) = control {
                let result = self.converse(device, &mut control);
                self.end_epoch(device, result);
                if result.is_ok() {
                    self.say_goodbye(&mut control);
                }
            }
            let lasted = task::now() >= began + LONGEST_BACK_OFF;
            back_off = if lasted {
                0
            } else {
                (2 * back_off).clamp(FIRST_BACK_OFF, LONGEST_BACK_OFF)
            };
            self.bell.wait_for(Some(task::now() + back_off), || {
                self.is_stopping().then_some(())
            });
        }
    }

    fn begin_epoch(
        self: ArcBorrow<'_, Self>,
        device: &Arc<Device>,
        standing: &mut Standing,
    ) -> Result<Control, Refusal> {
        standing.epoch += 1;
        self.failure.store(0, Relaxed);
        let Opened {
            socket,
            welcome,
            session_key,
        } = handshake::open(
            device,
            &self,
            &self.bell,
            Channel::Control,
            standing.session,
            standing,
        )?;
        if self.rdma.is_some() && !welcome.rdma && standing.session == 0 {
            return Err(refusal(Cause::DonorLacksRdma, 0u8));
        }
        let mut open = |lane: Lane, channel| {
            let opened = handshake::open(
                device,
                &self,
                &self.lanes[lane as usize].bell,
                channel,
                welcome.session,
                standing,
            )?;
            let shortcut = Shortcut {
                device: device.clone(),
                link: self.into(),
                lane,
            };
            Arc::new(opened.socket, GFP_KERNEL)
                .and_then(|socket| Ok((socket, Arc::new(shortcut, GFP_KERNEL)?)))
                .map_err(|error| blame(Cause::Unreachable)(error.into()))
        };
        let sockets = [
            open(Lane::Fault, Channel::Fault)?,
            open(Lane::Bulk, Channel::Bulk)?,
        ];
        self.lanes
            .iter()
            .zip(sockets.clone())
            .for_each(|(lane, (socket, shortcut))| lane.attach(socket, shortcut));
        let known = core::mem::replace(&mut standing.session, welcome.session);
        let domain = u64::decode(&Hmac::hmac(&[0; 32], &[welcome.domain.raw()])).unwrap_or(0);

        let mut state = device.lock();
        let port = state.port(self.id);
        (port.up, port.status.domain) = (true, welcome.domain);
        port.status.previous_key = welcome.verdict == Verdict::AcceptedPreviousKey;
        // The top bit stays clear, as the disk's domain is all ones.
        state.pager.store_up(
            self.id,
            domain >> 1,
            known == welcome.session,
            &welcome.load,
        );
        device.hand_off(state);
        match known {
            0 => log!(device, "donor {} is connected", self.label),
            _ if known == welcome.session => {
                log!(device, "donor {} is back, with its pages", self.label)
            }
            _ => log!(device, "donor {} is back, without its pages", self.label),
        }
        if let Some(rdma) = self.rdma.as_ref().filter(|_| welcome.rdma) {
            rdma.begin(&session_key);
        }
        Ok(Control {
            socket,
            _data_sockets: sockets.map(|(socket, _)| socket),
            to_donor: Signer::new(*session_key),
            from_donor: Signer::new(*session_key),
            frame: [0; FRAME_SIZE],
            filled: 0,
        })
    }

    /// Runs an epoch until it fails, or the link is stopped.
    fn converse(&self, device: &Device, control: &mut Control) -> Result {
        let mut next_ping = 0;
        loop {
            let rings = self.bell.rings();
            if self.is_stopping() {
                return Ok(());
            }
            kernel::error::to_result(self.failure.load(Relaxed))?;
            let mut count = 0;
            while let Some(message) = (count < MESSAGES_IN_TURN)
                .then(|| control.receive())
                .transpose()?
                .flatten()
            {
                self.take_message(device, message)?;
                count += 1;
            }
            let now = task::now();
            if now >= next_ping {
                next_ping = now + Micros::from(HEARTBEAT_MS) * MS;
                self.send(control, &ToDonor::Ping { token: now })?;
            }
            let limit = count + MESSAGES_IN_TURN;
            while let Some(message) = (count < limit)
                .then(|| self.next_message(device))
                .transpose()?
                .flatten()
            {
                self.send(control, &message)?;
                count += 1;
            }
            match count < MESSAGES_IN_TURN {
                true => self
                    .bell
                    .wait(rings, Some(next_ping.saturating_sub(task::now()))),
                false => task::yield_cpu(),
            }
        }
    }

    fn take_message(&self, device: &Device, message: ToClient) -> Result {
        if let ToClient::Rdma { message } = message {
            return self
                .rdma
                .as_ref()
                .ok_or_else(|| sys::error(bindings::EPROTO))?
                .take_message(device, self.id, message);
        }
        let (now, mut state) = (task::now(), device.lock());
        match message {
            ToClient::Pong { token, load } => {
                state
                    .pager
                    .report(self.id, &load, now.saturating_sub(token))
            }
            ToClient::Leased {
                slab,
                granted,
                load,
            } => state.pager.leased(self.id, slab, granted, &load),
            ToClient::Rdma { .. } => {}
        }
        device.hand_off(state);
        Ok(())
    }

    fn next_message(&self, device: &Device) -> Result<Option<ToDonor>> {
        let mut state = device.lock();
        let order = state.pager.poll_order(self.id);
        device.hand_off(state);
        Ok(match order {
            Some(Order::Disconnect) => return Err(sys::error(bindings::ETIMEDOUT)),
            Some(Order::Lease(slab)) => Some(ToDonor::Lease { slab }),
            Some(Order::Release(slab)) => Some(ToDonor::Release { slab }),
            Some(Order::Keep { first, bits }) => Some(ToDonor::Keep { first, bits }),
            None => self
                .rdma
                .as_ref()
                .and_then(|rdma| rdma.next_message(device, self.id))
                .map(|message| ToDonor::Rdma { message })
                .or_else(|| {
                    let frames = device.lock().pager.poll_announcement(self.id)?;
                    Some(ToDonor::Announce { frames })
                }),
        })
    }

    fn send(&self, control: &mut Control, message: &ToDonor) -> Result {
        let frame = control.to_donor.seal::<Hmac>(message);
        Exchange {
            socket: &control.socket,
            bell: &self.bell,
            link: self,
            deadline: task::now() + CONTROL_LIMIT,
        }
        .send(&frame)
    }

    fn end_epoch(&self, device: &Device, result: Result) {
        let mut state = device.lock();
        let port = state.port(self.id);
        port.up = false;
        if let Err(error) = result {
            Refusal {
                cause: port.status.cause,
                detail: port.status.detail,
            } = blame(Cause::Unreachable)(error);
        }
        state.pager.store_down(self.id);
        device.hand_off(state);
        self.lanes.iter().for_each(|lane| lane.detach());
        let interrupt = |halted| {
            device.lock().interrupt(self.id, halted);
            LANES
                .into_iter()
                .for_each(|lane| device.pump(device.lock(), lane));
        };
        // Halting SoftRoCE can wait for memory, which the other flights must be free to yield.
        interrupt(false);
        if let Some(rdma) = &self.rdma {
            rdma.end(device, self.id);
            interrupt(true);
        }
        if let Err(error) = result {
            log!(
                device,
                "lost the connection to donor {}: {error:?}",
                self.label
            );
        }
    }

    /// Waits for the donor to hang up, as a reset could overtake the message.
    fn say_goodbye(&self, control: &mut Control) {
        if self.send(control, &ToDonor::Goodbye).is_ok() {
            self.bell.wait_for(Some(task::now() + CONTROL_LIMIT), || {
                control.socket.check().err()
            });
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
