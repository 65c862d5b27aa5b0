#!/usr/bin/env bash
# SPDX-License-Identifier: MIT OR GPL-2.0
# rust-metadata.sh RELEASE HEADERS SOURCE BUILD: Debian's headers lack rust/*.rmeta. This makes a
# build folder that has them, from the matching source, and proves that they fit the shipped kernel.
set -euo pipefail

release=$1 headers=$2 source=$3 build=$4
"$(dirname "$0")/check-kernel.sh" "$release" "$headers/.config" rustc

mkdir -p "$build"
cp "$headers/.config" "$build/.config"
compiler=$(sed -n 's/^CONFIG_CC_VERSION_TEXT="\([^ ]*\) .*/\1/p' "$build/.config")
make -C "$source" O="$build" CC="$compiler" KERNELRELEASE="$release" -j"$(nproc)" olddefconfig modules_prepare
cp "$headers/Module.symvers" "$build/"

# Exported Rust names embed a hash of their crate, so equal hashes mean equal metadata.
for crate in core kernel; do
    pattern="Cs[0-9A-Za-z]*_${#crate}$crate"
    ours=$(nm "$build/rust/$crate.o" | grep -o "$pattern" | sort -u)
    if ! grep -qF "$ours" "$build/Module.symvers"; then
        echo "The regenerated '$crate' crate differs from the one in kernel $release, so a module" >&2
        echo "built against it would not load. Use the kernel's own source, rustc and bindgen." >&2
        exit 1
    fi
done
