#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# emulator.sh [--arm64]: makes a Debian 13 root that holds QEMU, and prints its path. Instruction
# counts depend on the version, and under 7.2 a CPU far more often runs a stale copy of code that
# another has patched.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

case ${1:-} in
'') root=$CACHE/emulator package=qemu-system-x86 ;;
--arm64) root=$CACHE/emulator-arm64 package=qemu-system-arm ;;
*) die "usage: emulator.sh [--arm64]" ;;
esac

lock emulator
if ! is_current "$root" $package; then
    "$PROJECT/scripts/host-packages.sh" mmdebstrap debian-archive-keyring
    say "fetching Debian 13's QEMU into $root (once; about a minute)"
    logged emulator debian_root "$root" $package
    mark_current "$root" $package
fi
echo "$root"
