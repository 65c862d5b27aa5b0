// SPDX-License-Identifier: MIT OR GPL-2.0

//! Guests, donors and the network between them, for `qemu/run`, the demo, scenarios and benchmarks.
//!
//! A program first builds what is missing, with [`Kernel::prepare`], and then calls
//! [`Lab::enter`], which moves it into namespaces of its own. Whatever it starts there has no
//! route out, and ends when the program does.

mod device;
mod donor;
mod emulator;
mod fabric;
mod guest;
mod hint;
mod job;
mod kernel;
mod lab;
mod machine;
pub mod message;
mod payload;
mod spill;
mod swap;
pub mod sys;
mod watch;

pub use device::{Device, Status};
pub use donor::Donor;
pub use fabric::Fabric;
pub use guest::Guest;
pub use hint::HintExample;
pub use job::{Job, Output};
pub use kernel::{project, script, Kernel};
pub use lab::{Lab, HOST_IP, PORT};
pub use machine::Machine;
pub use payload::KEY_FILE;
pub use spill::SpillingDonors;
pub use swap::{LiveSwap, PageCheck};
pub use watch::{Watch, PATIENCE};
