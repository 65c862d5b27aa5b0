// SPDX-License-Identifier: MIT OR GPL-2.0

//! The life of a link: it connects, runs an epoch, takes that apart, rests, and connects again.

use crate::limits::{CONTROL_MESSAGE, CONTROL_RETRY, FIRST_BACK_OFF, LONGEST_BACK_OFF};
use crate::{control::Conversation, dialer::Dialer, opener::QueueOpener, Client, Errno, Host};
use rmp_pager::{Micros, StoreId};
use rmp_proto::abi::Refusal;
use rmp_proto::{control::ToDonor, handshake::Channel, handshake::Features, Crypto, Wire};

/// What the host must do before it polls a session again.
#[derive(Debug, PartialEq, Eq)]
pub enum Work<R> {
    /// Start to connect along [`Session::route`], in place of any socket that the channel has.
    Dial(Channel),
    /// Call [`Session::exchange`], and send what the socket takes of the bytes.
    Send(Channel),
    /// Call [`Session::exchange`], and fill the bytes with what has arrived.
    Receive(Channel),
    /// Poll again at this time, which may be now, or when the socket is ready or the link is woken.
    Wait(Channel, Micros),
    /// Give the data connections to their lanes.
    Attach,
    /// Give the connection of [`Channel::Queue`] to this shard. Until then it signals the control
    /// connection's waits.
    AttachQueue(u8),
    /// Close that connection, which no shard has been given.
    CloseQueue,
    /// A page has gone both ways in this epoch. If the route is new, this is the old one.
    Proved(Arrival, Option<R>),
    /// Fail the queue pairs, as their transfers are late.
    DropQueuePairs,
    /// Take the data connections from their lanes and shards, but leave them open, and reset the senders
    /// and parsers. An epoch that had worked and has failed comes with the reason.
    Detach(Option<Errno>),
    /// Halt any queue pairs, so that they touch no page.
    HaltQueuePairs,
    /// Close all connections.
    Close,
    /// Nothing is left to do after [`Session::stop`].
    Stopped,
}

/// How a donor has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    /// For the first time.
    New,
    /// Back, with its pages.
    Resumed,
    /// Back, without them.
    Emptied,
}

#[derive(Clone, Copy)]
enum Stage {
    Resting(Micros),
    Opening,
    Up,
    Detached,
    Halted,
    /// It says goodbye, and waits for the donor to hang up, as a reset could overtake the message.
    Leaving(Micros),
}

/// One link's control connection, from epoch to epoch.
pub struct Session<H: Host> {
    id: StoreId,
    route: H::Route,
    stage: Stage,
    dialer: Dialer,
    /// From when an epoch begins until it has failed, or its goodbye is said.
    conversation: Option<Conversation>,
    queues: QueueOpener,
    /// What to report once the donor has moved a page.
    arrival: Option<Arrival>,
    /// How the last work ended: with an error, or without moving a byte.
    error: Option<Errno>,
    is_blocked: bool,
    is_stopping: bool,
    /// When the last attempt to connect ended.
    opened_at: Micros,
    back_off: Micros,
}

impl<H: Host> Session<H> {
    /// For what was given to, and returned by, [`Links::add`](crate::Links::add).
    pub fn new(id: StoreId, route: H::Route) -> Self {
        Self {
            id,
            route,
            stage: Stage::Resting(0),
            dialer: Dialer::new(id),
            conversation: None,
            queues: QueueOpener::default(),
            arrival: None,
            error: None,
            is_blocked: false,
            is_stopping: false,
            opened_at: 0,
            back_off: 0,
        }
    }

    /// That of this epoch, or of this attempt to begin one.
    pub fn route(&self) -> &H::Route {
        &self.route
    }

    /// Has it say goodbye, if it is connected, and end.
    pub fn stop(&mut self) {
        self.is_stopping = true;
    }

    /// The last work has failed.
    pub fn fail(&mut self, error: Errno) {
        self.error = Some(error);
    }

    /// Lends the bytes of a send or a receive. `socket` returns how many it has moved, which is 0 if
    /// it would have to wait. A connection that the peer has closed is an error.
    pub fn exchange(&mut self, socket: impl FnOnce(&mut [u8]) -> Result<usize, Errno>) {
        let is_dialling = !matches!(self.stage, Stage::Up) || self.queues.has_turn();
        let handshake = self.dialer.handshake().filter(|_| is_dialling);
        let moved = match (handshake, &mut self.conversation) {
            (Some(it), _) => socket(it.bytes()).inspect(|&count| it.advance(count)),
            (_, Some(it)) => socket(it.buffer().rest()).inspect(|&n| it.buffer().advance(n)),
            // What comes after a goodbye means nothing.
            (None, None) => socket(&mut [0; 64]),
        };
        self.is_blocked = moved == Ok(0);
        self.error = moved.err();
    }

    /// The next thing to do. The pager may have actions afterwards.
    pub fn poll(&mut self, client: &impl Client<Host = H>) -> Work<H::Route> {
        let is_blocked = core::mem::take(&mut self.is_blocked);
        let last = self.error.take().map_or(Ok(is_blocked), Err);
        match self.stage {
            Stage::Resting(until) => self.wake(client, until),
            Stage::Opening => self.open(client, last).unwrap_or_else(|refusal| {
                self.dialer.abandon(refusal);
                client.with(|pager, links| links.refused(pager, self.id, refusal));
                self.opened_at = client.now();
                self.rest(client)
            }),
            Stage::Up if self.queues.has_turn() => {
                let endpoint = H::endpoint(&self.route);
                (self.queues).go_on(client, &mut self.dialer, &endpoint, last)
            }
            Stage::Up => (last.and_then(|is_blocked| self.converse(client, is_blocked)))
                .unwrap_or_else(|error| self.end_epoch(client, Some(error))),
            // Halting SoftRoCE can wait for memory, which the other transfers must be free to yield.
            Stage::Detached => {
                self.interrupt(client, false);
                self.stage = Stage::Halted;
                Work::HaltQueuePairs
            }
            Stage::Halted => {
                self.interrupt(client, true);
                let Some(conversation) = &mut self.conversation else {
                    return self.rest(client);
                };
                self.stage = Stage::Leaving(client.now() + CONTROL_MESSAGE);
                conversation.send(client, &ToDonor::Goodbye)
            }
            Stage::Leaving(deadline) => {
                (self.conversation).take_if(|it| it.send_deadline().is_none());
                match (last, &self.conversation) {
                    _ if client.now() >= deadline => self.rest(client),
                    (Ok(false), Some(_)) => Work::Send(Channel::Control),
                    (Ok(false), None) => Work::Receive(Channel::Control),
                    (Ok(true), None) => Work::Wait(Channel::Control, deadline),
                    _ => self.rest(client),
                }
            }
        }
    }

    fn rest(&mut self, client: &impl Client) -> Work<H::Route> {
        let now = client.now();
        self.back_off = match now >= self.opened_at + LONGEST_BACK_OFF {
            true => 0,
            false => (2 * self.back_off).clamp(FIRST_BACK_OFF, LONGEST_BACK_OFF),
        };
        self.conversation = None;
        self.stage = Stage::Resting(now + self.back_off);
        Work::Close
    }

    fn wake(&mut self, client: &impl Client<Host = H>, until: Micros) -> Work<H::Route> {
        if self.is_stopping {
            return Work::Stopped;
        }
        let rested = client.now() >= until;
        let Some(route) = client.with(|_, links| links.get(self.id)?.begin_attempt(rested)) else {
            return Work::Wait(Channel::Control, until);
        };
        self.route = route;
        self.stage = Stage::Opening;
        self.dialer.begin(client)
    }

    /// What to do about a message that cannot move at the moment.
    fn retry(&self, now: Micros, channel: Channel, by: Micros) -> Result<Work<H::Route>, Errno> {
        match self.is_stopping || now >= by {
            true => Err(Errno::ETIMEDOUT),
            false => Ok(Work::Wait(channel, now + CONTROL_RETRY)),
        }
    }

    fn open(
        &mut self,
        client: &impl Client<Host = H>,
        last: Result<bool, Errno>,
    ) -> Result<Work<H::Route>, Refusal> {
        if let (true, Some((channel, deadline))) = (last?, self.dialer.deadline()) {
            return Ok(self.retry(client.now(), channel, deadline)?);
        }
        match self.dialer.poll(client, &H::endpoint(&self.route))? {
            Some(work) => Ok(work),
            None => Ok(self.begin_epoch(client)?),
        }
    }

    #[inline(never)]
    fn begin_epoch(&mut self, client: &impl Client<Host = H>) -> Result<Work<H::Route>, Errno> {
        let (opened, known) = self.dialer.commit().ok_or(Errno::EINTR)?;
        let (id, welcome) = (self.id, &opened.welcome);
        let resumed = known == welcome.session;
        // The top bit stays clear, as the disk's domain is all ones.
        let hash = H::Crypto::hmac(&[0; 32], &[welcome.domain.raw()]);
        let domain = u64::decode(&hash).unwrap_or(0) >> 1;
        let wants_rdma = client.with(|pager, links| {
            links.begin_epoch(id, &opened, self.dialer.version());
            pager.store_up(id, domain, resumed, &welcome.load);
            links.get(id).is_some_and(|link| link.wants_rdma())
        });
        let has_queues = opened.features.has(Features::QUEUES) && !wants_rdma;
        self.queues = QueueOpener::new(client.caller().shards * u8::from(has_queues));
        // No epoch may have got as far as a report since it lost its pages.
        self.arrival = match self.arrival {
            _ if known == 0 => Some(Arrival::New),
            _ if !resumed => Some(Arrival::Emptied),
            earlier => earlier.or(Some(Arrival::Resumed)),
        };
        self.conversation = Some(Conversation::new(id, &opened.session_key));
        self.opened_at = client.now();
        self.stage = Stage::Up;
        Ok(Work::Receive(Channel::Control))
    }

    fn converse(
        &mut self,
        client: &impl Client<Host = H>,
        is_blocked: bool,
    ) -> Result<Work<H::Route>, Errno> {
        let (id, conversation) = (self.id, self.conversation.as_mut().ok_or(Errno::EINTR)?);
        match conversation.send_deadline() {
            Some(by) if is_blocked => {
                conversation.look_again();
                return self.retry(client.now(), Channel::Control, by);
            }
            Some(_) => return Ok(Work::Send(Channel::Control)),
            None if self.is_stopping => return Ok(self.end_epoch(client, None)),
            None => {}
        }
        // An attempt to connect has succeeded only once a page has gone both ways.
        let is_proved = |_: &mut Arrival| !client.with(|pager, _| pager.is_proving(id));
        if let Some(arrival) = self.arrival.take_if(is_proved) {
            let old_route = client.with(|_, links| links.proved(id));
            return Ok(Work::Proved(arrival, old_route));
        }
        if let Some(error) = client.with(|_, links| links.get(id)?.failure()) {
            return Err(error);
        }
        Ok(match conversation.poll(client, is_blocked)? {
            // Queues are opened only between turns, and once the donor has moved a page.
            Work::Wait(_, until) if self.arrival.is_none() => {
                let endpoint = H::endpoint(&self.route);
                (self.queues).take_turn(client, &mut self.dialer, &endpoint, until)
            }
            work => work,
        })
    }

    fn end_epoch(&mut self, client: &impl Client<Host = H>, why: Option<Errno>) -> Work<H::Route> {
        if why.is_some() {
            self.conversation = None;
        }
        self.dialer.abandon_queue();
        self.stage = Stage::Detached;
        Work::Detach(client.with(|pager, links| links.end_epoch(pager, self.id, why)))
    }

    fn interrupt(&self, client: &impl Client<Host = H>, halted: bool) {
        client.with(|pager, links| {
            let finish = |ticket, outcome| client.finish(pager, ticket, outcome);
            links.transfers_mut().interrupt(self.id, halted, finish);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::{Arrival::*, Work::*, *};
    use crate::testing::*;
    use rmp_proto::abi::Cause;
    use rmp_proto::handshake::Version;

    fn connected(donors: Vec<Donor>) -> World {
        let mut world = World::new(donors);
        assert_eq!(world.run(100), [Proved(New, None)]);
        assert_eq!(world.outcome(), Some(Ok(())));
        world
    }

    #[test]
    fn a_turn_that_had_to_wait_for_a_send_is_followed_by_another() {
        let World {
            device,
            mut session,
            ..
        } = connected(vec![Donor::new(5)]);
        device.now.set(device.now.get() + crate::limits::HEARTBEAT);
        let (mut sends, mut waits) = (0, Vec::new());
        while waits.len() < 2 {
            match session.poll(&device) {
                Send(_) => {
                    session.exchange(|bytes| Ok(bytes.len() * sends.min(1)));
                    sends += 1;
                }
                Receive(_) => session.exchange(|_| Ok(0)),
                Wait(_, until) => waits.push(until - device.now.get()),
                work => panic!("{work:?}"),
            }
        }
        assert!(waits[0] > 0 && waits[1] == 0, "{waits:?}");
    }

    #[test]
    fn a_link_stays_up_and_says_goodbye() {
        let mut world = connected(vec![Donor::new(5)]);
        assert_eq!(world.run(5000), []);
        world.session.stop();
        assert_eq!(world.run(10), []);
        assert_eq!(world.donors[0].goodbyes, 1);
        assert_eq!(world.session.poll(&world.device), Stopped);
    }

    #[test]
    fn a_donor_comes_back_with_or_without_its_pages() {
        let mut world = connected(vec![Donor::new(5)]);
        let lost = || Detach(Some(RESET));
        world.donors[0].hang_up();
        assert_eq!(world.run(200), [lost(), Proved(Resumed, None)]);
        world.donors[0] = Donor::new(6);
        assert_eq!(world.run(200), [lost(), Proved(Emptied, None)]);
    }

    #[test]
    fn queues_are_opened_in_each_epoch_and_none_is_needed() {
        let mut donor = Donor::new(5);
        donor.refuses_queues = true;
        let mut world = connected(vec![donor]);
        assert_eq!((world.run(5000), world.queues.len()), (vec![], 0));
        world.donors[0].refuses_queues = false;
        assert_eq!((world.run(6000), &world.queues), (vec![], &vec![0, 1]));
        world.donors[0].hang_up();
        world.run(200);
        assert_eq!(world.queues, [0, 1, 0, 1]);
    }

    #[test]
    fn attempts_back_off_up_to_a_second() {
        let mut world = World::new(vec![Donor::new(5)]);
        world.donors[0].is_listening = false;
        world.run(4000);
        let gaps = world.attempts.windows(2).map(|it| (it[1] - it[0]) / 1000);
        assert!(gaps.eq([20, 40, 80, 160, 320, 640, 1000, 1000]));
        assert_eq!(world.outcome(), Some(Err(RESET.into())));
    }

    #[test]
    fn a_silent_donor_is_given_up_in_the_handshake_and_after_it() {
        let mut world = connected(vec![Donor::new(5)]);
        world.donors[0].is_frozen = true;
        assert_eq!(world.run(12_000), [Detach(Some(Errno::ETIMEDOUT))]);
        assert_eq!(world.attempts[2] - world.attempts[1], 4_020_000);
        assert_eq!(world.outcome(), Some(Err(Errno::ETIMEDOUT.into())));
    }

    #[test]
    fn a_donor_that_moves_no_page_never_counts() {
        let mut world = World::new(vec![Donor::new(5)]);
        world.donors[0].drops_pages = true;
        assert_eq!(world.run(10_000), []);
        assert_eq!(world.outcome(), Some(Err(Errno::EMSGSIZE.into())));
    }

    #[test]
    fn an_older_donor_is_called_again_at_once() {
        let mut donor = Donor::new(5);
        donor.version = Version::First;
        let world = connected(vec![donor]);
        assert_eq!(world.attempts, [0, 0]);
        assert_eq!((world.report().protocol, world.queues.len()), (1, 0));
    }

    #[test]
    fn a_restored_client_strides_past_later_epochs() {
        let mut world = connected(vec![Donor::new(5)]);
        world.donors[0].epoch = 1000;
        world.donors[0].hang_up();
        assert_eq!(world.run(8000).pop(), Some(Proved(Resumed, None)));
        assert_eq!(world.donors[0].epoch, 1024);
    }

    #[test]
    fn a_new_key_is_used_once_the_donor_has_it() {
        let mut world = connected(vec![Donor::new(5)]);
        let renewed = [Detach(Some(Errno::EKEYEXPIRED)), Proved(Resumed, None)];
        for (donors_key, previous) in [(KEY, true), ([8; 32], false)] {
            world.donors[0].key = donors_key;
            world.device.with(|_, links| links.set_key(&[8; 32]));
            assert_eq!(world.run(300), renewed);
            assert_eq!(world.report().status.previous_key, previous);
            assert!(!world.device.with(|_, links| links.is_rekeying()));
        }
    }

    #[test]
    fn a_key_that_changes_while_a_donor_is_slow_to_answer_is_the_one_proved() {
        let mut world = World::new(vec![Donor::new(5)]);
        world.donors[0].is_frozen = true;
        world.run(100);
        world.device.with(|_, links| links.set_key(&[8; 32]));
        world.run(100);
        world.donors[0].key = [8; 32];
        world.donors[0].is_frozen = false;
        world.donors[0].take(Channel::Control, &[]).unwrap();
        assert_eq!(world.run(100), [Proved(New, None)]);
        assert_eq!(world.attempts, [0]);
    }

    fn offer(world: &mut World, route: u16) -> Option<Result<(), Refusal>> {
        let now = world.device.now();
        assert!(world.device.with(|_, links| links.offer(ID, &route, now)));
        world.news = world.run(500);
        world.device.with(|_, links| {
            let outcome = links.get(ID)?.routes().outcome();
            links.withdraw(ID);
            outcome
        })
    }

    #[test]
    fn a_donor_is_followed_only_once_its_old_route_is_down() {
        let mut world = connected(vec![Donor::new(5), Donor::new(6)]);
        assert_eq!(offer(&mut world, 1), Some(Err(Cause::InUse.with(ID))));
        world.donors[0].hang_up();
        world.donors.swap(0, 1);
        world.donors[0].is_listening = false;
        assert_eq!(offer(&mut world, 1), Some(Ok(())));
        assert_eq!(world.news.pop(), Some(Proved(Resumed, Some(0))));
        assert_eq!(world.report().status.endpoint.port, 1);
    }

    #[test]
    fn a_failed_trial_leaves_the_route_and_its_status() {
        let mut world = connected(vec![Donor::new(5), Donor::new(5)]);
        world.donors[0].hang_up();
        world.donors[0].is_listening = false;
        // It names the session, but lacks its secret.
        assert_eq!(offer(&mut world, 1), Some(Err(Cause::WrongKey.into())));
        assert_eq!(world.outcome(), Some(Err(RESET.into())));
        assert_eq!(world.report().status.endpoint.port, 0);
    }
}
