// SPDX-License-Identifier: MIT OR GPL-2.0

//! Messages on the fault and bulk connections. Replies may come in any order.
//!
//! ```text
//! read:  Request, an Address for each page             ->  Reply, then the pages if it is Done
//! write: Request, an Address for each page, the pages  ->  Reply
//! ```

use crate::{Malformed, Wire};

/// The most pages in one message.
pub const MAX_PAGES: usize = 128;
/// With [`Features::PROBES`](crate::handshake::Features::PROBES), a slab that every session has
/// without a lease. Nothing is kept there. Other donors answer [`Status::NoSuchFrame`].
pub const SCRATCH_SLAB: u32 = u32::MAX;
/// Its frames, which together fill a jumbo packet.
pub const SCRATCH_PAGES: u32 = 3;

code! {
    /// What a request asks for.
    pub enum Op {
        /// Send these frames.
        Read = 1,
        /// Store these frames.
        Write = 2,
    }
}

code! {
    /// How a request ended. Any part of a write may have landed, unless it is `Done`.
    pub enum Status {
        /// All of it was done.
        Done = 0,
        /// It named a frame that the session has not leased.
        NoSuchFrame = 1,
        /// The donor's disk failed on a spilled slab.
        DiskError = 2,
    }
}

/// A number of pages from 1 to [`MAX_PAGES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count(u16);

impl Count {
    /// A single page.
    pub const ONE: Self = Self(1);

    /// The count, if it is within the limits.
    #[inline]
    pub fn new(pages: usize) -> Option<Self> {
        (1..=MAX_PAGES)
            .contains(&pages)
            .then_some(Self(pages as u16))
    }

    /// The number of pages.
    #[inline]
    pub fn get(self) -> usize {
        self.0.into()
    }
}

impl Wire for Count {
    const SIZE: usize = 2;

    #[inline]
    fn put(&self, out: &mut &mut [u8]) {
        self.0.put(out)
    }

    #[inline]
    fn take(input: &mut &[u8]) -> Result<Self, Malformed> {
        Self::new(u16::take(input)?.into()).ok_or(Malformed("page count"))
    }
}

record! {
    /// The head of a request.
    #[derive(Debug)]
    pub struct Request {
        /// The client's name for it, echoed in the reply.
        pub id: u32,
        /// How many addresses follow.
        pub pages: Count,
        /// What to do.
        pub op: Op,
        /// Zero. A donor hangs up on anything else.
        pub reserved: u8,
    }
}

record! {
    /// One frame of a session.
    #[derive(Debug, Default)]
    pub struct Address {
        /// The id under which the slab was leased.
        pub slab: u32,
        /// The page within the slab.
        pub row: u32,
    }
}

record! {
    /// The head of a reply.
    #[derive(Debug)]
    pub struct Reply {
        /// From the request.
        pub id: u32,
        /// From the request.
        pub pages: Count,
        /// From the request.
        pub op: Op,
        /// How it ended.
        pub status: Status,
    }
}
