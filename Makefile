# SPDX-License-Identifier: MIT OR GPL-2.0
# Each target installs what it lacks, and caches it in ~/.cache/rmp. See docs/contributing.md.

export PATH := $(PATH):$(or $(CARGO_HOME),$(HOME)/.cargo)/bin

.PHONY: help demo test lint scenarios soak fuzz bench module deb rpm clean
.NOTPARALLEL:

help:
	@sed -n 's/^## /  make /p' Makefile

## demo [TRANSPORT=rdma]     swap to donors in a guest, and kill one midway
demo:
	@scripts/setup.sh
	@scripts/programs.sh demo --transport '$(or $(TRANSPORT),tcp)'

## test                      lints, unit and property tests, the simulator and the guest scenarios
test:
	@scripts/test.sh

## lint                      rustfmt, clippy and shellcheck alone
lint:
	@scripts/test.sh lint

## scenarios [ONLY='NAME…']  the guest scenarios alone, or those named
scenarios:
	@tests/run $(ONLY)

## soak [SEEDS=N] [ONLY=…]   many simulator seeds, then the scenarios on Debian's kernels and a debug one
## soak KERNELS='NAME…'      only these parts of it: simulator 6.12 6.1 6.12-arm64 7.2 7.3 debug
soak:
	@scripts/test.sh soak '$(or $(SEEDS),20000)' $(ONLY)

## fuzz [TIME=SECONDS]       fuzz the protocol and the control ABI, for 10 minutes by default
fuzz:
	@scripts/fuzz.sh '$(or $(TIME),600)' $(ONLY)

## bench                     measure rmp beside its peers
bench:
	@scripts/setup.sh
	@scripts/programs.sh bench $(ONLY)

## module [KERNEL=RELEASE]   build the modules for the running kernel, or a named one
module:
	@scripts/module.sh $(KERNEL)

## deb [KERNEL=RELEASE]      build the Debian packages
deb:
	@packaging/build-deb.sh $(KERNEL)

## rpm [KERNEL=RELEASE]      build the RPM packages
rpm:
	@packaging/build-rpm.sh $(KERNEL)

## clean                     remove what was built here, but keep the cache
clean:
	rm -rf build target
