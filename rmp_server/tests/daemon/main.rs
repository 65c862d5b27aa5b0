// SPDX-License-Identifier: MIT OR GPL-2.0

//! The real daemon, on loopback. It lends so little that the usual memlock limit of 8 MiB is enough.

mod bad_input;
mod check;
mod harness;
mod keys;
mod loops;
mod marking;
mod operator;
mod ownership;
mod serving;
mod sessions;
mod spill;
mod versions;
