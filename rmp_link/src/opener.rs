// SPDX-License-Identifier: MIT OR GPL-2.0

//! Opens an epoch's queues one after another, while the control connection has nothing to do.
//!
//! No read waits for that, and a failure ends no epoch: a shard without a queue leaves the donor to
//! the pager.

use crate::limits::{CONTROL_RETRY, QUEUE_RETRY};
use crate::{dialer::Dialer, Client, Errno, Work};
use rmp_pager::Micros;
use rmp_proto::abi::{Endpoint, Refusal};
use rmp_proto::handshake::Channel;

#[derive(Default)]
pub(crate) struct QueueOpener {
    wanted: u8,
    opened: u8,
    retry_at: Micros,
    /// While the host's work is for a queue: when the control connection must next have a turn.
    turn_until: Option<Micros>,
}

impl QueueOpener {
    pub(crate) fn new(wanted: u8) -> Self {
        Self {
            wanted,
            ..Self::default()
        }
    }

    pub(crate) fn has_turn(&self) -> bool {
        self.turn_until.is_some()
    }

    /// What to do in place of waiting until then.
    pub(crate) fn take_turn<R>(
        &mut self,
        client: &impl Client,
        dialer: &mut Dialer,
        endpoint: &Endpoint,
        until: Micros,
    ) -> Work<R> {
        if self.opened == self.wanted || client.now() < self.retry_at {
            return Work::Wait(Channel::Control, until);
        }
        self.turn_until = Some(until);
        match dialer.deadline() {
            None => dialer.begin_queue(client),
            Some(_) => self.go_on(client, dialer, endpoint, Ok(false)),
        }
    }

    /// `last` says whether the last work had to wait.
    pub(crate) fn go_on<R>(
        &mut self,
        client: &impl Client,
        dialer: &mut Dialer,
        endpoint: &Endpoint,
        last: Result<bool, Errno>,
    ) -> Work<R> {
        let now = client.now();
        let mut step = || -> Result<_, Refusal> {
            match (last?, dialer.deadline()) {
                (true, Some((_, by))) if now >= by => Err(Errno::ETIMEDOUT.into()),
                (true, Some(_)) => Ok(Some(Work::Wait(Channel::Control, now + CONTROL_RETRY))),
                _ => dialer.poll(client, endpoint),
            }
        };
        let soon = match step() {
            Ok(Some(Work::Wait(_, soon))) => soon,
            Ok(Some(Work::AttachQueue(_))) => {
                self.opened += 1;
                return Work::AttachQueue(self.opened - 1);
            }
            Ok(Some(work)) => return work,
            Ok(None) => now,
            Err(_) => {
                dialer.abandon_queue();
                self.retry_at = now + QUEUE_RETRY;
                return Work::CloseQueue;
            }
        };
        let until = self.turn_until.take().map_or(soon, |it| it.min(soon));
        Work::Wait(Channel::Control, until)
    }
}
