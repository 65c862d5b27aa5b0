// SPDX-License-Identifier: GPL-2.0

//! rustc insists on this crate. It is empty: the kernel has `memcpy` and its kin, and the linker
//! would refuse a driver that needed floats or 128-bit division.

#![no_std]
#![no_builtins]
#![allow(internal_features)]
#![feature(compiler_builtins)]
#![compiler_builtins]
