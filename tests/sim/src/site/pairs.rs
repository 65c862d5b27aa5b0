// SPDX-License-Identifier: MIT OR GPL-2.0

//! A model of the shards' queue pairs to one donor. Each answers in order, and an error ends it.
//!
//! They are connected, and get their keys, at ticks. So shards often use a key that is out of date.

use super::frames::Damage;
use super::shard::SHARDS;
use super::{Context, Rdma, Step, Store, Verdict};
use crate::page::Page;
use rmp_proto::data::Address;
use std::collections::VecDeque;

/// A shard, and the number of one of its pairs.
pub(crate) type PairId = (usize, u32);

#[derive(Default)]
struct Pair {
    number: u32,
    /// The reads on their way there, and the answers on their way back. `None` is an error.
    asked: VecDeque<Address>,
    answers: VecDeque<(Option<Page>, Verdict)>,
    /// A request has been lost, and holds up all later ones.
    is_stuck: bool,
}

#[derive(Default)]
pub(super) struct Pairs {
    /// While the lanes have theirs.
    name: Option<u32>,
    pairs: [Option<Pair>; SHARDS],
}

impl Pairs {
    pub fn are_in_use(&self) -> bool {
        self.name.is_some()
    }

    /// Brings the keys up to date, and replaces the pairs that have failed.
    pub fn keep(&mut self, context: &mut Context, store: &Store) {
        let (id, now) = (context.id, context.clock.now());
        let name = *self.name.get_or_insert_with(|| context.driver.new_name());
        let keys = &context.driver.keys;
        keys.set_pairs(id, Some(name));
        for slab in 0..context.pager.slab_ids() {
            let is_resident = store.frames.slab(slab).is_some() && !store.spilled;
            keys.map(name, slab, is_resident.then_some(slab));
        }
        for shard in 0..SHARDS {
            if context.driver.shards[shard].queues.time_left(id, || now) == Some(0) {
                self.close(context, shard);
            }
            if self.pairs[shard].is_none() {
                assert!(context.driver.shards[shard].queues.open_pair(id, name));
                self.pairs[shard] = Some(Pair {
                    number: context.driver.new_name(),
                    ..Pair::default()
                });
            }
        }
    }

    fn close(&mut self, context: &mut Context, shard: usize) {
        if let (Some(name), Some(_)) = (self.name, self.pairs[shard].take()) {
            assert!((context.driver.shards[shard].queues).close_pair(context.id, name));
        }
    }

    pub fn close_all(&mut self, context: &mut Context) {
        (0..SHARDS).for_each(|shard| self.close(context, shard));
        self.name = None;
        context.driver.keys.set_pairs(context.id, None);
    }

    /// Posts what waits for a shard's pair, if it has one.
    pub fn post(&mut self, context: &mut Context, store: &Store, shard: usize) {
        let Some(pair) = &mut self.pairs[shard] else {
            return;
        };
        let now = context.clock.now();
        for frame in context.driver.shards[shard].post(context.id, now) {
            pair.asked.push_back(frame);
            let delay = store.time_for(false) + context.journey(store);
            context.after(delay, Step::PairLands((shard, pair.number)));
        }
    }

    fn get(&mut self, (shard, number): PairId) -> Option<&mut Pair> {
        self.pairs[shard].as_mut().filter(|it| it.number == number)
    }

    /// The oldest read reaches the donor, which may no longer admit its epoch.
    pub fn land(
        &mut self,
        context: &mut Context,
        store: &mut Store,
        id: PairId,
        is_admitted: bool,
    ) {
        let Some(pair) = self.get(id) else { return };
        let frame = pair.asked.pop_front().expect("each read lands once");
        pair.is_stuck = pair.is_stuck
            || !is_admitted
            || store.path.rdma == Rdma::Stuck
            || !store.receive(false, 1);
        if pair.is_stuck {
            return;
        }
        let damage = store.damage(frame);
        let is_readable = !store.fails(context) && damage != Some(Damage::Unreadable);
        let slab = store.frames.slab(frame.slab).filter(|_| is_readable);
        let verdict = Verdict {
            is_refused: false,
            bad_frames: Vec::from_iter(slab.and(damage).map(|_| frame)),
            ..Verdict::default()
        };
        (pair.answers).push_back((slab.map(|it| it.bytes(frame.row)), verdict));
        let delay = context.journey(store);
        context.after(delay, Step::PairReturns(id));
    }

    /// The oldest answer reaches the client.
    pub fn complete(&mut self, context: &mut Context, id: PairId) -> Option<Verdict> {
        let (page, verdict) = self.get(id)?.answers.pop_front()?;
        match page {
            Some(page) => context.driver.shards[id.0].land(context.id, page, context.clock.now()),
            None => self.close(context, id.0),
        }
        Some(verdict)
    }
}
