// SPDX-License-Identifier: MIT OR GPL-2.0

//! Every decision about a client's links, each of which is its connections to one donor.
//!
//! It has no socket, thread, clock or lock, and gets its few tables from its host at the start.
//! [`Links`] lies under one lock with the pager. Outside that lock each link has a [`Session`],
//! which says what to do on its control connection, and a [`Sender`] and a [`Parser`] for each lane.

#![cfg_attr(not(MODULE), no_std)]
#![forbid(unsafe_code)]
// A cursor that advances over a buffer is `&mut &mut [u8]`.
#![allow(clippy::mut_mut)]

#[cfg(test)]
extern crate std;

mod buffer;
mod control;
mod dialer;
mod flights;
pub mod handshake;
mod host;
pub mod keeper;
pub mod limits;
mod links;
mod meter;
mod opener;
mod outbox;
mod parser;
mod queues;
pub mod rdma;
mod rekey;
mod remote_keys;
mod routes;
mod sender;
mod session;
#[cfg(test)]
mod testing;
mod transfers;
mod unmapping;

pub use flights::{Chain, Flight};
pub use host::{Caller, Carrier, Client, Errno, Host, Owner, Secret};
pub use links::{Link, Links};
pub use meter::{Meter, Reading};
pub use parser::{Parser, Space};
pub use queues::Queues;
pub use remote_keys::RemoteKeys;
pub use routes::Routes;
pub use sender::{Sender, Unsent};
pub use session::{Arrival, Session, Work};
pub use transfers::Transfers;

use rmp_pager::Lane;

/// Both, in the order of the arrays that are by lane.
pub const LANES: [Lane; 2] = [Lane::Fault, Lane::Bulk];
