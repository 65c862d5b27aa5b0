# SPDX-License-Identifier: GPL-2.0
# The Rust-for-Linux build: the kernel's own rules compile the driver and the crates that it shares
# with user space. rmp_blk/self-contained/ has the build for kernels without Rust.

shim-dir := rmp_blk/shim
version := $(shell sed -n 's/^version = "\(.*\)"/\1/p' $(src)/Cargo.toml)
include $(src)/$(shim-dir)/shims.mk

shared-crates := parity rmp_proto rmp_pager rmp_link
rmp_blk-y += rmp_blk/lib.o $(shared-crates:%=%/src/lib.o)

use-crates = -L $(obj) $(addprefix --extern ,$(1))
export-crate = --crate-name $(1) --emit=metadata=$(obj)/lib$(1).rmeta

RUSTFLAGS_parity/src/lib.o := $(call export-crate,parity)
RUSTFLAGS_rmp_proto/src/lib.o := $(call export-crate,rmp_proto)
RUSTFLAGS_rmp_pager/src/lib.o := $(call export-crate,rmp_pager) $(call use-crates,parity rmp_proto)
RUSTFLAGS_rmp_link/src/lib.o := $(call export-crate,rmp_link) $(call use-crates,rmp_proto rmp_pager)
RUSTFLAGS_rmp_blk/lib.o := --crate-name rmp_blk $(call use-crates,$(shared-crates))

$(obj)/rmp_pager/src/lib.o: $(obj)/parity/src/lib.o $(obj)/rmp_proto/src/lib.o
$(obj)/rmp_link/src/lib.o: $(obj)/rmp_pager/src/lib.o
$(obj)/rmp_blk/lib.o: $(shared-crates:%=$(obj)/%/src/lib.o) $(obj)/shim_generated.rs
$(obj)/rmp_blk/lib.o: export RMP_SHIM_BINDINGS := $(abspath $(obj))/shim_generated.rs

quiet_cmd_shim_bindgen = BINDGEN $@
      cmd_shim_bindgen = BINDGEN=$(BINDGEN) $< >$@

$(obj)/shim_generated.rs: $(src)/$(shim-dir)/bindgen/run.sh $(wildcard $(src)/$(shim-dir)/*.h) FORCE
	$(call if_changed,shim_bindgen)

targets += shim_generated.rs
clean-files += $(shared-crates:%=lib%.rmeta)
