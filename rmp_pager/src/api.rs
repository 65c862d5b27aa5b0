// SPDX-License-Identifier: MIT OR GPL-2.0

//! The vocabulary between the pager and whatever moves bytes for it.

use crate::RUN;
use core::ops::{Deref, DerefMut};
use rmp_proto::control::Resends;

/// Microseconds on a clock that never goes back.
pub type Micros = u64;
/// A store's number, below `MAX_STORES`.
pub type StoreId = u16;
/// A slab's name on its store, below [`Pager::slab_ids`](crate::Pager::slab_ids).
pub type SlabId = u32;
/// Names an action until it is finished. It is below [`TICKETS`](crate::TICKETS), and unique among unfinished ones.
pub type Ticket = u16;
/// The nonce and tag of an encrypted page. The pager only keeps them with the page.
pub type Seal = [u8; 24];

/// What the pager needs from the kernel, or from the simulator.
pub trait Host {
    /// A caller's page, and whatever the host needs in order to complete its request.
    type Page: Copy;
    /// An owned array.
    type Array<T>: DerefMut<Target = [T]>;
    /// A value that lives until its last clone is dropped.
    type Shared<T>: Deref<Target = T> + Clone;

    /// Makes an array from `len` calls of `item`, or returns `None` if there is no memory.
    /// Only [`Pager::new`](crate::Pager::new) calls this.
    fn array<T>(len: usize, item: impl FnMut() -> Option<T>) -> Option<Self::Array<T>>;

    /// Puts a value where shards can see it, or returns `None` if there is no memory.
    fn share<T>(value: T) -> Option<Self::Shared<T>>;

    /// The budget of one step of work that grows with the device. The simulator often gives far
    /// less, so that small devices take many steps too.
    #[inline]
    fn effort() -> u32 {
        crate::EFFORT
    }

    /// Is told of the entries of tables that the pager looks at, which are how its time is spent.
    /// The simulator holds each call to [`MOST_VISITS`](crate::MOST_VISITS).
    #[inline]
    fn visited(_entries: usize) {}
}

/// The two classes of work. Each has its own queue of actions and its own connection to a donor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Reads that a caller is waiting for.
    Fault = 0,
    /// Writes, and all background work, prefetching included.
    Bulk = 1,
}

/// A page of the client's memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Data<P> {
    /// The page of a read or write that has not completed.
    Caller(P),
    /// One of [`BUFFERS`](crate::BUFFERS) buffers. While an action writes to one, no other action touches it.
    Buffer(u16),
    /// A page that the host keeps for one lane of one store, and whose contents do not matter.
    /// Several transfers may have it at once.
    Scratch,
}

/// Moves one page to or from a store.
#[derive(Clone, Copy, Debug)]
pub struct Transfer<P> {
    /// For [`Pager::finish`](crate::Pager::finish).
    pub ticket: Ticket,
    /// Whether it goes to the store.
    pub write: bool,
    /// Which store.
    pub store: StoreId,
    /// Which of its slabs.
    pub slab: SlabId,
    /// Which frame of that slab.
    pub row: u32,
    /// The client's end.
    pub data: Data<P>,
    /// It only tests the store. One with the scratch slab must share no message with other slabs'.
    pub is_check: bool,
    /// It is a write whose frame nothing counts on unless it ends well. So it does no harm if the
    /// network sends part of its page again after that has been recalled, or has changed.
    pub is_fresh: bool,
}

/// Copies or XORs one page into another.
#[derive(Clone, Copy, Debug)]
pub struct Combine<P> {
    /// For [`Pager::finish`](crate::Pager::finish).
    pub ticket: Ticket,
    /// The page that changes.
    pub into: Data<P>,
    /// The other page, which is never the same one.
    pub from: Data<P>,
    /// XOR if set; otherwise copy.
    pub xor: bool,
    /// Whether the outcome must carry the checksum of `into` afterwards.
    pub verify: bool,
}

/// Callers' writes of neighbouring slots, which go to one slab and are handled together.
#[derive(Clone, Copy, Debug)]
pub struct Run<P> {
    pub(crate) ticket: Ticket,
    pub(crate) store: StoreId,
    pub(crate) slab: SlabId,
    pub(crate) len: u8,
    pub(crate) parts: [RunPart<P>; RUN],
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct RunPart<P> {
    pub(crate) page: P,
    pub(crate) ticket: Ticket,
    pub(crate) row: u16,
    /// That of its group, and whether it holds anything yet.
    pub(crate) buffer: u16,
    pub(crate) is_primed: bool,
}

impl<P: Copy> Run<P> {
    #[inline]
    pub(crate) fn parts(&self) -> &[RunPart<P>] {
        &self.parts[..RUN.min(self.len.into())]
    }

    /// For [`Action::SendRun`]. Each has a ticket of its own.
    #[inline]
    pub fn transfers(&self) -> impl Iterator<Item = Transfer<P>> + '_ {
        self.parts().iter().map(|part| Transfer {
            ticket: part.ticket,
            write: true,
            store: self.store,
            slab: self.slab,
            row: part.row.into(),
            data: Data::Caller(part.page),
            is_check: false,
            is_fresh: true,
        })
    }

    /// For [`Action::FoldRun`]. All have [the run's ticket](Self::ticket).
    #[inline]
    pub fn combines(&self) -> impl ExactSizeIterator<Item = Combine<P>> + '_ {
        self.parts().iter().map(|part| Combine {
            ticket: self.ticket,
            into: Data::Buffer(part.buffer),
            from: Data::Caller(part.page),
            xor: part.is_primed,
            verify: false,
        })
    }

    /// What names an [`Action::FoldRun`].
    #[inline]
    pub fn ticket(&self) -> Ticket {
        self.ticket
    }

    /// For [`Action::CompleteRun`].
    #[inline]
    pub fn pages(&self) -> impl Iterator<Item = P> + '_ {
        self.parts().iter().map(|part| part.page)
    }
}

/// How a caller's read or write ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Completion {
    /// The page holds what was written, which had this seal. It is zeros without encryption.
    Read(Seal),
    /// The slot holds nothing; the host fills the page with zeros.
    Unwritten,
    /// The page is stored.
    Written,
    /// The page is gone or cannot be read, or the wait for donors was given up.
    Failed,
    /// There is nowhere to put the page or, if the device is strict, to protect it.
    NoRoom,
    /// The read has to wait for a store, and too many others do, or it may not. The host can keep
    /// it, without holding anything that other reads need, for [`Pager::resume`](crate::Pager::resume).
    Postponed,
}

/// Something for the host to do, outside its lock and in any order.
#[derive(Clone, Copy, Debug)]
pub enum Action<P> {
    /// Do this on the polled lane's connection, then finish it.
    Transfer(Transfer<P>),
    /// Do this, then finish it.
    Combine(Combine<P>),
    /// Take these unfinished transfers' page from them, and tell [`Pager::recalled`](crate::Pager::recalled)
    /// of each that can no longer touch it. They go on with [`Data::Scratch`], and are finished as
    /// usual. A host that cannot take a page back does nothing.
    Recall([Option<Ticket>; 2]),
    /// The pager is done with a caller's page.
    Complete(P, Completion),
    /// Do a run's transfers, and finish each.
    SendRun(Run<P>),
    /// Do all of a run's combines, then finish it.
    FoldRun(Run<P>),
    /// A run's pages are [written](Completion::Written), and the pager is done with them.
    CompleteRun(Run<P>),
}

/// How an action ended. In every case the host no longer touches the action's pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It was done. After a read, or a combine that verifies, this is the checksum of the page as
    /// it now is in the client; otherwise it is ignored.
    ///
    /// The checksum is the host's choice, but must be linear: that of `a XOR b` is the XOR of
    /// theirs. CRC-32C from a seed of 0, without the final inversion, is.
    Done(u32),
    /// The store answered with an error, and will do nothing more about the transfer.
    Refused,
    /// The link failed or was down. A write may still land, until the next epoch is confirmed, so
    /// the host has already called [`Pager::store_down`](crate::Pager::store_down) for that link.
    Interrupted,
}

/// Something for the host to do on a store's control connection, in the order polled.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Ask for a slab, and pass the answer to [`Pager::leased`](crate::Pager::leased).
    Lease(SlabId),
    /// Give a slab back. No transfer to it is unfinished.
    Release(SlabId),
    /// Send `ToDonor::Keep`.
    Keep {
        /// The first id.
        first: SlabId,
        /// The ids to keep.
        bits: [u8; 32],
    },
    /// The store is late: drop its connections, as if they had failed, and reconnect.
    Disconnect,
    /// Its RDMA transfers are late, though it answers: fail the queue pairs, and use TCP.
    DropQueuePairs,
}

/// What the host sees of one lane's connection.
#[derive(Clone, Copy, Debug, Default)]
pub struct Flow {
    /// Part of a message has gone or come since the last look.
    pub moving: bool,
    /// The store owes nothing: the host has yet to send what there is, or to read what has come.
    pub held_up_here: bool,
    /// Transfers are with an RDMA adapter.
    pub one_sided: bool,
}

/// What the host sees of a donor's connections.
#[derive(Clone, Copy, Debug, Default)]
pub struct Gauge {
    /// By lane.
    pub lanes: [Flow; 2],
    /// A control message has come, and the host has yet to read it.
    pub heartbeat_unread: bool,
    /// The most data in one packet.
    pub packet_bytes: u32,
    /// Segments that the client has sent again since the last look.
    pub resends: Resends,
}

/// What kind of store is being added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Another machine's memory.
    Donor,
    /// The fallback disk. It is its own failure domain. Its epoch ends once it has no request left.
    Disk,
}

/// As many reads, or writes, are in progress as there can be. Try again after a completion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Busy;

/// Why a pager could not be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CreateError {
    /// A setting is outside its limits.
    BadSetting,
    /// The host had no memory for a table.
    NoMemory,
}
