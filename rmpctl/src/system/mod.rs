// SPDX-License-Identifier: MIT OR GPL-2.0

//! This machine: the module, swap, disks, cgroups and processes.

pub mod backing;
pub mod cgroups;
pub mod control;
pub mod describe;
pub mod device;
pub mod fallback;
pub mod loop_device;
pub mod proc;
pub mod process;
pub mod records;
pub mod swap;
pub mod swapoff;
pub mod swapon;
