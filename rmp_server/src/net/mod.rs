// SPDX-License-Identifier: MIT OR GPL-2.0

//! Sockets, RDMA, and the threads that serve them.

mod backlog;
mod control;
mod data;
pub mod gate;
pub mod rdma;
