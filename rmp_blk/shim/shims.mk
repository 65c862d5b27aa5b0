# SPDX-License-Identifier: GPL-2.0
# The C of both modules, for both builds. The Kbuild that includes this sets `shim-dir` and `version`.

obj-m := rmp_blk.o rmp_rdma.o
rmp_blk-y := $(addprefix $(shim-dir)/,block.o chacha.o cipher.o control.o crypto.o gcm.o lock.o net.o \
	page.o stack.o task.o trace.o verbs.o)
rmp_rdma-y := $(shim-dir)/rmp_rdma.o

verbs-abi := $(firstword $(shell cksum $(src)/$(shim-dir)/verbs.h))
ccflags-y := -include $(obj)/features.h -DRMP_VERSION='"$(version)"' -DRMP_VERBS_ABI=$(verbs-abi)u
# The kernel's headers read private/events.h again, by that name.
CFLAGS_$(shim-dir)/trace.o := -I$(src)/$(shim-dir)

quiet_cmd_probe = PROBE   $@
      cmd_probe = $(CONFIG_SHELL) $< $(KERNELRELEASE) $(objtree) $(CC) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h $(KBUILD_CPPFLAGS) $(KBUILD_CFLAGS) \
	$(KBUILD_CFLAGS_MODULE) -DKBUILD_MODNAME='"probe"' >$@

$(obj)/features.h: $(addprefix $(src)/$(shim-dir)/compat/,probe.sh probes.c) \
		$(wildcard $(objtree)/Module.symvers) FORCE
	$(call if_changed,probe)

$(addprefix $(obj)/,$(rmp_blk-y) $(rmp_rdma-y)): $(obj)/features.h
targets += features.h
