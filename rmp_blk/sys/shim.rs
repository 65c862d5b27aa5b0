// SPDX-License-Identifier: GPL-2.0

//! Bindings to the C shims, generated from `shim/*.h`.

#![allow(
    dead_code,
    improper_ctypes,
    improper_ctypes_definitions,
    non_camel_case_types,
    unreachable_pub,
    unused_imports,
    clippy::all,
    clippy::undocumented_unsafe_blocks
)]

use kernel::bindings::{bio, bvec_iter, gendisk, net, page, socket, task_struct};

include!(env!("RMP_SHIM_BINDINGS"));
