#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# setup.sh [KERNEL...]: makes all that guests need, for these kernels or for RMP_KERNEL. The parts
# run side by side, so that downloads overlap builds.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
cd "$PROJECT"

build_module() {
    local release flags=()
    [ "${RMP_BUILD:-}" != self-contained ] || flags=(--self-contained)
    case $1 in
    debug) release=$(scripts/debug-kernel.sh 7.3) ;;
    *) release=$(scripts/debian-kernel.sh "$1") ;;
    esac
    scripts/module.sh "${flags[@]}" "$release"
}

[ $# -gt 0 ] || set -- "${RMP_KERNEL:-7.3}"
scripts/host-packages.sh build-essential mmdebstrap debian-archive-keyring e2fsprogs
parts=()
for kernel in "$@"; do
    build_module "$kernel" >/dev/null & parts+=($!)
done
{ scripts/guest-root.sh && scripts/emulator.sh; } >/dev/null & parts+=($!)
scripts/programs.sh & parts+=($!)
status=0
for part in "${parts[@]}"; do wait "$part" || status=1; done
exit $status
