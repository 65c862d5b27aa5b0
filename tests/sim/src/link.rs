// SPDX-License-Identifier: MIT OR GPL-2.0

//! The connections to one store, and both ends' part in keeping them.
//!
//! Transfers overtake each other freely. Control messages keep their order. Whatever was sent under
//! an epoch can still reach the store after the client has given up on it, until the store has
//! confirmed the next one.

use crate::callers::Caller;
use crate::clock::{MS, SECOND};
use crate::page::Page;
use crate::path::Rdma;
use crate::store::{Damage, Store};
use crate::world::{Event, World};
use rmp_pager::{Flow, Gauge, Lane, Micros, Order, Outcome, SlabId, StoreId, Ticket, Transfer};
use rmp_proto::control::{Load, Resends, SpillHealth, Vitals, HEARTBEAT_MS};
use rmp_proto::data::SCRATCH_SLAB;
use std::collections::VecDeque;

const LONGEST_BACK_OFF: Micros = 2 * SECOND;
/// TCP's shortest time-out.
const RETRANSMISSION: Micros = 200 * MS;

#[derive(Debug)]
pub(crate) enum Message {
    /// The client tries to connect.
    Connect,
    /// The client notices that its connections are dead.
    Reset,
    /// The client's heartbeat is due.
    Heartbeat,
    /// A ping, sent at this time, reaches the store.
    Ping(Micros),
    /// The oldest of `Link::orders` reaches the store.
    NextOrder,
    /// The oldest of `Link::replies` reaches the client.
    NextReply,
    Transfer {
        transfer: Transfer<Caller>,
        serial: u64,
        bytes: Page,
    },
    Answer {
        transfer: Transfer<Caller>,
        serial: u64,
        bytes: Option<Page>,
        damaged: bool,
    },
}

enum Reply {
    Pong(Micros),
    Leased(SlabId, bool),
}

pub(crate) struct Link {
    pub store: Store,
    /// Tells it from other stores that have had its id.
    pub identity: u64,
    pub up: bool,
    /// That of the client's connections, or of its next attempt.
    pub epoch: u64,
    /// When it last went up or down.
    pub changed_at: Micros,
    /// When the store last had no room, refused something or was slow.
    pub unfit_at: Micros,
    pub refused_at: Micros,
    /// When it last refused something, returned wrong bytes or reported a failing disk.
    pub bad_answer_at: Micros,
    /// When it last held nothing.
    pub empty_at: Micros,
    pub useless_since: Option<Micros>,
    /// For each lane, when its connection was last used, and whether that is blocked for good.
    used_at: [Micros; 2],
    blocked: [bool; 2],
    /// Transfers that queue pairs have swallowed.
    posted: Vec<(Lane, Message)>,
    retransmissions: u32,
    segments: u32,
    /// The store has lost the client's slabs, and the pager has yet to be told.
    pub wiped: bool,
    /// What a partition is holding up, if there is one.
    pub held_up: Option<Vec<(u64, Message)>>,
    pub unanswered: Vec<(Ticket, u64)>,
    orders: VecDeque<Order>,
    replies: VecDeque<(Reply, Load)>,
    busy_until: [Micros; 2],
    /// The pages that could still join the last message of each lane.
    room_in_message: [usize; 2],
    back_off: Micros,
}

impl World {
    /// Adds a store, and connects to it.
    pub fn add(&mut self, store: Store) -> StoreId {
        let id = self
            .pager
            .add_store(store.kind)
            .expect("there is room for another store");
        self.note(format_args!(
            "add store {id}: {:?} in domain {}, {} slabs",
            store.kind, store.domain, store.capacity
        ));
        let index = usize::from(id);
        if self.links.len() <= index {
            self.links.resize_with(index + 1, || None);
        }
        let identity = self.fresh();
        let previous = self.links[index].replace(Link {
            store,
            identity,
            up: false,
            epoch: identity,
            changed_at: self.agenda.now(),
            unfit_at: 0,
            refused_at: 0,
            bad_answer_at: 0,
            empty_at: 0,
            useless_since: None,
            used_at: [0; 2],
            blocked: [false; 2],
            posted: Vec::new(),
            retransmissions: 0,
            segments: 0,
            wiped: true,
            held_up: None,
            unanswered: Vec::new(),
            orders: VecDeque::new(),
            replies: VecDeque::new(),
            busy_until: [0; 2],
            room_in_message: [0; 2],
            back_off: 0,
        });
        assert!(previous.is_none(), "two stores have the id {id}");
        self.connect(id);
        self.after_call();
        id
    }

    pub(crate) fn link(&mut self, id: StoreId) -> &mut Link {
        self.find_link(id).expect("the store exists")
    }

    pub(crate) fn find_link(&mut self, id: StoreId) -> Option<&mut Link> {
        self.links.get_mut(usize::from(id))?.as_mut()
    }

    pub(crate) fn live_link(&mut self, id: StoreId) -> Option<&mut Link> {
        self.find_link(id).filter(|link| link.up)
    }

    fn connect(&mut self, id: StoreId) {
        let link = self.link(id);
        if !link.store.running || link.held_up.is_some() {
            return self.connect_later(id);
        }
        let resumed = !link.wiped;
        if !resumed {
            self.check_all();
        }
        let (now, slab_pages) = (self.now(), self.settings.slab_pages);
        let link = self.link(id);
        (link.up, link.wiped, link.changed_at, link.back_off) = (true, false, now, 0);
        link.store.epoch = link.epoch;
        (link.used_at, link.blocked) = ([now; 2], [false; 2]);
        link.orders.clear();
        link.replies.clear();
        let (epoch, domain, load) = (link.epoch, link.store.domain, link.store.load(slab_pages));
        self.pager.store_up(id, domain, resumed, &load);
        self.soon(Event::Link(id, epoch, Message::Heartbeat));
        self.soon(Event::PollOrders(id));
    }

    fn connect_later(&mut self, id: StoreId) {
        let shortest = self.back_off;
        let link = self.link(id);
        link.back_off = (2 * link.back_off).clamp(shortest, LONGEST_BACK_OFF);
        let (delay, epoch) = (link.back_off, link.epoch);
        self.agenda
            .after(delay, Event::Link(id, epoch, Message::Connect));
    }

    /// The client drops a store's connections, and starts to reconnect.
    pub(crate) fn drop_link(&mut self, id: StoreId) {
        let (now, epoch) = (self.now(), self.fresh());
        let Some(link) = self.live_link(id) else {
            return;
        };
        link.posted.clear();
        if link.store.path.rdma == Rdma::Stuck {
            link.store.path.rdma = Rdma::Off;
        }
        (link.up, link.epoch, link.changed_at) = (false, epoch, now);
        (link.busy_until, link.room_in_message) = Default::default();
        let unanswered = std::mem::take(&mut link.unanswered);
        self.trouble_at = now;
        self.tally.disconnects += 1;
        self.pager.store_down(id);
        for (ticket, serial) in unanswered {
            self.soon(Event::Finish(ticket, serial, Outcome::Interrupted));
        }
        self.connect_later(id);
    }

    fn send(&mut self, id: StoreId, epoch: u64, wait: Micros, message: Message) {
        let latency = self.store(id).latency;
        let delay = wait + latency + self.rng.u64(..=latency / 2) + self.lag();
        self.agenda.after(delay, Event::Link(id, epoch, message));
    }

    /// Counts a packet, and returns how long it is held up by being lost.
    fn resend_time(&mut self, id: StoreId) -> Micros {
        let percent = self.store(id).path.loss_percent;
        let is_lost = percent > 0 && self.rng.u8(..100) < percent;
        let link = self.link(id);
        link.segments += 1;
        link.retransmissions += u32::from(is_lost);
        RETRANSMISSION * Micros::from(is_lost)
    }

    pub(crate) fn send_transfer(&mut self, lane: Lane, message: Message) {
        let Message::Transfer {
            transfer, serial, ..
        } = message
        else {
            return;
        };
        let (now, most) = (self.now(), self.pager.message_pages(transfer.store));
        let Some(link) = self.live_link(transfer.store) else {
            return;
        };
        if link.unanswered.contains(&(transfer.ticket, serial)) {
            let (path, index) = (link.store.path, lane as usize);
            let is_probe = transfer.slab == SCRATCH_SLAB;
            if path.rdma == Rdma::Stuck && !is_probe {
                return link.posted.push((lane, message));
            }
            if path.rdma == Rdma::Off || is_probe {
                let idle = now - std::mem::replace(&mut link.used_at[index], now);
                link.blocked[index] |= path.forgets_after.is_some_and(|limit| idle > limit)
                    || (path.drops(transfer.write)
                        && (transfer.write || !is_probe || link.store.has_scratch));
                if link.blocked[index] {
                    return;
                }
            }
            let busy_until = &mut link.busy_until[lane as usize];
            let room = &mut link.room_in_message[lane as usize];
            *busy_until = path.client_stalled_until.max(*busy_until);
            let queues = *busy_until > now;
            if !queues || *room == 0 {
                *room = if queues && link.store.gathers && !is_probe {
                    most
                } else {
                    1
                };
                let each =
                    link.store.page_time + Micros::from(transfer.write) * link.store.write_time;
                *busy_until = now.max(*busy_until) + *room as Micros * each;
            }
            *room -= 1;
            let (wait, epoch) = (*busy_until - now, link.epoch);
            let wait = wait + self.resend_time(transfer.store);
            self.send(transfer.store, epoch, wait, message);
        }
    }

    /// Tells the pager what the driver would see of each connection.
    pub(crate) fn read_gauges(&mut self) {
        let now = self.now();
        for (id, link) in (0..).zip(&mut self.links) {
            let Some(link) = link.as_mut().filter(|link| link.up) else {
                continue;
            };
            let is_open =
                link.store.running && link.store.epoch == link.epoch && link.held_up.is_none();
            let flow = |lane: Lane| Flow {
                moving: is_open
                    && !link.blocked[lane as usize]
                    && link.busy_until[lane as usize] > now,
                held_up_here: link.store.path.client_stalled_until > now,
                one_sided: link.posted.iter().any(|(other, _)| *other == lane),
            };
            let gauge = Gauge {
                lanes: [Lane::Fault, Lane::Bulk].map(flow),
                heartbeat_unread: false,
                packet_bytes: 1448,
                resends: Resends {
                    all: std::mem::take(&mut link.retransmissions),
                    needless: 0,
                    out_of: std::mem::take(&mut link.segments),
                },
            };
            self.pager.observe(id, &gauge);
        }
    }

    fn drop_queue_pairs(&mut self, id: StoreId) {
        let link = self.link(id);
        link.store.path.rdma = Rdma::Off;
        for (lane, message) in std::mem::take(&mut link.posted) {
            self.send_transfer(lane, message);
        }
    }

    pub(crate) fn poll_orders(&mut self, id: StoreId) {
        while self.live_link(id).is_some() {
            let Some(order) = self.pager.poll_order(id) else {
                while let Some(frames) = self.pager.poll_announcement(id) {
                    let frames = frames.iter().map(|frame| (frame.slab, frame.row));
                    self.store(id).announced.extend(frames);
                }
                return;
            };
            self.note(format_args!("  {order:?}"));
            match order {
                Order::Disconnect => return self.drop_link(id),
                Order::DropQueuePairs => {
                    self.drop_queue_pairs(id);
                    continue;
                }
                Order::Release(slab) => {
                    assert!(
                        !self.is_in_flight(id, slab),
                        "slab {slab} is released under a transfer"
                    );
                }
                Order::Lease(slab) => {
                    assert!(slab < self.pager.slab_ids(), "slab id {slab} is too high")
                }
                Order::Keep { .. } => {}
            }
            if !matches!(order, Order::Keep { .. }) {
                self.busy_at = self.now();
            }
            let link = self.link(id);
            link.orders.push_back(order);
            let epoch = link.epoch;
            self.send(id, epoch, 0, Message::NextOrder);
        }
    }

    pub(crate) fn deliver(&mut self, id: StoreId, epoch: u64, message: Message) {
        let now = self.now();
        let Some(link) = self.find_link(id) else {
            return;
        };
        let (client_listens, store_listens) = (link.epoch == epoch, link.store.epoch == epoch);
        match (message, &mut link.held_up) {
            (Message::Connect | Message::Reset | Message::Heartbeat, _) if !client_listens => {}
            (Message::Connect, _) => self.connect(id),
            (Message::Reset, _) => self.drop_link(id),
            (Message::Heartbeat, _) => {
                let wait = self.resend_time(id);
                self.send(id, epoch, wait, Message::Ping(now));
                let next = Event::Link(id, epoch, Message::Heartbeat);
                self.agenda.after(Micros::from(HEARTBEAT_MS) * MS, next);
            }
            // This drops a crashed store's last answers too. To the pager, one that arrived after
            // the crash would be the same as one that arrived just before.
            _ if !store_listens => {}
            // The host itself leases the disk's slabs, even if the disk hangs.
            (message, Some(held_up))
                if link.store.kind == rmp_pager::Kind::Donor
                    || !matches!(
                        message,
                        Message::NextOrder | Message::NextReply | Message::Ping(_)
                    ) =>
            {
                held_up.push((epoch, message))
            }
            (Message::Ping(sent), _) => self.reply(id, epoch, Reply::Pong(sent)),
            (Message::NextOrder, _) if link.store.ignores_leases => self
                .agenda
                .after(100 * MS, Event::Link(id, epoch, Message::NextOrder)),
            (Message::NextOrder, _) => self.obey(id, epoch),
            (
                Message::Transfer {
                    transfer,
                    serial,
                    bytes,
                },
                _,
            ) => self.serve(epoch, transfer, serial, bytes),
            _ if !client_listens => {}
            (Message::NextReply, _) => match link.replies.pop_front().expect("a reply was sent") {
                (Reply::Pong(sent), load) => {
                    if link.store.spill != SpillHealth::Working {
                        link.bad_answer_at = now;
                    }
                    let vitals = Vitals {
                        spill: link.store.spill,
                        stopping: link.store.stopping,
                        stops_in_ms: (link.store.stops_at.saturating_sub(now) / MS) as u32,
                        ..Vitals::default()
                    };
                    self.pager.vitals(id, &vitals);
                    self.pager.report(id, &load, now - sent);
                }
                (Reply::Leased(slab, granted), load) => self.pager.leased(id, slab, granted, &load),
            },
            (
                Message::Answer {
                    transfer,
                    serial,
                    bytes,
                    damaged,
                },
                _,
            ) => {
                link.unanswered
                    .retain(|(ticket, _)| *ticket != transfer.ticket);
                let stalled_until = link.store.path.client_stalled_until;
                let refused =
                    bytes.is_none() && (transfer.slab != SCRATCH_SLAB || link.store.has_scratch);
                if refused {
                    link.refused_at = now;
                }
                if damaged || refused {
                    (link.unfit_at, link.bad_answer_at) = (now, now);
                    // Its pages' other way may have been given up since they were last checked.
                    let frame = link.store.frame(transfer.slab, transfer.row);
                    let watchers = frame.map(|frame| std::mem::take(&mut frame.watchers));
                    self.affected.extend(watchers.into_iter().flatten());
                    self.trouble_at = now;
                    self.tally.bad_answers += 1;
                }
                if let Some(flight) = self.flight(transfer.ticket, serial) {
                    let took = now.saturating_sub(flight.sent_at.max(stalled_until)) as u32;
                    self.pager.timed(id, flight.lane, transfer.write, 1, took);
                }
                self.receive(transfer, serial, bytes, damaged);
            }
        }
    }

    fn reply(&mut self, id: StoreId, epoch: u64, reply: Reply) {
        let (now, slab_pages) = (self.now(), self.settings.slab_pages);
        let link = self.link(id);
        if link.store.spare() < 2 {
            link.unfit_at = now;
        }
        link.replies.push_back((reply, link.store.load(slab_pages)));
        self.send(id, epoch, 0, Message::NextReply);
    }

    fn obey(&mut self, id: StoreId, epoch: u64) {
        let link = self.links[usize::from(id)]
            .as_mut()
            .expect("the store exists");
        match link.orders.pop_front().expect("an order was sent") {
            Order::Lease(slab) => {
                let granted = link
                    .store
                    .lease(slab, self.settings.slab_pages, &mut self.rng);
                self.reply(id, epoch, Reply::Leased(slab, granted));
            }
            order => link.store.give_back(order, &mut self.affected),
        }
    }

    fn serve(&mut self, epoch: u64, transfer: Transfer<Caller>, serial: u64, sent: Page) {
        let link = self.links[usize::from(transfer.store)]
            .as_mut()
            .expect("the store exists");
        let store = &mut link.store;
        *(if transfer.write {
            &mut store.writes
        } else {
            &mut store.reads
        }) += u64::from(!transfer.is_check);
        let is_probe = transfer.slab == SCRATCH_SLAB;
        if let Some(left) = store.ignores.checked_sub(1).filter(|_| !transfer.is_check) {
            store.ignores = left;
            return;
        }
        let fails = if is_probe && store.kind == rmp_pager::Kind::Donor {
            !store.has_scratch
        } else {
            (store.spilled && store.spill != SpillHealth::Working)
                || (store.error_percent > 0 && self.rng.u8(..100) < store.error_percent)
        };
        let (mut damaged, mut spoilt, drops_writes) = (false, false, store.drops_writes);
        let bytes = match store.frame(transfer.slab, transfer.row) {
            None if is_probe => Some(sent),
            None => {
                self.tally.strays += 1;
                None
            }
            Some(frame) if transfer.write && drops_writes => {
                frame.damage = (frame.bytes != sent).then_some(Damage::Flipped);
                spoilt = !frame.watchers.is_empty();
                self.affected.append(&mut frame.watchers);
                Some(sent)
            }
            Some(frame) if transfer.write => {
                // A write that fails may have been done in part, or not at all.
                if !fails || self.rng.bool() {
                    frame.bytes = if fails { self.rng.u64(..) } else { sent };
                    frame.damage = fails.then_some(Damage::Flipped);
                    spoilt = fails && !frame.watchers.is_empty();
                    self.affected.append(&mut frame.watchers);
                }
                Some(sent)
            }
            Some(frame) => {
                damaged = frame.damage.is_some();
                (frame.damage != Some(Damage::Unreadable)).then_some(frame.bytes)
            }
        };
        if spoilt {
            self.assess_damage();
        }
        let bytes = bytes.filter(|_| !fails);
        self.send(
            transfer.store,
            epoch,
            0,
            Message::Answer {
                transfer,
                serial,
                bytes,
                damaged,
            },
        );
    }
}
