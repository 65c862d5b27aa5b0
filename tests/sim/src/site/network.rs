// SPDX-License-Identifier: MIT OR GPL-2.0

//! The TCP connections to one donor. Each way of each keeps its order, and nothing else does.
//!
//! What the client has sent can still arrive long after it has closed the connection.

use super::{Context, Step, Store, Verdict};
use crate::clock::{MS, SECOND};
use rmp_link::Reading;
use rmp_pager::Micros;
use rmp_proto::control::Resends;
use std::collections::VecDeque;

/// TCP's shortest time-out.
const RETRANSMISSION: Micros = 200 * MS;
/// How long a connection that is kept alive stays idle.
const KEEP_ALIVE: Micros = 2_000_000;
/// How long the last packets of a connection that has been given up may take.
const AFTERLIFE: Micros = 2 * SECOND;

/// Names a connection.
pub(crate) type Wire = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    ToDonor,
    ToClient,
}

/// One message. Only its bytes are seen by the code under test.
#[derive(Default)]
pub(super) struct Packet {
    /// A packet without any is the end of the connection.
    pub bytes: Vec<u8>,
    pub has_pages: bool,
    /// For how long it occupies its connection.
    pub time: Micros,
    /// The pages of a request that are no checks.
    pub counted: u64,
    /// What the checks must know of a reply.
    pub verdict: Verdict,
}

impl Packet {
    pub fn of(bytes: Vec<u8>) -> Self {
        Self {
            bytes,
            ..Self::default()
        }
    }
}

#[derive(Default)]
struct Pipe {
    packets: VecDeque<Packet>,
    busy_until: Micros,
    /// When the last of them is due.
    due_at: Micros,
    /// So many would have arrived, but for a partition.
    held_up: usize,
    /// Nothing more gets through.
    is_blocked: bool,
}

#[derive(Default)]
struct Connection {
    wire: Wire,
    pipes: [Pipe; 2],
    used_at: Micros,
    is_kept_alive: bool,
    has_reached_donor: bool,
    is_closed: bool,
    reading: Reading,
}

#[derive(Default)]
pub(super) struct Network {
    connections: Vec<Connection>,
    dialled: Wire,
}

impl Network {
    fn find(&mut self, wire: Wire) -> Option<&mut Connection> {
        self.connections.iter_mut().find(|it| it.wire == wire)
    }

    pub fn dial(&mut self, now: Micros) -> Wire {
        self.dialled += 1;
        let wire = self.dialled;
        self.connections.push(Connection {
            wire,
            used_at: now,
            ..Connection::default()
        });
        wire
    }

    /// Has TCP test a connection whenever it is idle, as the driver does for a shard's queue.
    pub fn keep_alive(&mut self, wire: Wire) {
        (self.find(wire).into_iter()).for_each(|it| it.is_kept_alive = true);
    }

    pub fn send(
        &mut self,
        context: &mut Context,
        store: &Store,
        wire: Wire,
        way: Way,
        packet: Packet,
    ) {
        let Some(connection) = self.find(wire) else {
            return;
        };
        let (now, path) = (context.clock.now(), &store.path);
        let mut idle = now - std::mem::replace(&mut connection.used_at, now);
        if connection.is_kept_alive {
            idle = idle.min(KEEP_ALIVE);
        }
        let pipe = &mut connection.pipes[way as usize];
        pipe.is_blocked |= path.forgets_after.is_some_and(|limit| idle > limit)
            || (packet.has_pages && path.drops(way == Way::ToDonor));
        if pipe.is_blocked {
            return;
        }
        pipe.busy_until = pipe.busy_until.max(now) + packet.time;
        let mut due_at = pipe.busy_until + context.journey(store);
        if way == Way::ToDonor {
            let resends = &mut connection.reading.resends;
            resends.out_of += 1;
            if context.clock.chance(path.loss_percent) {
                resends.all += 1;
                due_at += RETRANSMISSION;
            }
        }
        pipe.due_at = pipe.due_at.max(due_at);
        pipe.packets.push_back(packet);
        context.after(pipe.due_at - now, Step::Arrive(wire, way));
    }

    /// The client is done with a connection. The donor may not hear of that for a while.
    pub fn close(&mut self, context: &mut Context, wire: Wire) {
        self.connections
            .retain(|it| it.wire != wire || it.has_reached_donor);
        let Some(connection) = self.find(wire) else {
            return;
        };
        connection.is_closed = true;
        connection.pipes[Way::ToDonor as usize]
            .packets
            .push_back(Packet::default());
        let pending = connection.pipes[Way::ToDonor as usize]
            .due_at
            .saturating_sub(context.clock.now());
        let delay = pending + context.clock.rng.u64(..=AFTERLIFE);
        context.after(delay, Step::Arrive(wire, Way::ToDonor));
    }

    /// The next packet of one way, and whether it is the first to reach the donor.
    pub fn arrive(&mut self, wire: Wire, way: Way, is_open: bool) -> Option<(Packet, bool)> {
        let connection = self.find(wire)?;
        let pipe = &mut connection.pipes[way as usize];
        if !is_open {
            pipe.held_up += 1;
            return None;
        }
        let packet = pipe.packets.pop_front()?;
        let is_first = !std::mem::replace(&mut connection.has_reached_donor, true);
        match way {
            Way::ToClient => connection.reading.received += packet.bytes.len() as u32,
            Way::ToDonor if packet.bytes.is_empty() => {
                self.connections.retain(|it| it.wire != wire)
            }
            Way::ToDonor => connection.reading.acked += packet.bytes.len() as u32,
        }
        Some((packet, is_first))
    }

    /// What was held up arrives within `spread`, and races with any reconnection.
    pub fn release(&mut self, context: &mut Context, spread: Micros) {
        for connection in &mut self.connections {
            let spread = if connection.is_closed {
                AFTERLIFE
            } else {
                spread
            };
            for way in [Way::ToDonor, Way::ToClient] {
                for _ in 0..std::mem::take(&mut connection.pipes[way as usize].held_up) {
                    let delay = context.clock.rng.u64(..=spread);
                    context.after(delay, Step::Arrive(connection.wire, way));
                }
            }
        }
    }

    /// Drops a crashed donor's last answers. To the pager, one that arrived after the crash would be
    /// the same as one that arrived just before.
    pub fn lose_answers(&mut self) {
        for connection in &mut self.connections {
            connection.pipes[Way::ToClient as usize].packets.clear();
        }
    }

    /// What the client has sent again since the last call.
    pub fn take_resends(&mut self, wire: Wire) -> Resends {
        (self.find(wire)).map_or(Resends::default(), |it| {
            std::mem::take(&mut it.reading.resends)
        })
    }

    /// What the client's kernel would say of a socket.
    pub fn look(&mut self, wire: Wire, now: Micros, is_open: bool) -> Reading {
        let Some(Connection {
            pipes: [out, _],
            reading,
            ..
        }) = self.find(wire)
        else {
            return Reading::default();
        };
        // Part of a long message has gone.
        reading.acked += u32::from(is_open && out.busy_until > now);
        Reading {
            taken: reading.received,
            has_unacked: out.is_blocked || !out.packets.is_empty(),
            packet_bytes: 1448,
            ..*reading
        }
    }
}
