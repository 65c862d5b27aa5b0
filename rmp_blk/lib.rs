// SPDX-License-Identifier: GPL-2.0

//! A block device that keeps its pages in the memory of other machines.

use kernel::prelude::*;

mod shim;

module! {
    type: Module,
    name: "rmp_blk",
    description: "Swap to the memory of other machines",
    license: "GPL",
}

struct Module;

impl kernel::Module for Module {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        Ok(Self)
    }
}
