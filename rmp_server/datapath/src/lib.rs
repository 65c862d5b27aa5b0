// SPDX-License-Identifier: MIT OR GPL-2.0

//! Moves pages between a donor's sockets and its memory. It knows nothing of sessions or disks, so
//! the fuzzer runs it as the daemon does.

mod frames;
mod inbox;
mod mapping;
mod serve;
pub mod span;

pub use frames::{Frames, Meter, Resident};
pub use inbox::Message;
pub use mapping::Mapping;
pub use serve::{serve, Link};
