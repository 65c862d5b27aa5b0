// SPDX-License-Identifier: MIT OR GPL-2.0

//! The sending half of a data connection.

use crate::limits::{PAGES_IN_SEND, WINDOW};
use crate::{Carrier, Chain, Errno, Flight, Host, Owner, Transfers};
use core::{iter::Flatten, slice::Iter};
use rmp_pager::{Lane, StoreId};
use rmp_proto::data::{Address, Count, Op, Request, MAX_PAGES};
use rmp_proto::Wire;

/// The next bytes of a message.
pub struct Unsent<'a, P> {
    /// They go first, and may be none.
    pub head: &'a [u8],
    /// At most [`PAGES_IN_SEND`].
    pub pages: Flatten<Iter<'a, Option<P>>>,
    /// Bytes of the first page that have gone already.
    pub offset: usize,
    /// All are [fresh](rmp_pager::Transfer::is_fresh), so the socket may keep them in place of copies.
    pub may_keep: bool,
}

/// Turns one lane's transfers to one donor into messages.
pub struct Sender<H: Host> {
    to: (StoreId, Lane),
    /// The message that is being sent, and how many of its bytes have been.
    head: H::Array<u8>,
    head_len: usize,
    pages: H::Array<Option<H::PageRef>>,
    page_count: usize,
    sent: usize,
    is_fresh: bool,
    /// Its flights, if it is a write. No reply finishes it until it is all sent.
    write: Option<Chain>,
}

impl<H: Host> Sender<H> {
    /// Fails if the host has no memory.
    pub fn new(id: StoreId, lane: Lane) -> Option<Self> {
        Some(Self {
            to: (id, lane),
            head: H::array(Request::SIZE + MAX_PAGES * Address::SIZE, || Some(0))?,
            head_len: 0,
            pages: H::array(MAX_PAGES, || Some(None))?,
            page_count: 0,
            sent: 0,
            is_fresh: false,
            write: None,
        })
    }

    /// Lets go of its pages, and starts afresh for the next connection.
    pub fn reset(&mut self) {
        self.pages[..self.page_count].fill_with(|| None);
        self.head_len = 0;
        self.page_count = 0;
        self.write = None;
    }

    /// Sends up to a window of messages. `socket` returns how many bytes it has taken, and if that is
    /// 0 this returns false, and must be called again. An error fails the link.
    pub fn send<C: Carrier<Host = H>>(
        &mut self,
        client: &C,
        mut socket: impl FnMut(Unsent<'_, H::PageRef>) -> Result<usize, Errno>,
    ) -> Result<bool, Errno> {
        let mut is_last = false;
        for turn in 0..=WINDOW {
            while self.sent < self.head_len + self.page_count * H::PAGE_SIZE {
                match socket(self.unsent()) {
                    Ok(0) => {
                        self.hand_back(client);
                        return Ok(false);
                    }
                    Ok(count) => self.sent += count,
                    Err(error) => {
                        client.fail(self.to.0, error);
                        return Err(error);
                    }
                }
            }
            let write = self.write;
            self.reset();
            if is_last {
                break;
            }
            let has_more = client.with_transfers(|owner, transfers| {
                if let Some(message) = write {
                    transfers.hand_back(client, owner, message, &mut []);
                }
                let leader = write.and_then(|message| message.first());
                if let Some((message, outcome)) = transfers.sent(self.to, leader) {
                    transfers.answer(client, owner, self.to, message, |_| outcome);
                }
                if turn == WINDOW {
                    return None;
                }
                let message = transfers.take_message(owner, self.to, || client.now())?;
                is_last = C::Owner::ONLY_READS && !transfers.has_waiting(self.to.0, self.to.1);
                self.compose(client, transfers, message)
            });
            if has_more.is_none() {
                break;
            }
        }
        Ok(true)
    }

    /// Lets go of the recalled pages of a message that the socket has no room for.
    fn hand_back(&mut self, client: &impl Carrier<Host = H>) {
        if let Some(message) = self.write {
            client.with_transfers(|owner, transfers| {
                transfers.hand_back(client, owner, message, &mut self.pages)
            });
        }
    }

    fn unsent(&self) -> Unsent<'_, H::PageRef> {
        let past_head = self.sent.saturating_sub(self.head_len);
        let first = past_head / H::PAGE_SIZE;
        Unsent {
            head: &self.head[self.sent.min(self.head_len)..self.head_len],
            pages: self.pages[first..self.page_count.min(first + PAGES_IN_SEND)]
                .iter()
                .flatten(),
            offset: past_head % H::PAGE_SIZE,
            may_keep: self.is_fresh,
        }
    }

    fn compose(
        &mut self,
        client: &impl Carrier<Host = H>,
        transfers: &mut Transfers<H>,
        message: Chain,
    ) -> Option<()> {
        let (leader, &Flight { write, .. }) = transfers.iter(message).next()?;
        let request = Request {
            id: leader.into(),
            pages: Count::new(message.len())?,
            op: if write { Op::Write } else { Op::Read },
            reserved: 0,
        };
        let out = &mut &mut self.head[..];
        request.put(out);
        self.is_fresh = true;
        for (ticket, flight) in transfers.iter(message) {
            let (slab, row) = (flight.slab, flight.row);
            Address { slab, row }.put(out);
            self.is_fresh &= flight.is_fresh;
            client.sending(ticket, flight);
        }
        self.head_len = Request::SIZE + message.len() * Address::SIZE;
        self.sent = 0;
        if write {
            transfers.take_pages(message, true, &mut self.pages);
            self.page_count = message.len();
            self.write = Some(message);
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::*;

    /// The id, kind and length of each message.
    fn messages(mut wire: &[u8]) -> Vec<(u32, Op, usize)> {
        let next = || {
            let Request { id, pages, op, .. } = Request::take(&mut wire).ok()?;
            wire = &wire[pages.get() * (Address::SIZE + usize::from(op == Op::Write) * PAGE)..];
            Some((id, op, pages.get()))
        };
        core::iter::from_fn(next).collect()
    }

    #[test]
    fn faults_go_at_once_until_the_window_is_full() {
        let (device, mut sender) = (Device::connected(), Sender::new(0, Lane::Fault).unwrap());
        for ticket in 0..7 {
            device.enqueue(Lane::Fault, false, ticket..ticket + 1);
            let sent = messages(&device.send(&mut sender, usize::MAX));
            assert_eq!(sent.len(), usize::from(ticket < WINDOW));
        }
        let mut parser = crate::Parser::new(0, Lane::Fault).unwrap();
        let refusal = [2, 0, 0, 0, 1, 0, Op::Read as u8, 1];
        device.receive(&mut parser, &refusal).unwrap();
        let sent = messages(&device.send(&mut sender, usize::MAX));
        assert_eq!(sent, [(4, Op::Read, 3)]);
    }

    #[test]
    fn bulk_pages_gather_while_a_message_is_unanswered() {
        let (device, mut sender) = (Device::connected(), Sender::new(0, Lane::Bulk).unwrap());
        let mut send = |write, tickets| {
            device.enqueue(Lane::Bulk, write, tickets);
            messages(&device.send(&mut sender, usize::MAX))
        };
        assert_eq!(send(false, 0..1), [(0, Op::Read, 1)]);
        assert_eq!(send(false, 1..9), []);
        assert_eq!(send(true, 9..16), []);
        // It is the writes' turn.
        assert_eq!(send(true, 16..17), [(9, Op::Write, 8)]);
    }

    #[test]
    fn a_recalled_write_is_sent_to_its_end_without_its_page() {
        let length = Request::SIZE + 2 * (Address::SIZE + PAGE);
        for room in 0..=length {
            let (device, mut sender) = (Device::connected(), Sender::new(0, Lane::Bulk).unwrap());
            device.enqueue(Lane::Bulk, true, 3..5);
            let mut wire = device.send(&mut sender, room);
            device.recall(4);
            assert!(device.send(&mut sender, 0).is_empty());
            assert_eq!(*device.recalled.borrow(), [4]);
            wire.extend(device.send(&mut sender, usize::MAX));
            assert_eq!(
                (wire.len(), messages(&wire)),
                (length, vec![(3, Op::Write, 2)])
            );
            assert!(!wire[room.max(length - PAGE)..].contains(&4));
        }
    }

    #[test]
    fn a_message_is_the_same_however_the_socket_cuts_it() {
        let wire = |room| {
            let (device, mut sender) = (Device::connected(), Sender::new(0, Lane::Bulk).unwrap());
            device.enqueue(Lane::Bulk, true, 0..40);
            let parts = (0..1000).flat_map(|_| device.send(&mut sender, room));
            parts.collect::<Vec<u8>>()
        };
        let whole = wire(usize::MAX);
        assert_eq!(messages(&whole), [(0, Op::Write, 40)]);
        assert!(whole.ends_with(&[39; PAGE]));
        assert!([1, 3, 13].into_iter().all(|room| wire(room) == whole));
    }
}
