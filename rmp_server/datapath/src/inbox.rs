// SPDX-License-Identifier: MIT OR GPL-2.0

//! The bytes that have come on a connection, and the requests in them.

use crate::limits::{GLIMPSE, LARGE_PAGES};
use crate::Mapping;
use rmp_proto::data::{Address, Op, Reply, Request, Status, MAX_PAGES};
use rmp_proto::{Malformed, Wire};
use std::io;

/// The bytes of a reply, with room for any pages after its head.
pub fn answer_to(reply: &Reply, page_size: usize) -> Vec<u8> {
    let has_pages = (reply.op, reply.status) == (Op::Read, Status::Done);
    let mut answer = vec![0; Reply::SIZE + usize::from(has_pages) * reply.pages.get() * page_size];
    reply.put(&mut &mut answer[..]);
    answer
}

/// A request whose addresses have all come. Pages that are stored already are left out.
pub struct Message<'a> {
    pub request: Request,
    addresses: &'a [u8],
    /// As much of the pages as has come.
    pub payload: &'a [u8],
    pub page_size: usize,
}

impl Message<'_> {
    /// The pages that are still to be read or stored.
    #[inline]
    pub fn pages(&self) -> usize {
        self.addresses.len() / Address::SIZE
    }

    #[inline]
    pub(crate) fn is_whole(&self) -> bool {
        self.request.op == Op::Read || self.payload.len() == self.pages() * self.page_size
    }

    /// The first frame and the length of each run of consecutive frames.
    #[inline]
    pub fn runs(&self) -> impl Iterator<Item = (Address, usize)> + '_ {
        let mut rest = self.addresses;
        std::iter::from_fn(move || {
            let (first, mut pages) = (Address::take(&mut rest).ok()?, 1);
            while Address::decode(rest).is_ok_and(|next| {
                next.slab == first.slab && u64::from(next.row) == u64::from(first.row) + pages
            }) {
                (rest, pages) = (&rest[Address::SIZE..], pages + 1);
            }
            Some((first, pages as usize))
        })
    }

    /// The head of its reply.
    #[inline]
    pub fn reply(&self, status: Status) -> Reply {
        let Request { id, pages, op, .. } = self.request;
        Reply {
            id,
            pages,
            op,
            status,
        }
    }
}

pub(crate) struct Inbox {
    buffer: Mapping,
    pub page_size: usize,
    /// The length of the longest request, and of the buffer.
    longest: usize,
    /// The bytes that are still to be dealt with.
    start: usize,
    end: usize,
    /// Pages of the first request that have gone to their frames, and are not in the buffer.
    stored: usize,
    /// The most to take in at a time.
    step: usize,
    /// Whether the last receive was cut short by that, so that more has probably arrived.
    pub more_waits: bool,
}

impl Inbox {
    pub fn new(page_size: usize) -> io::Result<Self> {
        let longest = Request::SIZE + MAX_PAGES * (Address::SIZE + page_size);
        Ok(Self {
            buffer: Mapping::new(longest)?,
            page_size,
            longest,
            start: 0,
            end: 0,
            stored: 0,
            step: longest,
            more_waits: false,
        })
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    /// Adds what `receive` puts in a buffer. No whole request may be left.
    #[inline]
    pub fn fill(&mut self, receive: impl FnOnce(&mut [u8]) -> io::Result<usize>) -> io::Result<()> {
        self.compact();
        let limit = self.longest.min(self.end + self.step);
        let room = &mut self.buffer.as_mut_slice()[self.end..limit];
        let count = receive(room)?;
        (self.end, self.more_waits) = (self.end + count, count == room.len());
        Ok(())
    }

    #[inline]
    pub fn first(&mut self) -> Result<Option<Message<'_>>, Malformed> {
        let bytes = &self.buffer.as_mut_slice()[self.start..self.end];
        let Some((head, rest)) = bytes.split_at_checked(Request::SIZE) else {
            return Ok(None);
        };
        let request = Request::decode(head)?;
        // Whatever this comes to mean, it must not be ignored.
        if request.reserved != 0 {
            return Err(Malformed("reserved byte"));
        }
        let pages = request.pages.get();
        let Some((addresses, rest)) = rest.split_at_checked(pages * Address::SIZE) else {
            return Ok(None);
        };
        let mut payload = &rest[..0];
        if request.op == Op::Write {
            payload = &rest[..rest.len().min((pages - self.stored) * self.page_size)];
            self.step = match pages >= LARGE_PAGES {
                true => GLIMPSE + self.page_size,
                false => self.longest,
            };
        }
        Ok(Some(Message {
            request,
            addresses: &addresses[self.stored * Address::SIZE..],
            payload,
            page_size: self.page_size,
        }))
    }

    fn payload_at(&self, reply: &Reply) -> usize {
        self.start + Request::SIZE + reply.pages.get() * Address::SIZE
    }

    /// Drops the first request, given its reply and the length of its payload.
    #[inline]
    pub fn consume(&mut self, reply: &Reply, payload: usize) {
        (self.start, self.stored) = (self.payload_at(reply) + payload, 0);
    }

    /// Room for what follows the first request, when that is received elsewhere. It lies over the
    /// request, which is of no more use by the time that anything arrives here.
    pub fn sequel(&mut self) -> &mut [u8] {
        &mut self.buffer.as_mut_slice()[..self.step]
    }

    /// The first request is done, and so many bytes have come in [`Self::sequel`].
    pub fn take_sequel(&mut self, count: usize) {
        (self.start, self.end, self.stored) = (0, count, 0);
        self.more_waits = count == self.step;
    }

    /// So many more bytes of the first request, which are not all, are in their frames. Returns
    /// room for those that fall short of a page, which the caller must bring back.
    pub fn take_part(&mut self, reply: &Reply, count: usize) -> &mut [u8] {
        self.end = self.payload_at(reply);
        self.compact();
        let at = self.end;
        (self.end, self.more_waits) = (at + count % self.page_size, false);
        self.stored += count / self.page_size;
        &mut self.buffer.as_mut_slice()[at..self.end]
    }

    /// Moves the first request to the front, so that all of it fits.
    #[inline]
    fn compact(&mut self) {
        if self.start > 0 && self.start < self.end {
            let buffer = self.buffer.as_mut_slice();
            buffer.copy_within(self.start..self.end, 0);
        }
        (self.start, self.end) = (0, self.end - self.start);
    }
}
