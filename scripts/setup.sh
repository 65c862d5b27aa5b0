#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# Makes all that guests need. The parts run side by side, so that downloads overlap builds.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
cd "$PROJECT"

scripts/host-packages.sh build-essential mmdebstrap debian-archive-keyring e2fsprogs
parts=()
scripts/module.sh "${RMP_KERNEL:-7.3}" >/dev/null & parts+=($!)
{ scripts/guest-root.sh && scripts/emulator.sh; } >/dev/null & parts+=($!)
scripts/programs.sh & parts+=($!)
status=0
for part in "${parts[@]}"; do wait "$part" || status=1; done
exit $status
