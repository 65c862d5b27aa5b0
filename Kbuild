# SPDX-License-Identifier: GPL-2.0
# Links the driver, the crates that it shares with user space, and the C shims into one module.

shared-crates := parity rmp_proto rmp_pager
shims := $(basename $(notdir $(wildcard $(src)/rmp_blk/shim/*.c)))

obj-m := rmp_blk.o
rmp_blk-y := rmp_blk/lib.o $(shared-crates:%=%/src/lib.o) $(shims:%=rmp_blk/shim/%.o)

use-crates = -L $(obj) $(addprefix --extern ,$(1))
export-crate = --crate-name $(1) --emit=metadata=$(obj)/lib$(1).rmeta

RUSTFLAGS_parity/src/lib.o := $(call export-crate,parity)
RUSTFLAGS_rmp_proto/src/lib.o := $(call export-crate,rmp_proto)
RUSTFLAGS_rmp_pager/src/lib.o := $(call export-crate,rmp_pager) $(call use-crates,parity rmp_proto)
RUSTFLAGS_rmp_blk/lib.o := --crate-name rmp_blk $(call use-crates,$(shared-crates))

$(obj)/rmp_pager/src/lib.o: $(obj)/parity/src/lib.o $(obj)/rmp_proto/src/lib.o
$(obj)/rmp_blk/lib.o: $(shared-crates:%=$(obj)/%/src/lib.o) $(obj)/shim_generated.rs
$(obj)/rmp_blk/lib.o: export RMP_SHIM_BINDINGS := $(abspath $(obj))/shim_generated.rs

# Shim headers leave the kernel's structs opaque. These ones come from `kernel::bindings` instead.
kernel-types := bio|bvec_iter|gendisk|net|page|socket|task_struct

quiet_cmd_shim_bindgen = BINDGEN $@
      cmd_shim_bindgen = $(BINDGEN) /dev/null -o $@ --rust-target 1.85 --use-core \
	--ctypes-prefix kernel::ffi --no-layout-tests --no-doc-comments --with-derive-default \
	--allowlist-item '(rmp|RMP)_.*' --blocklist-type '$(kernel-types)' \
	-- -x c -w -nostdinc -D__KERNEL__ $(LINUXINCLUDE) $(addprefix -include ,$(real-prereqs))

$(obj)/shim_generated.rs: $(wildcard $(src)/rmp_blk/shim/*.h) FORCE
	$(call if_changed,shim_bindgen)

targets += shim_generated.rs
clean-files += $(shared-crates:%=lib%.rmeta)
