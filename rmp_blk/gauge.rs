// SPDX-License-Identifier: GPL-2.0

//! Looks at a donor's sockets, to tell its delays from the client's own, and slow from silent.

use crate::state::Outbox;
use crate::sys::net::{Reading, Socket};
use kernel::sync::Arc;
use rmp_pager::{Flow, Gauge};
use rmp_proto::control::Resends;

/// The session has references to the sockets too, so none is closed under the device's lock.
pub(crate) struct Gauges {
    /// By lane, and then the control connection.
    sockets: [Arc<Socket>; 3],
    last: [Reading; 3],
}

/// Whether bytes have lain unread since the last look.
fn is_neglected(last: &Reading, now: &Reading) -> bool {
    now.has_unread && now.taken == last.taken
}

fn resends(readings: &[Reading]) -> Resends {
    let each = readings.iter().map(|it| Resends {
        all: it.resent,
        needless: it.resent_needlessly,
        out_of: it.segments,
    });
    each.fold(Resends::default(), Resends::plus)
}

impl Gauges {
    pub(crate) fn new(sockets: [Arc<Socket>; 3]) -> Self {
        let last = sockets.each_ref().map(|socket| socket.look());
        Self { sockets, last }
    }

    pub(crate) fn read(&mut self, outboxes: &[Outbox; 2], has_pairs: bool) -> Gauge {
        let now = self.sockets.each_ref().map(|socket| socket.look());
        let last = core::mem::replace(&mut self.last, now);
        let flow = |lane: usize| {
            let (last, now, outbox) = (&last[lane], &now[lane], &outboxes[lane]);
            let posted = outbox.posted.len() > 0;
            let owes = outbox.unanswered > u8::from(outbox.sending) || now.has_unacked || posted;
            Flow {
                // The kernel of a frozen donor acknowledges too, but all at once.
                moving: now.received != last.received
                    || (now.acked != last.acked && now.has_unacked),
                held_up_here: !owes || is_neglected(last, now),
                one_sided: posted && has_pairs,
            }
        };

        Gauge {
            lanes: [flow(0), flow(1)],
            heartbeat_unread: is_neglected(&last[2], &now[2]),
            packet_bytes: now[0].packet_bytes.max(now[1].packet_bytes),
            resends: resends(&now).since(resends(&last)),
        }
    }
}
