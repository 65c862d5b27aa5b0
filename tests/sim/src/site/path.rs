// SPDX-License-Identifier: MIT OR GPL-2.0

//! What lies between the client and a store, and the ways in which it can half work.

use rmp_pager::Micros;

/// How pages reach a donor that has RDMA.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rdma {
    /// They take TCP.
    #[default]
    Off,
    /// They take queue pairs.
    Works,
    /// They take queue pairs that move nothing. New ones would not prove themselves.
    Stuck,
}

/// Tests change it at will.
#[derive(Clone, Copy, Debug, Default)]
pub struct Path {
    /// A packet that holds a page is dropped on the way to the store, which blocks its connection.
    pub drops_pages_out: bool,
    /// The same on the way back.
    pub drops_pages_in: bool,
    /// The share of transfers that lose a packet, and wait for it to be sent again.
    pub loss_percent: u8,
    /// A firewall drops all packets of a connection that has been idle for this long.
    pub forgets_after: Option<Micros>,
    /// How pages travel.
    pub rdma: Rdma,
    /// The client's own threads send nothing until then.
    pub client_stalled_until: Micros,
}

impl Path {
    pub(crate) fn drops(&self, write: bool) -> bool {
        match write {
            true => self.drops_pages_out,
            false => self.drops_pages_in,
        }
    }
}
