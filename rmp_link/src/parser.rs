// SPDX-License-Identifier: MIT OR GPL-2.0

//! The receiving half of a data connection.

use crate::{Carrier, Chain, Errno, Host};
use rmp_pager::{Lane, Outcome, StoreId};
use rmp_proto::data::{Op, Reply, MAX_PAGES};
use rmp_proto::Wire;

/// Where the next bytes that arrive belong.
pub enum Space<'a, P> {
    /// Here, as far as they fit.
    Head(&'a mut [u8]),
    /// In this page, from this offset to its end. Nothing else touches it meanwhile.
    Page(&'a P, usize),
}

/// Matches one lane's replies from one donor to their messages, and ends those.
pub struct Parser<H: Host> {
    from: (StoreId, Lane),
    head: [u8; Reply::SIZE],
    /// The read whose pages are arriving. Only this, or the end of the epoch, finishes it.
    message: Option<Chain>,
    /// Each of those pages until it has arrived, and then its checksum.
    pages: H::Array<Option<H::PageRef>>,
    checksums: H::Array<u32>,
    /// Bytes of the head, or of the pages, that have arrived.
    filled: usize,
    /// After a failure the rest of the connection means nothing.
    failure: Option<Errno>,
}

impl<H: Host> Parser<H> {
    /// Fails if the host has no memory.
    pub fn new(id: StoreId, lane: Lane) -> Option<Self> {
        Some(Self {
            from: (id, lane),
            head: [0; Reply::SIZE],
            message: None,
            pages: H::array(MAX_PAGES, || Some(None))?,
            checksums: H::array(MAX_PAGES, || Some(0))?,
            filled: 0,
            failure: None,
        })
    }

    /// Lets go of its pages, and starts afresh for the next connection.
    pub fn reset(&mut self) {
        self.pages.fill_with(|| None);
        self.message = None;
        self.filled = 0;
        self.failure = None;
    }

    /// Takes in bytes until `socket`, which returns how many it has put in a space, has none. An
    /// error fails the link.
    pub fn receive(
        &mut self,
        client: &impl Carrier<Host = H>,
        mut socket: impl FnMut(Space<'_, H::PageRef>) -> Result<usize, Errno>,
    ) -> Result<(), Errno> {
        loop {
            if let Some(error) = self.failure {
                client.fail(self.from.0, error);
                return Err(error);
            }
            let (index, offset) = (self.filled / H::PAGE_SIZE, self.filled % H::PAGE_SIZE);
            let count = match (self.message, self.pages.get(index)) {
                (None, _) => socket(Space::Head(&mut self.head[self.filled..])),
                (_, Some(Some(page))) => socket(Space::Page(page, offset)),
                _ => Err(Errno::EPROTO),
            };
            match (count, self.message) {
                (Ok(0), _) => return Ok(()),
                (Ok(count), None) => self.failure = self.take_head(client, count).err(),
                (Ok(count), Some(message)) => self.take_page(client, message, count),
                (Err(error), _) => self.failure = Some(error),
            }
        }
    }

    /// Lets go of the recalled pages of a reply that has stopped half way.
    pub fn hand_back(&mut self, client: &impl Carrier<Host = H>) {
        if let Some(message) = self.message {
            client.with_transfers(|owner, transfers| {
                transfers.hand_back(client, owner, message, &mut self.pages)
            });
        }
    }

    fn take_head(&mut self, client: &impl Carrier<Host = H>, count: usize) -> Result<(), Errno> {
        self.filled += count;
        if self.filled < Reply::SIZE {
            return Ok(());
        }
        self.filled = 0;
        let reply = Reply::decode(&self.head).map_err(|_| Errno::EPROTO)?;
        client.with_transfers(|owner, transfers| {
            match transfers.take_reply(self.from, &reply)? {
                Some((message, Outcome::Done(_))) if reply.op == Op::Read => {
                    transfers.take_pages(message, false, &mut self.pages);
                    self.message = Some(message);
                }
                Some((message, it)) => transfers.answer(client, owner, self.from, message, |_| it),
                None => {}
            }
            Ok(())
        })
    }

    fn take_page(&mut self, client: &impl Carrier<Host = H>, message: Chain, count: usize) {
        let index = self.filled / H::PAGE_SIZE;
        self.filled += count;
        if let Some(page) = self.pages[index].take_if(|_| self.filled % H::PAGE_SIZE == 0) {
            self.checksums[index] = client.checksum(&page);
        }
        if self.filled == message.len() * H::PAGE_SIZE {
            self.message = None;
            self.filled = 0;
            let outcome = |index: usize| Outcome::Done(self.checksums[index]);
            client.with_transfers(|owner, transfers| {
                transfers.answer(client, owner, self.from, message, outcome)
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Client;
    use crate::{testing::*, Sender};
    use rmp_proto::data::{Count, Status};

    fn reply(id: u32, pages: usize, op: Op) -> [u8; Reply::SIZE] {
        let (pages, status) = (Count::new(pages).unwrap(), Status::Done);
        Reply {
            id,
            pages,
            op,
            status,
        }
        .encode()
    }

    /// Tickets 3 and 4 are in one message, of which the socket has taken so many bytes.
    fn start(write: bool, room: usize) -> (Device, Sender<Test>, Parser<Test>) {
        let (device, mut sender) = (Device::connected(), Sender::new(0, Lane::Fault).unwrap());
        device.enqueue(Lane::Fault, write, 3..5);
        device.send(&mut sender, room);
        (device, sender, Parser::new(0, Lane::Fault).unwrap())
    }

    #[test]
    fn a_read_ends_with_its_last_byte_and_each_pages_checksum() {
        let (device, _, mut parser) = start(false, usize::MAX);
        for byte in [&reply(3, 2, Op::Read)[..], &[0; 2 * PAGE]].concat() {
            assert_eq!(device.take_ended(), []);
            device.receive(&mut parser, &[byte]).unwrap();
        }
        let ended = [(3, Outcome::Done(3)), (4, Outcome::Done(4))];
        assert_eq!(device.take_ended(), ended);
    }

    #[test]
    fn a_late_reply_touches_no_page_that_has_been_handed_back() {
        let bytes = [&reply(3, 2, Op::Read)[..], &[0; 2 * PAGE]].concat();
        for stop in 0..bytes.len() {
            let (device, _, mut parser) = start(false, usize::MAX);
            device.receive(&mut parser, &bytes[..stop]).unwrap();
            device.recall(4);
            assert_eq!(
                device.recalled.borrow().len(),
                usize::from(stop < Reply::SIZE)
            );
            parser.hand_back(&device);
            assert_eq!(*device.recalled.borrow(), [4]);
            device.receive(&mut parser, &bytes[stop..]).unwrap();
            assert_eq!(
                device.take_ended(),
                [(3, Outcome::Done(3)), (4, Outcome::Done(99))]
            );
        }
    }

    #[test]
    fn a_reply_that_fits_no_message_fails_the_link_for_good() {
        let good = reply(3, 2, Op::Write);
        for bad in [
            reply(4, 2, Op::Write),
            reply(5, 2, Op::Write),
            reply(u32::MAX, 2, Op::Write),
            reply(3, 1, Op::Write),
            reply(3, 2, Op::Read),
            [0xff; Reply::SIZE],
        ] {
            let (device, _, mut parser) = start(true, usize::MAX);
            assert_eq!(device.receive(&mut parser, &bad), Err(Errno::EPROTO));
            assert_eq!(device.receive(&mut parser, &good), Err(Errno::EPROTO));
            assert_eq!(device.take_ended(), []);
            let failure = device.with(|_, links| links.get(0)?.failure());
            assert_eq!(failure, Some(Errno::EPROTO));
        }
    }

    #[test]
    fn a_reply_counts_once_and_only_on_its_own_connection() {
        let (device, _, mut parser) = start(true, usize::MAX);
        let good = reply(3, 2, Op::Write);
        for (id, lane) in [(1, Lane::Fault), (0, Lane::Bulk)] {
            assert!(device
                .receive(&mut Parser::new(id, lane).unwrap(), &good)
                .is_err());
        }
        assert!(device.receive(&mut parser, &good).is_ok());
        assert!(device.receive(&mut parser, &good).is_err());
        assert_eq!(device.take_ended().len(), 2);
    }

    #[test]
    fn an_early_reply_ends_a_write_only_once_its_pages_have_gone() {
        let (device, mut sender, mut parser) = start(true, 30);
        device
            .receive(&mut parser, &reply(3, 2, Op::Write))
            .unwrap();
        assert_eq!(device.take_ended(), []);
        device.send(&mut sender, usize::MAX);
        assert_eq!(device.take_ended().len(), 2);
    }
}
