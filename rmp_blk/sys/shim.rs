// SPDX-License-Identifier: GPL-2.0

//! Bindings to the C shims, generated from `shim/*.h`. The kernel's structs are opaque in them, so
//! the driver's Rust knows the layout of none.

#![allow(
    dead_code,
    non_camel_case_types,
    unreachable_pub,
    clippy::all,
    clippy::undocumented_unsafe_blocks
)]

include!(env!("RMP_SHIM_BINDINGS"));
