#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# Prints the Rust bindings of the shims. No kernel's headers are read, so both builds get the same.
set -eu

here=$(dirname "$0")
for header in "$here"/../*.h; do set -- "$@" -include "$header"; done
exec "${BINDGEN:-bindgen}" /dev/null --rust-target 1.85 --use-core --ctypes-prefix kernel::ffi \
    --no-layout-tests --no-doc-comments --with-derive-default --allowlist-item '(rmp|RMP)_.*' \
    -- -x c -I "$here" "$@"
