// SPDX-License-Identifier: MIT OR GPL-2.0

//! Moves pages between a donor's sockets and its memory. It knows nothing of sessions or disks, so
//! the fuzzer and the simulator run it as the daemon does.

mod frames;
mod inbox;
mod limits;
mod mapping;
mod serve;
pub mod span;

pub use frames::{Frames, Meter, Resident};
pub use inbox::{answer_to, Message};
pub use mapping::Mapping;
pub use serve::{Server, Socket};
