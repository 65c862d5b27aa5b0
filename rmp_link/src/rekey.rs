// SPDX-License-Identifier: MIT OR GPL-2.0

//! Moves each session to a new key by reconnecting, one donor at a time. The device's clock drives
//! it, so that it is finished even if the program that asked is killed.

use crate::limits::REKEY_TURN;
use rmp_pager::{Micros, StoreId};
use rmp_proto::abi::MAX_STORES;

struct Turn {
    id: StoreId,
    attempts: u32,
    deadline: Micros,
}

#[derive(Default)]
pub(crate) struct Rekey {
    /// The first store that has yet to reconnect, until all have.
    next: Option<StoreId>,
    turn: Option<Turn>,
}

impl Rekey {
    pub(crate) fn start(&mut self) {
        self.next = Some(0);
    }

    pub(crate) fn is_done(&self) -> bool {
        self.next.is_none()
    }

    /// Returns a link whose turn has come, given each one's count of attempts, and whether it is up.
    pub(crate) fn tick(
        &mut self,
        now: Micros,
        attempts: impl Fn(StoreId) -> Option<u32>,
        is_up: impl Fn(StoreId) -> bool,
    ) -> Option<StoreId> {
        let next = self.next?;
        let is_running = |it: &Turn| now < it.deadline && attempts(it.id) == Some(it.attempts);
        if self.turn.as_ref().is_some_and(is_running) {
            return None;
        }
        let mut rest = (next..MAX_STORES as StoreId).filter(|&id| is_up(id));
        self.turn = rest.find_map(|id| {
            Some(Turn {
                id,
                attempts: attempts(id)?,
                deadline: now + REKEY_TURN,
            })
        });
        let id = self.turn.as_ref().map(|turn| turn.id);
        self.next = id.map(|id| id + 1);
        id
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turn_ends_with_an_attempt_or_with_its_time() {
        let mut rekey = Rekey::default();
        rekey.start();
        // Store 1 is down, and store 2 is the disk.
        let mut tick = |now, attempts| {
            let attempts = |id| (id != 2).then_some(attempts);
            rekey.tick(now, attempts, |id| [0, 2, 3, 4].contains(&id))
        };
        assert_eq!([tick(0, 1), tick(1, 1)], [Some(0), None]);
        assert_eq!([tick(2, 2), tick(REKEY_TURN, 2)], [Some(3), None]);
        assert_eq!(tick(REKEY_TURN + 2, 2), Some(4));
        assert_eq!(tick(REKEY_TURN + 3, 3), None);
        assert!(rekey.is_done());
    }
}
