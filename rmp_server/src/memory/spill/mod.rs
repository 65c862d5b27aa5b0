// SPDX-License-Identifier: MIT OR GPL-2.0

//! Slabs on the donor's disk, which may fail or hang at any time.
//!
//! Only a fixed number of threads ever make a call that can wait for it: the disk's workers, the
//! readers ahead, and one each to move slabs, to check the disk, to close files and to try a new
//! directory. None of them holds a lock meanwhile that another kind of thread needs.

pub mod check;
pub mod disk;
pub mod file;
pub mod mover;
pub mod read_ahead;
