// SPDX-License-Identifier: MIT OR GPL-2.0

//! Compares looks at a donor's sockets, to tell its delays from the client's own, and slow from silent.

use crate::{Host, Transfers, LANES};
use rmp_pager::{Flow, Gauge, StoreId};
use rmp_proto::control::Resends;

/// One socket's state. Its totals wrap.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// Bytes that have arrived.
    pub received: u32,
    /// Those that the client has read.
    pub taken: u32,
    /// Bytes that the peer has acknowledged.
    pub acked: u32,
    /// Whether it has yet to acknowledge some.
    pub has_unacked: bool,
    /// Whether the client has yet to read some.
    pub has_unread: bool,
    /// The most data in one packet.
    pub packet_bytes: u32,
    /// Of the client's segments.
    pub resends: Resends,
}

/// The last look at an epoch's sockets: by lane, and then the control connection's.
pub struct Meter(pub [Reading; 3]);

/// Whether bytes have lain unread since the last look.
fn is_neglected(last: &Reading, now: &Reading) -> bool {
    now.has_unread && now.taken == last.taken
}

fn resends(readings: &[Reading]) -> Resends {
    (readings.iter()).fold(Resends::default(), |all, it| all.plus(it.resends))
}

impl Meter {
    /// Takes in a new look, and returns what the pager should observe.
    pub fn read<H: Host>(&mut self, now: [Reading; 3], all: &Transfers<H>, id: StoreId) -> Gauge {
        let last = core::mem::replace(&mut self.0, now);
        let lanes = LANES.map(|lane| {
            let (last, now) = (&last[lane as usize], &now[lane as usize]);
            let outbox = all.outbox(id, lane);
            let owes = outbox.is_owed_a_reply() || now.has_unacked || outbox.has_posted();
            Flow {
                // The kernel of a frozen donor acknowledges too, but all at once.
                moving: now.received != last.received
                    || (now.acked != last.acked && now.has_unacked),
                held_up_here: !owes || is_neglected(last, now),
                one_sided: outbox.has_posted() && all.has_pairs(id),
            }
        });
        Gauge {
            lanes,
            heartbeat_unread: is_neglected(&last[2], &now[2]),
            packet_bytes: now[0].packet_bytes.max(now[1].packet_bytes),
            resends: resends(&now).since(resends(&last)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{testing::*, Client, Sender};
    use rmp_pager::Lane;

    #[test]
    fn a_delay_is_the_donors_only_while_it_owes_a_reply_that_has_not_come() {
        let (device, mut sender) = (Device::connected(), Sender::new(0, Lane::Fault).unwrap());
        let mut meter = Meter(Default::default());
        let mut read = |received| {
            let now = Reading {
                received,
                has_unread: received > 0,
                ..Reading::default()
            };
            let flow = device.with(|_, links| meter.read([now; 3], links.transfers(), 0).lanes[0]);
            (flow.held_up_here, flow.moving)
        };
        device.enqueue(Lane::Fault, false, 0..1);
        device.send(&mut sender, 1);
        assert_eq!(read(0), (true, false));
        device.send(&mut sender, usize::MAX);
        assert_eq!(read(0), (false, false));
        assert_eq!([read(8), read(8)], [(true, true), (true, false)]);
    }
}
