// SPDX-License-Identifier: MIT OR GPL-2.0

//! Sockets, RDMA, and the threads that serve them.

pub mod admission;
mod backlog;
mod control;
mod data;
mod event_loop;
pub mod gate;
mod marking;
mod orders;
pub mod rdma;
pub mod socket;
