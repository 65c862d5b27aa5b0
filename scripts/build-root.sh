#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# Makes the Debian 13 root that holds the very compilers with which Debian built its kernels.
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

packages=(build-essential bc bison flex libelf-dev libssl-dev libdw-dev dwarves kmod cpio xz-utils
    zstd python3 rustc rust-src rustfmt rust-clippy bindgen libclang-dev ca-certificates)

lock build-root
is_current "$BUILD_ROOT" "${packages[*]}" && exit 0
"$PROJECT/scripts/host-packages.sh" mmdebstrap debian-archive-keyring
say "making a Debian 13 build root in $BUILD_ROOT (once; about 2 minutes)"
logged build-root debian_root "$BUILD_ROOT" "${packages[@]}"
sed -n 's/ trixie main.*/ trixie-backports main/p' "$BUILD_ROOT/etc/apt/sources.list" | sed -n 1p |
    as_root tee "$BUILD_ROOT/etc/apt/sources.list.d/backports.list" >/dev/null
mark_current "$BUILD_ROOT" "${packages[*]}"
