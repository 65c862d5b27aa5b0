// SPDX-License-Identifier: GPL-2.0

//! Moves each session to a new key by reconnecting, one donor at a time. The device's clock drives
//! it, so that it is finished even if the program that asked is killed.

use crate::link::Link;
use crate::state::Port;
use crate::sys::{self, task::Event, task::SECOND};
use kernel::{bindings, prelude::*, sync::Arc};
use rmp_pager::{Micros, StoreId};

/// How long one donor may keep the others waiting.
const TURN: Micros = 5 * SECOND;

struct Turn {
    id: StoreId,
    attempts: u32,
    deadline: Micros,
}

pub(crate) struct Rekey {
    /// The first store that has yet to reconnect, until all have.
    next: Option<StoreId>,
    turn: Option<Turn>,
    /// Rung when all have.
    pub(crate) event: Arc<Event>,
}

impl Rekey {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            next: None,
            turn: None,
            event: Event::new()?,
        })
    }

    pub(crate) fn start(&mut self) {
        self.next = Some(0);
    }

    pub(crate) fn is_done(&self) -> bool {
        self.next.is_none()
    }

    pub(crate) fn tick(&mut self, ports: &[Port], now: Micros) {
        let Some(next) = self.next else { return };
        let is_running = |turn: &Turn| {
            let link = ports.get(usize::from(turn.id)).and_then(link);
            now < turn.deadline && link.is_some_and(|link| link.attempts() == turn.attempts)
        };
        if self.turn.as_ref().is_some_and(is_running) {
            return;
        }
        let rest = ports.iter().skip(next.into());
        self.turn = rest.filter(|port| port.up).find_map(link).map(|link| {
            let attempts = link.attempts();
            link.fail(sys::error(bindings::EKEYEXPIRED));
            Turn {
                id: link.id,
                attempts,
                deadline: now + TURN,
            }
        });
        self.next = self.turn.as_ref().map(|turn| turn.id + 1);
        if self.is_done() {
            self.event.signal();
        }
    }
}

fn link(port: &Port) -> Option<&Link> {
    port.link.as_deref()
}
