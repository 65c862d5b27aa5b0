#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# debug-kernel.sh SERIES|RELEASE: builds a kernel with lockdep, KASAN, kmemleak and fault injection
# from that Debian kernel's source, lays it out like a cached Debian kernel, and prints its release.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

stock=$("$PROJECT/scripts/debian-kernel.sh" "$1")
release=${stock%-amd64}-debug
dir=$CACHE/kernels/$release
recipe=$(grep -E '^(# )?CONFIG_' "$PROJECT/scripts/debug-kernel.config" | cksum)

lock debug-kernel
if ! is_current "$dir" "$recipe"; then
    say "building the debug kernel $release (once; about 30 minutes of CPU time)"
    logged debug-kernel in_build_root /src/scripts/compile-debug-kernel.sh "$stock" "$release"
    mark_current "$dir" "$recipe"
fi
echo "$release"
